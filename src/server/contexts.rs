//! Tells `client-config --url` which other contexts its user can reach.

use std::sync::Arc;

use http::Response;
use serde::{Deserialize, Serialize};

use super::body::Body;
use super::responses::PreparedResponse;
use crate::base::Result;
use crate::config::{Config, Context, DEFAULT_CONTEXT, Grant};
use crate::ecosystems::common::Document;
use crate::service::Validity;
use crate::telemetry::Outcome;

pub const ROUTE: &str = "contexts.json";

#[derive(Default, Serialize, Deserialize)]
pub struct Contexts {
    pub others: Vec<String>,
}

impl Contexts {
    /// Only the `default` context lists other contexts, and only those that the client may use.
    pub fn seen_from(config: &Config, context: &str, grant: Option<&Grant>) -> Contexts {
        let is_shown = |name: &&String| {
            context == DEFAULT_CONTEXT
                && *name != context
                && grant.is_none_or(|grant| grant.opens(name))
        };
        Contexts { others: config.contexts.keys().filter(is_shown).cloned().collect() }
    }
}

pub(super) async fn respond(
    config: &Config,
    context: &Context,
    grant: Option<Arc<Grant>>,
    request: &http::request::Parts,
) -> Result<Response<Body>> {
    let document = Document::json(&Contexts::seen_from(config, &context.name, grant.as_deref()))?;
    let prepared = PreparedResponse::new(document, Validity::default(), true).await?;
    prepared.respond(request, Outcome::Hit, None).await
}

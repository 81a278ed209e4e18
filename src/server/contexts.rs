//! Tells `client-config --url` whether it needs a token, and which contexts its user can reach.

use serde::{Deserialize, Serialize};

use crate::config::{Config, DEFAULT_CONTEXT, Grant};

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

/// Answers without a token too, so that asking leaves no refusal in the audit log.
pub const ACCESS_ROUTE: &str = "access.json";

#[derive(Serialize, Deserialize)]
pub struct ClientAccess {
    pub needs_token: bool,
    /// If the request's token does not open this context: the contexts that it does open.
    pub instead: Vec<String>,
}

/// The names of the contexts that `grant` opens.
pub fn opened_by(config: &Config, grant: &Grant) -> Vec<String> {
    config.contexts.keys().filter(|name| grant.opens(name)).cloned().collect()
}

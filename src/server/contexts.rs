//! Tells `client-config --url` which other contexts its user can reach.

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

//! Who last pulled each file from this process.

use moka::sync::Cache;

use super::event::AuditEvent;
use crate::base::Time;

const MAX_FILES: u64 = 10_000;

#[derive(Clone)]
pub struct Pull {
    pub who: String,
    pub time: Time,
}

/// The key is a file's digest, or a repository's reference.
pub struct Pulls(Cache<String, Pull>);

impl Default for Pulls {
    fn default() -> Pulls {
        let policy = moka::policy::EvictionPolicy::lru();
        Pulls(Cache::builder().max_capacity(MAX_FILES).eviction_policy(policy).build())
    }
}

impl Pulls {
    pub(super) fn record(&self, event: &AuditEvent<'_>) {
        let digest = event.digest.map(|digest| digest.to_string());
        if let Some(file) = digest.or_else(|| event.requester.subject.reference.clone()) {
            self.0.insert(file, Pull { who: event.requester.label(), time: event.time });
        }
    }

    pub fn last(&self, file: &str) -> Option<Pull> {
        self.0.get(file)
    }
}

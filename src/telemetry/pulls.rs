//! Who last pulled each file from this process.

use std::net::IpAddr;

use moka::sync::Cache;

use crate::base::clock::Time;

const MAX_FILES: u64 = 10_000;

#[derive(Clone)]
pub struct Pull {
    pub who: String,
    pub time: Time,
}

/// By the file's digest, or for a repository by its reference.
pub struct Pulls(Cache<String, Pull>);

/// A client as a page names it: by its identity if it has one, and its address.
pub fn client_name(who: Option<&str>, address: IpAddr) -> String {
    who.map_or(address.to_string(), |who| format!("{who} ({address})"))
}

impl Default for Pulls {
    fn default() -> Pulls {
        let policy = moka::policy::EvictionPolicy::lru();
        Pulls(Cache::builder().max_capacity(MAX_FILES).eviction_policy(policy).build())
    }
}

impl Pulls {
    pub fn record(&self, file: String, who: String, time: Time) {
        self.0.insert(file, Pull { who, time });
    }

    pub fn last(&self, file: &str) -> Option<Pull> {
        self.0.get(file)
    }
}

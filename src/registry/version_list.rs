//! A package's versions as one upstream lists them, in the same shape for every ecosystem.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::clock::Time;
use crate::base::error::{Error, Result};
use crate::base::json::Json;
use crate::package::VersionEntry;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct VersionList {
    /// Upstream's answer without its versions.
    pub extra: Json,
    /// In upstream's order.
    pub versions: Vec<Arc<VersionEntry>>,
}

impl VersionList {
    /// Drops the entries that are `None` or repeats, and carries over from `previous` when each
    /// version was first seen. A list that has nothing but bad entries is an error.
    pub fn new(
        extra: Json,
        entries: impl IntoIterator<Item = Option<VersionEntry>>,
        previous: Option<&VersionList>,
        now: Time,
    ) -> Result<VersionList> {
        let earlier: HashMap<&str, &VersionEntry> = previous
            .iter()
            .flat_map(|list| &list.versions)
            .map(|entry| (entry.version.as_str(), &**entry))
            .collect();
        let (mut versions, mut seen, mut dropped) = (Vec::new(), HashSet::new(), 0);
        for entry in entries {
            let Some(entry) = entry.filter(|entry| seen.insert(entry.version.clone())) else {
                dropped += 1;
                continue;
            };
            let known = earlier.get(entry.version.as_str());
            let (first_seen, initial) =
                known.map_or((now, previous.is_none()), |known| (known.first_seen, known.initial));
            versions.push(Arc::new(VersionEntry { first_seen, initial, ..entry }));
        }
        if versions.is_empty() && dropped > 0 {
            return Err(Error::upstream(format!("none of its {dropped} versions is valid")));
        }
        Ok(VersionList { extra, versions })
    }

    pub fn find(&self, version: &str) -> Option<&Arc<VersionEntry>> {
        self.versions.iter().find(|entry| entry.version == version)
    }
}

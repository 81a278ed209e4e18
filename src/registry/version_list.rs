//! A package's versions as one upstream lists them, in the same shape for every ecosystem.

use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::json::Json;
use crate::base::{Error, Result, Time};
use crate::service::VersionEntry;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct VersionList {
    /// Upstream's answer without its versions.
    pub extra: Json,
    /// In upstream's order.
    pub versions: Vec<Arc<VersionEntry>>,
}

impl VersionList {
    /// Drops the entries that are `None` or repeats, and carries over from `previous` when each
    /// version was first seen. Of two spellings of a version, the one that clients ask for wins.
    /// A list that has nothing but bad entries is an error.
    pub fn new(
        extra: Json,
        entries: impl IntoIterator<Item = Option<VersionEntry>>,
        previous: Option<&VersionList>,
        now: Time,
    ) -> Result<VersionList> {
        let earlier = previous.iter().flat_map(|list| &list.versions);
        let earlier: HashMap<&str, _> = earlier.map(|entry| (&*entry.version, entry)).collect();
        let mut versions: Vec<Arc<VersionEntry>> = Vec::new();
        let mut positions = HashMap::new();
        let mut dropped = 0;
        for entry in entries {
            let Some(entry) = entry else {
                dropped += 1;
                continue;
            };
            let known = earlier.get(entry.version.as_str());
            let (first_seen, initial) =
                known.map_or((now, previous.is_none()), |known| (known.first_seen, known.initial));
            let position = *positions.entry(entry.version.clone()).or_insert(versions.len());
            let entry = VersionEntry { first_seen, initial, ..entry };
            // Both lists are in memory during a refresh, so they share what has not changed.
            let unchanged = known.copied().filter(|known| ***known == entry);
            let entry = unchanged.map_or_else(|| Arc::new(entry), Arc::clone);
            match versions.get_mut(position) {
                None => versions.push(entry),
                // Of two spellings of one version, the canonical one wins, and otherwise the first.
                Some(first) if first.spelling.is_some() && entry.spelling.is_none() => {
                    *first = entry
                }
                Some(_) => {}
            }
        }
        if versions.is_empty() && dropped > 0 {
            return Err(Error::upstream(format!("none of its {dropped} versions is valid")));
        }
        versions.shrink_to_fit();
        Ok(VersionList { extra, versions })
    }

    pub fn find(&self, version: &str) -> Option<&Arc<VersionEntry>> {
        self.versions.iter().find(|entry| entry.version == version)
    }
}

//! A package's versions at one upstream, in the same shape for every protocol.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::clock::Time;
use crate::base::error::{Error, Result};
use crate::base::json::Json;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Listing {
    /// Upstream's answer without its versions.
    pub extra: Json,
    /// In upstream's order.
    pub versions: Vec<Arc<Listed>>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Listed {
    /// As clients ask for it.
    pub version: String,
    /// As upstream lists it, if that differs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub spelling: Option<String>,
    /// The package's name as upstream knows it, if that is not in lower case.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Upstream's entry, with the fields that the mirror does not know.
    pub entry: Json,
    /// Upstream's own date, where the protocol has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub published: Option<Time>,
    pub first_seen: Time,
    /// It was in the first list ever read, so `first_seen` says nothing about its age.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub initial: bool,
}

impl Listed {
    pub fn new(version: String, spelling: &str, entry: Json) -> Listed {
        let spelling = (spelling != version).then(|| spelling.to_owned());
        Listed { version, spelling, entry, initial: true, ..Listed::default() }
    }

    pub fn spelling(&self) -> &str {
        self.spelling.as_deref().unwrap_or(&self.version)
    }
}

impl Listing {
    /// Keeps the usable entries, and when each was first seen. A list with none of them is bad.
    pub fn new(
        extra: Json,
        entries: impl IntoIterator<Item = Option<Listed>>,
        previous: Option<&Listing>,
        now: Time,
    ) -> Result<Listing> {
        let earlier: HashMap<&str, &Listed> = previous
            .iter()
            .flat_map(|listing| &listing.versions)
            .map(|listed| (listed.version.as_str(), &**listed))
            .collect();
        let (mut versions, mut seen, mut dropped) = (Vec::new(), HashSet::new(), 0);
        for entry in entries {
            let Some(listed) = entry.filter(|listed| seen.insert(listed.version.clone())) else {
                dropped += 1;
                continue;
            };
            let known = earlier.get(listed.version.as_str());
            let (first_seen, initial) =
                known.map_or((now, previous.is_none()), |known| (known.first_seen, known.initial));
            versions.push(Arc::new(Listed { first_seen, initial, ..listed }));
        }
        if versions.is_empty() && dropped > 0 {
            return Err(Error::upstream(format!("none of its {dropped} versions is valid")));
        }
        Ok(Listing { extra, versions })
    }

    pub fn find(&self, version: &str) -> Option<&Arc<Listed>> {
        self.versions.iter().find(|listed| listed.version == version)
    }
}

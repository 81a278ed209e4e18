//! The releases of a package that a client is shown.

use std::collections::HashSet;
use std::sync::Arc;

use super::protocol::Release;
use crate::artifacts::PinnedVariants;
use crate::base::Error;
use crate::base::json::Json;
use crate::service::{Package, Turn};

/// What upstream lists and what is pinned, less what policy withholds.
pub struct ReleaseList {
    pub package: Arc<Package>,
    /// Upstream's answer without its versions.
    pub extra: Json,
    /// In upstream's order. Withdrawn versions follow, with the newest stable version first.
    pub releases: Vec<Release>,
    /// The versions that policy left out, and why.
    pub withheld: Vec<(String, Error)>,
    pub(super) held: PinnedVariants,
    pub(super) only_held: HashSet<String>,
    pub(super) _turn: Turn,
}

impl ReleaseList {
    /// Takes from `other` the versions for which `is_taken` holds.
    pub(super) fn take_from(&mut self, other: ReleaseList, is_taken: impl Fn(&str) -> bool) {
        self.releases.retain(|release| !is_taken(release.version()));
        self.releases.extend(other.releases.into_iter().filter(|one| is_taken(one.version())));
        self.withheld.retain(|(version, _)| !is_taken(version));
        self.withheld.extend(other.withheld.into_iter().filter(|(version, _)| is_taken(version)));
        self.held.extend(other.held.into_iter().filter(|(version, _)| is_taken(version)));
        self.only_held.retain(|version| !is_taken(version));
        self.only_held.extend(other.only_held.into_iter().filter(|version| is_taken(version)));
    }

    /// The pinned variants of a release. Offline, only those whose file is in the store.
    pub fn held(&self, release: &Release) -> &[String] {
        self.held.get(release.version()).map_or(&[], Vec::as_slice)
    }

    /// Whether nothing but the held variants can be installed, as upstream cannot supply others.
    pub fn is_only_held(&self, release: &Release) -> bool {
        self.only_held.contains(release.version())
    }
}

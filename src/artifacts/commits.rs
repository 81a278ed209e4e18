//! What the artifact service needs from the git service, and who may have a file built from git.

use std::fs::File;
use std::sync::Arc;

use async_trait::async_trait;

use super::artifact::Artifact;
use super::offer::{Offer, SourceCommit};
use super::pin::Pin;
use crate::archive::{PositionedReader, Tree};
use crate::base::revision::TAGS;
use crate::base::{Error, Result, blocking};
use crate::config::Context;
use crate::service::Lookup;
use crate::upstream::git::{ECOSYSTEM_NAME, Repository, is_commit};

/// The git module depends on this module, so `mirror.rs` injects the git service as this trait.
#[async_trait]
pub trait GitService: Send + Sync {
    /// Refuses commits that the lookup's context denies.
    async fn admit(&self, lookup: &Lookup, commits: &[SourceCommit]) -> Result<()>;

    /// Adds the files of `source` and its submodules to `tree`. The commit in the module's `pin`
    /// replaces the one that `source` names.
    async fn read_module(
        &self,
        lookup: &Lookup,
        module: &Artifact,
        source: &Repository,
        pin: Option<&Pin>,
        tree: Tree,
    ) -> Result<ModuleTree>;
}

pub struct ModuleTree {
    pub tree: Tree,
    /// The commits that were read, the root's first.
    pub commits: Vec<SourceCommit>,
    /// The files that are still pointers in `tree`, because their repository is not served.
    pub lfs_files: Vec<LfsFile>,
}

pub struct LfsFile {
    pub path: Vec<u8>,
    pub permissions: u32,
    pub offer: Arc<Offer>,
}

/// Puts `content` in the place of the pointer at `path`.
pub async fn replace_pointer(
    mut tree: Tree,
    path: Vec<u8>,
    permissions: u32,
    content: Arc<File>,
) -> Result<Tree> {
    blocking(move || {
        let added = tree.add_file(&path, permissions, PositionedReader::new(&content));
        added.map(|()| tree).map_err(|cause| Error::upstream(cause.to_string()))
    })
    .await
}

pub fn denies_repositories(context: &Context) -> bool {
    context.policy.deny.iter().any(|rule| rule.kind.ecosystem() == ECOSYSTEM_NAME)
}

/// The commits that `deny` rules judge an artifact by. A pin that was built here lists them all.
/// For any other pin, such as one from a parent, upstream's `current` offer may know more.
pub fn for_deny_rules(
    version: &str,
    pin: Option<&Pin>,
    current: Option<&Offer>,
) -> Vec<SourceCommit> {
    let mut commits = pin.map(|pin| pin.offer.commits.clone()).unwrap_or_default();
    let pinned = pin.and_then(|pin| pin.source.as_ref()).filter(|id| is_commit(id));
    if pinned.is_none() || commits.is_empty() {
        commits.extend(current.into_iter().flat_map(|offer| offer.commits.clone()));
    }
    if let Some(root) = commits.first_mut() {
        root.ids.extend(pinned.cloned());
        // Registries publish a version from its tag, but may name only the tag's commit.
        if is_commit(&root.revision) {
            root.revision = format!("{TAGS}v{version}");
        }
    }
    commits
}

/// Whether `context` may be served the pinned file at once. Otherwise the context must first fetch
/// the file's commits through its own upstreams, to show that it has access to them.
pub fn is_accessible_to(pin: &Pin, context: &Context) -> bool {
    pin.offer.commits.iter().all(|commit| commit.is_accessible_to(context))
}

/// Returns the commits to record in a pin after a build. `earlier` are the pin's commits, and
/// `built` are the commits that the build read. A commit's `upstreams` say which contexts have
/// access to it, and an empty set means all contexts. Merging only ever widens that access.
pub fn merged(earlier: &[SourceCommit], built: &[SourceCommit]) -> Vec<SourceCommit> {
    let mut commits = earlier.to_vec();
    // Unchanged commits are skipped. On a first build `earlier` equals `built`, and two commits
    // with the same id but different upstreams must not widen each other's access.
    for commit in commits.iter_mut().filter(|commit| !built.contains(commit)) {
        match built.iter().find(|other| other.ids.last() == commit.ids.last()) {
            Some(same) if same.upstreams.is_empty() => commit.upstreams.clear(),
            Some(same) if !commit.upstreams.is_empty() => {
                commit.upstreams.extend(same.upstreams.iter().cloned());
            }
            _ => {}
        }
    }
    if commits.is_empty() {
        // A pin that names no commits was open to every context.
        let open = |commit: &SourceCommit| SourceCommit { upstreams: [].into(), ..commit.clone() };
        commits.extend(built.iter().map(open));
    }
    commits
}

//! An archive that the mirror builds from a commit's tree. What is pinned is the commit.

use std::sync::Arc;

use super::job::{Fetched, Job};
use super::repack::pack;
use crate::archive::{Layout, Tree};
use crate::artifacts::offer::{Offer, Relink};
use crate::artifacts::pin::Pin;
use crate::base::{Result, blocking};
use crate::upstream::git;

/// With a pin, this builds the pinned commit, even if its tag has moved since.
pub async fn build(
    job: &Job,
    offer: &Offer,
    source: &git::Repository,
    relink: Relink,
    pin: Option<&Pin>,
) -> Result<Fetched> {
    let store = Arc::clone(&job.deps.store);
    let contents = blocking(move || store.spool()).await?;
    let tree = Tree::new(contents, job.deps.config.limits.file, offer.layout);
    let pinned = pin.and_then(|pin| pin.source.as_deref()).filter(|id| git::is_commit(id));
    // git checks every object against its id, and so the tree against the commit.
    let read = job.deps.git()?.read_module(&job.lookup, &job.artifact, source, pinned, tree);
    let (tree, commits) = read.await?;
    let wrapper = pin.map_or(offer, |pin| &pin.offer).wrapper.clone();
    let relink = (offer.layout == Layout::AsInstalled).then_some(relink);
    let file = pack(job, move || Ok(tree), wrapper, relink).await?;
    let built_from = commits.first().and_then(|root| root.ids.last().cloned());
    Ok(Fetched { file, built_from, commits })
}

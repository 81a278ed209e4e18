//! An archive that the mirror builds from a commit's tree. What is pinned is the commit.

use std::sync::Arc;

use super::http;
use super::job::{Fetched, Job};
use super::repack::pack;
use crate::archive::{Layout, Tree};
use crate::artifacts::commits::{LfsFile, ModuleTree, replace_pointer};
use crate::artifacts::offer::{Location, Offer, Relink};
use crate::artifacts::pin::Pin;
use crate::base::{Error, Result, blocking};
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
    // git checks every object against its id, and so the tree against the commit.
    let read = job.deps.git()?.read_module(&job.lookup, &job.artifact, source, pin, tree);
    let ModuleTree { mut tree, commits, lfs_files } = read.await?;
    for LfsFile { path, permissions, offer } in lfs_files {
        let Some(Location::Http(request)) = &offer.location else {
            return Err(Error::internal("an LFS object has no URL"));
        };
        let file = offer.verify(&http::receive(job, &offer, request).await?.file, false).await?;
        tree = replace_pointer(tree, path, permissions, Arc::clone(file.file())).await?;
    }
    let wrapper = pin.map_or(offer, |pin| &pin.offer).wrapper.clone();
    let relink = (offer.layout == Layout::AsInstalled).then_some(relink);
    let file = pack(job, move || Ok(tree), wrapper, relink).await?;
    let built_from = commits.first().and_then(|root| root.ids.last().cloned());
    Ok(Fetched { file, built_from, commits })
}

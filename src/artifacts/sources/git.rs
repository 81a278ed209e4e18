//! An archive that the mirror builds from a commit's tree. What is pinned is the commit.

use std::sync::Arc;

use super::job::Job;
use super::repack::pack;
use crate::archive::{Layout, Tree};
use crate::artifacts::offer::{Offer, Relink};
use crate::artifacts::pin::Pin;
use crate::base::blocking;
use crate::base::error::Result;
use crate::upstream::git;
use crate::verify::Verified;

/// Returns the archive and its commit. With a pin, that is the pinned commit, wherever its tag
/// has gone since.
pub async fn build(
    job: &Job,
    offer: &Offer,
    (source, relink): (&git::Repository, Relink),
    pin: Option<&Pin>,
) -> Result<(Verified, git::Resolved)> {
    let (config, store) = (&job.deps.config, Arc::clone(&job.deps.store));
    let scratch = store.scratch_folder().await?;
    let contents = blocking(move || store.spool()).await?;
    let clone = git::CloneJob {
        client: &job.deps.client,
        upstream: &job.artifact.package.upstream,
        environment: &config.inputs.environment,
        scratch: scratch.path(),
        size_limit: config.limits.file,
        passed_mirrors: &job.lookup.passed_mirrors,
    };
    let pinned = pin.and_then(|pin| pin.source.clone()).filter(|source| git::is_commit(source));
    let source =
        git::Repository { revision: pinned.or_else(|| source.revision.clone()), ..source.clone() };
    // git checks every object against its name, and so the tree against the commit.
    let read = clone.read(&source, Tree::new(contents, config.limits.file, offer.layout)).await;
    drop(scratch);
    let (resolved, tree) = read?;
    let wrapper = pin.map_or(offer, |pin| &pin.offer).wrapper.clone();
    let relink = (offer.layout == Layout::AsInstalled).then_some(relink);
    Ok((pack(job, move || Ok(tree), wrapper, relink).await?, resolved))
}

//! Reads a source that is a repository on disk at a revision. The client clones it without a
//! network, so only what it calls has to be fetched.

use super::git;
use super::planner::Planner;
use crate::base::{Error, Link, Result, Secret, blocking};
use crate::client::project::NotMirrored;
use crate::client::project::terraform::{FetchedTree, GitSource, git_dir_in};
use crate::git::Entry;
use crate::git::local::{LocalCommit, read_commit};
use crate::upstream::git::Git;

/// Adds the commit's symlinks and wanted files to `tree`, and plans its submodules. `file` is the
/// file that names the source. On `None`, the reason is in the plan.
pub async fn read_source(
    planner: &Planner<'_>,
    source: &GitSource,
    file: &str,
    mut tree: FetchedTree,
) -> Option<FetchedTree> {
    let report = |error: Error, remedy| {
        let shown = format!("git::{}", source.url);
        planner.not_mirrored(NotMirrored::new(file, &shown, &error.to_string(), remedy));
    };
    let is_wanted = tree.is_wanted;
    let found = planner.step(async |_| Ok(read(planner, source, is_wanted).await)).await?;
    let remedy = "fetch that revision into the repository, which a shallow clone may lack";
    let LocalCommit { entries, submodules } = found.map_err(|error| report(error, remedy)).ok()?;
    for (path, entry) in entries {
        match entry {
            Entry::File(content) => tree.add_file(&path, content),
            Entry::Link(target) => tree.add_link(&path, &target),
        }
    }
    let remedy = "give the submodule an https or ssh URL";
    for (path, repository) in submodules.map_err(|error| report(error, remedy)).unwrap_or_default()
    {
        let url = repository.link.reveal().clone();
        let raw_url = Secret::new(url.as_str());
        let submodule = GitSource { url, revision: repository.revision, raw_url };
        if submodule.is_local() {
            report(Error::malformed(format!("its submodule {path} has a relative URL")), remedy);
            continue;
        }
        let inner = FetchedTree::new(String::new(), is_wanted);
        if let Some(inner) = git::read_source(planner, &submodule, file, inner).await {
            tree.add_tree(&path, inner);
        }
    }
    Some(tree)
}

async fn read(
    planner: &Planner<'_>,
    source: &GitSource,
    is_wanted: fn(&str) -> bool,
) -> Result<LocalCommit> {
    let mirror = planner.mirror;
    let url = source.url.clone();
    let git_dir = blocking(move || Ok(url.to_file_path().ok().and_then(|it| git_dir_in(&it))));
    let git_dir = git_dir.await?.ok_or_else(|| Error::not_found("it is no git repository"))?;
    let scratch = mirror.store.scratch_folder().await?;
    let config = &mirror.config;
    let git =
        Git::new(scratch.path(), &config.inputs.environment, &mirror.clock, config.limits.file);
    let revision = source.revision.as_deref().unwrap_or("HEAD");
    read_commit(git, &git_dir, Link::redacted(source.url.clone()), revision, is_wanted).await
}

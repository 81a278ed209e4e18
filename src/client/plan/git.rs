//! Fetches a git source as a clone would: the repository, and then its submodules.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use url::Url;

use super::planner::{Mode, Planner};
use crate::base::{Link, Reference, Secret, authority, masked_source};
use crate::client::project::NotMirrored;
use crate::client::project::terraform::{FetchedTree, GitSource};
use crate::ecosystems::git::rules;
use crate::git::lfs::{LfsFiles, Pointer};
use crate::git::names::{self, REPOSITORY};
use crate::git::url_map::UrlMap;
use crate::git::{Entry, GitRequest, Resolved, SubmoduleWalk};
use crate::upstream::git::parse_url;
use crate::upstream::git::user::{Rewrite, Settings};

/// The URL scheme of a source that the user named as `git:HOST/PATH`. Its host and path are already
/// the mirror's, so git's URL rewrites do not apply.
const REFERENCE_SCHEME: &str = "reference";

/// The source for a `git:` reference. Returns `None` for a reference of any other kind.
pub fn source_of(reference: &Reference) -> Option<GitSource> {
    let host = reference.scope.as_ref().filter(|_| reference.kind == REPOSITORY)?;
    let url = Url::parse(&format!("{REFERENCE_SCHEME}://{host}/{}", reference.name)).ok()?;
    Some(source_at(url, reference.revisions.as_ref().map(ToString::to_string)))
}

fn source_at(url: Url, revision: Option<String>) -> GitSource {
    GitSource { raw_url: Secret::new(url.as_str()), url, revision }
}

/// The report for a source whose host no git upstream of the context serves.
pub fn unserved(file: &str, url: &Url) -> NotMirrored {
    let parsed = parse_url(url.as_str()).ok();
    let host = parsed.as_ref().and_then(Url::host_str).unwrap_or("its host");
    let reason = format!("no git upstream of this context serves it at {host}");
    let remedy =
        "add its base URL to the context's `git` list, or its host to an upstream's `serves`";
    NotMirrored::new(file, url.as_str(), &reason, remedy)
}

/// Plans a repository and its submodules, and adds their symlinks and wanted files to `tree`.
/// `file` is the file that names the source. On `None`, the reason is in the plan.
pub async fn read_source(
    planner: &Planner<'_>,
    root: &GitSource,
    file: &str,
    mut tree: FetchedTree,
) -> Option<FetchedTree> {
    let mirror = planner.mirror;
    let url_map =
        planner.step(async |lookup| Ok(mirror.repositories.url_map(lookup).await)).await?;
    let settings = Settings::read(&mirror.config.inputs.environment).await;
    let rewrites = settings.unwrap_or_default().rewrites("insteadof");
    let mut walk = SubmoduleWalk::new((root.clone(), file.to_owned()));
    while let Some((folder, (source, file))) =
        planner.record(walk.advance().map_err(|error| error.about(file)))?
    {
        let read = async {
            let asked = locate(planner, &url_map, &rewrites, &source.url, &file)?;
            let resolved = planner.repository(&asked, source.revision.as_deref()).await?;
            let subject = format!("{}@{}", asked.name, resolved.revision);
            let url = Link::redacted(source.url.clone());
            let read = resolved.view.read_tree(&resolved.commit, &url, tree.is_wanted);
            let read = planner.step(async |_| read.await.map_err(|error| error.about(&subject)));
            let found = read.await?;
            // A clone checks out the default branch first, but a submodule's clone does not.
            let default = resolved.view.default_commit().filter(|_| folder.is_empty());
            let default = default.filter(|commit| *commit != resolved.commit);
            for commit in [resolved.commit.as_str()].into_iter().chain(default) {
                Box::pin(lfs_objects(planner, &url_map, &asked, &resolved, commit, &file)).await;
            }
            Some((found, format!("{subject}: .gitmodules")))
        };
        let (found, gitmodules) = match read.await {
            Some(read) => read,
            None if folder.is_empty() => return None,
            // The module may well do without this submodule, whose failure is in the plan.
            None => continue,
        };
        for (path, entry) in found.entries {
            match entry {
                Entry::File(content) => tree.add_file(&format!("{folder}{path}"), content),
                Entry::Link(target) => tree.add_link(&format!("{folder}{path}"), &target),
            }
        }
        let shown = source.url.as_str().replacen(&format!("{REFERENCE_SCHEME}://"), "git:", 1);
        let report = |reason: &str, remedy| {
            planner.not_mirrored(NotMirrored::new(&file, &shown, reason, remedy));
        };
        let submodules = found.submodules.unwrap_or_else(|error| {
            report(&error.to_string(), "give the submodule an https or ssh URL");
            Vec::new()
        });
        let submodules = submodules.into_iter().map(|(path, repository)| {
            let source = source_at(repository.link.reveal().clone(), repository.revision);
            (path, (source, gitmodules.clone()))
        });
        walk.add(&folder, Vec::from_iter(submodules));
    }
    Some(tree)
}

/// Plans the LFS objects that a checkout of `commit` fetches.
async fn lfs_objects(
    planner: &Planner<'_>,
    url_map: &UrlMap,
    asked: &GitRequest,
    resolved: &Resolved,
    commit: &str,
    file: &str,
) -> Option<()> {
    // The command that is about to run may have no git-lfs, and so want none of the objects.
    if matches!(planner.options.mode, Mode::Speculative) {
        return None;
    }
    let LfsFiles { files, other_server } =
        planner.step(async |_| resolved.view.lfs_files(commit).await).await?;
    let is_own = |server: &str| url_map.is_own_lfs_server(server, &url_map.address_of(&asked.name));
    if let Some(server) = other_server.filter(|server| !files.is_empty() && !is_own(server)) {
        let reason = format!("its .lfsconfig sends git-lfs to {}", masked_source(&server));
        let remedy = "keep the files on the repository's own host";
        planner.not_mirrored(NotMirrored::new(file, &asked.name.to_string(), &reason, remedy));
        return None;
    }
    let pointers: BTreeSet<Pointer> = files.into_iter().map(|(_, pointer)| pointer).collect();
    pointers.first()?;
    let repositories = &planner.mirror.repositories;
    let server = planner.step(async |lookup| repositories.lfs_server(lookup, asked).await).await?;
    let objects: Vec<_> = pointers.into_iter().map(|pointer| server.artifact(pointer)).collect();
    join_all(objects.iter().map(|object| planner.artifact(object, &[]))).await;
    Some(())
}

/// Finds the repository on the mirror that `url` stands for. On `None`, the reason is in the plan.
fn locate(
    planner: &Planner<'_>,
    url_map: &UrlMap,
    rewrites: &[Rewrite],
    url: &Url,
    file: &str,
) -> Option<GitRequest> {
    let mut users_url = url.to_string();
    let (host, path) = if url.scheme() == REFERENCE_SCHEME {
        users_url = users_url.replacen(REFERENCE_SCHEME, "https", 1);
        (authority(url), url.path().to_owned())
    } else if let Some(located) = rules::locate(url_map, rewrites, url.as_str()) {
        located
    } else {
        planner.not_mirrored(unserved(file, url));
        return None;
    };
    let name =
        planner.record(names::name_in_url(&host, &path).map_err(|error| error.about(file)))?;
    let users_url = rules::users_url(&planner.mirror.config, rewrites, &host, &users_url);
    Some(GitRequest { name, users_url: Some(Secret::new(users_url)) })
}

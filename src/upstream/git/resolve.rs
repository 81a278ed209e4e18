//! Fetches the commit that a revision stands for in a fresh clone, and as little else as it can.

use super::{CloneJob, Git, Repository, is_commit, is_expression, is_revision};
use crate::base::error::{Error, Result};

const FETCH: [&str; 5] =
    ["fetch", "--quiet", "--no-tags", "--no-recurse-submodules", "--no-auto-gc"];
const REMOTE_HEAD: &str = "refs/remotes/origin/HEAD";

/// What a revision has turned out to be.
#[derive(Default)]
pub struct Resolved {
    pub commit: String,
    /// The id of the annotated tag that led to the commit, if one did.
    pub tag: Option<String>,
}

impl CloneJob<'_> {
    /// Returns a new repository that has the commit. `number` tells it from this job's others.
    pub(super) async fn resolve(
        &self,
        number: usize,
        source: &Repository,
    ) -> Result<(Git, Resolved)> {
        let attempt = async |has_sha256: bool| {
            let name = format!("{number}-{has_sha256}.git");
            let git = Git::new(self.scratch, &name, self.environment, self.size_limit);
            let git = git.create(has_sha256, Vec::new()).await?;
            let resolved = find(&git, &git.with_remote(self, source).await?, source).await?;
            Ok::<_, Error>((git, resolved))
        };
        match attempt(false).await {
            // Only a clone takes on its origin's kind of ids by itself.
            Err(error) if error.to_string().contains("mismatched algorithms") => {
                attempt(true).await
            }
            outcome => outcome,
        }
    }
}

async fn find(git: &Git, remote: &Git, source: &Repository) -> Result<Resolved> {
    let revision = source.revision.as_deref().unwrap_or("HEAD");
    if !is_expression(revision) {
        return Err(Error::upstream(format!("`{revision}` is not a git revision")));
    }
    let wanted = match fetch_tip(remote, revision, source.prefers_branch).await {
        // An id is looked up as itself, so that a ref of that name cannot stand in for it.
        true if !is_commit(revision) => "FETCH_HEAD",
        true => revision,
        false => {
            let fetched = fetch_all(remote, revision).await;
            fetched.map_err(|error| error.about(format!("cannot fetch {}", source.link)))?;
            revision
        }
    };
    let id = async |name: &str| {
        let unknown = |_| Error::upstream(format!("{} has no revision `{revision}`", source.link));
        let id = git.run(&["rev-parse", "--verify", "--quiet", name]).await.map_err(unknown)?;
        Ok::<_, Error>(String::from_utf8_lossy(&id).trim().to_owned())
    };
    let object = id(wanted).await?;
    let commit = id(&format!("{object}^{{commit}}")).await?;
    Ok(Resolved { tag: (object != commit).then_some(object), commit })
}

/// Fetches one commit without its history, and says whether that worked. It does not for a short
/// id, for an expression, on some hosts for an id that no ref points at, or over "dumb" HTTP.
async fn fetch_tip(remote: &Git, revision: &str, prefers_branch: bool) -> bool {
    let fetch = async |name: &str| {
        remote.run(&[&FETCH[..], &["--depth=1", "--", "origin", name]].concat()).await.is_ok()
    };
    is_revision(revision)
        && ((prefers_branch && fetch(&format!("refs/heads/{revision}")).await)
            || fetch(revision).await)
}

/// Fetches every branch and tag, under each name that a clone would know it by.
async fn fetch_all(remote: &Git, revision: &str) -> Result<()> {
    let everything = [
        "--update-head-ok",
        "--",
        "origin",
        "+refs/heads/*:refs/heads/*",
        "+refs/heads/*:refs/remotes/origin/*",
        "+refs/tags/*:refs/tags/*",
    ];
    remote.run(&[&FETCH[..], &everything].concat()).await?;
    // A repository need not have a default branch, so that is asked for only if it is meant.
    let start = revision.split(['~', '^']).next().unwrap_or_default();
    if matches!(start.rsplit('/').next(), Some("HEAD" | "@" | "origin")) {
        remote
            .run(&[&FETCH[..], &["--", "origin", &format!("+HEAD:{REMOTE_HEAD}")]].concat())
            .await?;
        remote.run(&["update-ref", "--no-deref", "HEAD", REMOTE_HEAD]).await?;
    }
    Ok(())
}

//! Runs `git fetch`: for all that a held repository lacks, or for the one commit of a module.

use std::collections::BTreeSet;

use super::connection::Connection;
use super::objects::{self, lines};
use super::remote::Remote;
use crate::base::{Error, Result};
use crate::upstream::RetryPolicy;
use crate::upstream::git::{Git, Repository, is_commit, is_revision};

/// If upstream will not give all lost objects at once, this many are asked for one by one.
const MAX_SINGLE_FETCHES: usize = 16;
const ALL_REFS: [&str; 3] = [
    "+refs/heads/*:refs/heads/*",
    "+refs/heads/*:refs/remotes/origin/*",
    "+refs/tags/*:refs/tags/*",
];
const REMOTE_HEAD: &str = "refs/remotes/origin/HEAD";

/// Objects are fetched by id, so that what arrives is what was listed, even if a ref has moved
/// since. git checks each object against its id, and that no history is missing.
///
/// All `wants` and `commits` must arrive. The `lost` objects are optional: upstream may lack them.
pub async fn objects(
    remote: &Remote<'_>,
    git: &Git,
    wants: &BTreeSet<&str>,
    commits: &BTreeSet<&str>,
    lost: &BTreeSet<&str>,
) -> Result<()> {
    if wants.is_empty() && commits.is_empty() && lost.is_empty() {
        return Ok(());
    }
    let mut failures = 0;
    let mut connection = loop {
        let fetched = async {
            let mut connection = remote.connect(git).await?;
            by_id(&mut connection, wants).await.map(|()| connection)
        };
        let error = match fetched.await {
            Ok(connection) => break connection,
            Err(error) => error,
        };
        failures += 1;
        if !RetryPolicy::BRIEF.wait(remote.lookup.clock(), &error, failures).await {
            return Err(error);
        }
        tracing::warn!(subject = %remote.package.name, %error, "retrying a fetch");
    };
    let fetched = by_id(&mut connection, commits).await;
    fetched.map_err(|error| error.about("no branch or tag has this commit"))?;
    if by_id(&mut connection, lost).await.is_err() && lost.len() > 1 {
        for id in lost.iter().take(MAX_SINGLE_FETCHES) {
            by_id(&mut connection, &[*id].into()).await.ok();
        }
    }
    Ok(())
}

async fn by_id(connection: &mut Connection<'_>, ids: &BTreeSet<&str>) -> Result<()> {
    if ids.is_empty() {
        return Ok(());
    }
    fetch(connection, "--no-write-fetch-head", &lines(ids)).await?;
    let present = objects::present(connection.git, ids).await?;
    let Some(missing) = ids.iter().find(|id| !present.contains(**id)) else { return Ok(()) };
    Err(Error::verification(format!("upstream did not send the object {missing}")))
}

/// Fetches the commit that `source` names, and as little else as possible. Returns the name under
/// which the local repository knows that commit.
pub async fn one_commit<'a>(
    connection: &mut Connection<'_>,
    source: &'a Repository,
) -> Result<&'a str> {
    let revision = source.revision.as_deref().unwrap_or("HEAD");
    let branch = source.prefers_branch.then(|| format!("refs/heads/{revision}"));
    let cannot_fetch = |error: Error| error.about(format!("cannot fetch {}", source.link));
    for name in branch.as_deref().into_iter().chain([revision]).filter(|_| is_revision(revision)) {
        match fetch(connection, "--depth=1", name).await {
            // An id is looked up as itself, so that a ref of that name cannot take its place.
            Ok(()) => return Ok(if is_commit(revision) { revision } else { "FETCH_HEAD" }),
            Err(error) if error.needs_credential => return Err(cannot_fetch(error)),
            Err(_) => {}
        }
    }
    // An expression may start from a pinned tag that no ref leads to, so that is fetched by id.
    let start = revision.split(['~', '^']).next().unwrap_or_default();
    if start != revision && is_commit(start) && fetch(connection, "--quiet", start).await.is_ok() {
        return Ok(revision);
    }
    // A shallow fetch fails for a short id, for an expression, over "dumb" HTTP, and on some hosts
    // for an id that no ref points at. So fetch every ref, under each name that a clone has for it.
    let mut refspecs = lines(ALL_REFS);
    // A repository need not have a default branch, so HEAD is fetched only if the revision uses it.
    let uses_head = matches!(start.rsplit('/').next(), Some("HEAD" | "@" | "origin"));
    refspecs.extend(uses_head.then(|| format!("+HEAD:{REMOTE_HEAD}\n")));
    fetch(connection, "--update-head-ok", &refspecs).await.map_err(cannot_fetch)?;
    if uses_head {
        connection.run(&["update-ref", "--no-deref", "HEAD", REMOTE_HEAD], "").await?;
    }
    Ok(revision)
}

async fn fetch(connection: &mut Connection<'_>, option: &str, refspecs: &str) -> Result<()> {
    let command = "fetch --quiet --no-tags --no-recurse-submodules --no-auto-gc --stdin";
    let arguments: Vec<&str> = command.split(' ').chain([option, "--", "origin"]).collect();
    connection.run(&arguments, refspecs).await.map(drop).map_err(as_verification)
}

/// Makes a refused pack a verification error. Only git's message tells it from a broken fetch.
fn as_verification(error: Error) -> Error {
    let said = error.to_string();
    let signs = [
        "pack is corrupted",
        "pack has bad object",
        "did not send all necessary",
        "unresolved delta",
    ];
    if signs.iter().any(|sign| said.contains(sign)) { Error::verification(said) } else { error }
}

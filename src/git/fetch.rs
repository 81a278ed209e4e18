//! Has git fetch objects from upstream.

use std::collections::BTreeSet;

use super::packs::{self, lines};
use super::remote::{self, Remote};
use crate::base::error::{Error, Result};
use crate::store::Scratch;
use crate::upstream::RetryPolicy;
use crate::upstream::git::Git;

/// If upstream will not give all lost objects at once, this many are asked for one by one.
const MAX_SINGLE_FETCHES: usize = 16;

/// Objects are fetched by id, so that what arrives is what was listed, even if a ref has moved
/// since. git checks each object against its id, and that no history is missing.
///
/// The `wants` and the `commits` must all arrive. Of the `lost`, whatever upstream still has will do.
pub async fn objects(
    remote: &Remote<'_>,
    git: &Git,
    scratch: &Scratch,
    wants: &BTreeSet<&String>,
    commits: &[&String],
    lost: &BTreeSet<&String>,
) -> Result<()> {
    if wants.is_empty() && commits.is_empty() && lost.is_empty() {
        return Ok(());
    }
    let mut failures = 0;
    let ways = loop {
        let fetched = async {
            let ways = remote.connect(git, scratch).await?;
            by_id(&ways, wants).await.map(|()| ways)
        };
        let error = match fetched.await {
            Ok(ways) => break ways,
            Err(error) => error,
        };
        failures += 1;
        if !RetryPolicy::BRIEF.wait(remote.lookup.clock(), &error, failures).await {
            return Err(error);
        }
        tracing::warn!(subject = %remote.package.name, %error, "retrying a fetch");
    };
    let commits: BTreeSet<&String> = commits.iter().copied().collect();
    by_id(&ways, &commits)
        .await
        .map_err(|error| error.about("no branch or tag has this commit"))?;
    if by_id(&ways, lost).await.is_err() && lost.len() > 1 {
        for id in lost.iter().take(MAX_SINGLE_FETCHES) {
            by_id(&ways, &[*id].into()).await.ok();
        }
    }
    Ok(())
}

async fn by_id(ways: &[Git], ids: &BTreeSet<&String>) -> Result<()> {
    let Some(git) = ways.first().filter(|_| !ids.is_empty()) else { return Ok(()) };
    let options =
        "--quiet --no-tags --no-recurse-submodules --no-auto-gc --no-write-fetch-head --stdin";
    let arguments: Vec<&str> =
        ["fetch"].into_iter().chain(options.split(' ')).chain(["--", "origin"]).collect();
    remote::run(ways, &arguments, &lines(ids)).await.map_err(as_verification)?;
    let present = packs::present(git, ids.iter().copied()).await?;
    match ids.iter().find(|id| !present.contains(**id)) {
        Some(id) => Err(Error::verification(format!("upstream did not send the object {id}"))),
        None => Ok(()),
    }
}

/// Tells a pack that git has refused from a fetch that broke off, which git does in words alone.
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

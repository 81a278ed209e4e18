//! Decides when a repository needs an update, and how long a request waits for that update.

use std::sync::Arc;
use std::time::Duration;

use super::dependencies::Dependencies;
use super::owner::{Found, USER_GIT_TIMEOUT, find_as_user};
use super::packs::LocalCopy;
use super::update::Update;
use crate::base::{Error, Result};
use crate::service::personal::both_failed;
use crate::service::{DownloadSpec, Downloads, FailureCounter, Lookup};
use crate::store::Key;
use crate::telemetry::Outcome;
use crate::upstream::git::CLONE_TIMEOUT;
use crate::verify::Digest;

/// A client that could be served older refs stops waiting when a fetch stalls for this long.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);
/// After this many fetches by id have failed in a row, a repository's fetches by id back off.
const MAX_FAILURES_BY_ID: u32 = 6;

/// Fetches what `local` lacks. If the host wants a login for that, and a command's user has one,
/// `found` and `local` become the user's own copy.
pub async fn catch_up(
    deps: &Arc<Dependencies>,
    running: &Downloads<LocalCopy>,
    lookup: &Lookup,
    found: &mut Found,
    local: &mut LocalCopy,
    commits: &[String],
) -> Result<()> {
    let refusal = match update(deps, running, lookup, found, local, commits).await {
        Err(error) if error.needs_credential && found.stale.is_none() => error,
        outcome => return outcome,
    };
    let as_user = async {
        let Some(own) = find_as_user(deps, lookup, found).await? else { return Ok(None) };
        let mut copy = LocalCopy::open(deps, Arc::clone(&own.held)).await?;
        update(deps, running, lookup, &own, &mut copy, commits).await.map(|()| Some((own, copy)))
    };
    let own = Box::pin(as_user).await.map_err(|own| both_failed(&refusal, &own))?;
    (*found, *local) = own.ok_or(refusal)?;
    Ok(())
}

/// Runs or joins an update. A request that could be served older refs does not wait out a stall.
async fn update(
    deps: &Arc<Dependencies>,
    running: &Downloads<LocalCopy>,
    lookup: &Lookup,
    found: &Found,
    local: &mut LocalCopy,
    commits: &[String],
) -> Result<()> {
    if found.advertised.is_none() {
        let is_lacking = !local.packs.is_complete || !commits.is_empty();
        return found.stale.clone().filter(|_| is_lacking).map_or(Ok(()), Err);
    }
    // The update that is under way may have started from an older list, so there can be two.
    for round in 0..2 {
        let is_usable = local.held.exists() && local.packs.is_complete;
        let is_behind = found.newer_than(&local.held, lookup.now()).is_some()
            || found.has_changes_to_accept(&local.held);
        let is_due = is_behind && !(is_usable && found.stale.is_some());
        if !is_due && local.packs.is_complete && (commits.is_empty() || round > 0) {
            break;
        }
        let (mut update, status) = running.join(deps, lookup, spec(found, commits), {
            let (deps, found, commits) = (Arc::clone(deps), found.clone(), commits.to_vec());
            |download| Update { deps, download, found, commits }.run()
        })?;
        lookup.trace.note_outcome(Outcome::Miss);
        let timeout = if found.users_url.is_some() { USER_GIT_TIMEOUT } else { STALL_TIMEOUT };
        let deadline = || {
            let stalled = status.progress.borrow().measured + timeout;
            let may_give_up = is_usable && commits.is_empty();
            if may_give_up { lookup.deadline.min(stalled) } else { lookup.deadline }
        };
        *local = loop {
            if let Some(updated) = lookup.clock().before(deadline(), &mut update).await {
                break updated?;
            }
            if lookup.now() >= deadline() {
                let name = &found.package.name;
                return Err(Error::timeout(format!("{name} is still being fetched; try again")));
            }
        };
    }
    Ok(())
}

/// An update that fails is tried again at once twice, and after that with growing pauses.
fn spec(found: &Found, commits: &[String]) -> DownloadSpec {
    let repository = found.held.name.refs_folder();
    // A commit that does not exist must hold up neither the refs nor other commits. Clients
    // can make up any number of ids, though, so all fetches by id also count together.
    let key = format!("{repository} {}", Digest::of(commits.concat()));
    let counter = |key: &str, at_once, explanation| FailureCounter {
        key: Key::raw(key),
        at_once,
        counts: |_| true,
        explanation,
    };
    let mut counters = vec![counter(&key, 3, None)];
    if !commits.is_empty() {
        let why = "no commit is fetched by its id just now, as the last few failed";
        counters.push(counter(&format!("{repository} by id"), MAX_FAILURES_BY_ID, Some(why)));
    }
    DownloadSpec {
        key,
        subject: found.package.name.to_string(),
        upstream: Arc::clone(&found.package.upstream),
        noun: "fetch",
        timeout: CLONE_TIMEOUT,
        counters,
        has_personal_fallback: found.as_personal().is_some(),
    }
}

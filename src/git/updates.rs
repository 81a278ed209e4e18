//! The updates under way: when one is due, and how long a request waits for it.

use std::sync::Arc;
use std::time::Duration;

use super::dependencies::Dependencies;
use super::owner::{Asked, Found, USERS_WAIT};
use super::update::{Holdings, Update, has_changes_to_accept, is_news};
use crate::base::{Error, Flight, Result};
use crate::service::{DownloadSpec, Downloads, FailureCounter, FillStatus, Lookup};
use crate::store::Key;
use crate::telemetry::Outcome;
use crate::upstream::git::CLONE_TIMEOUT;

/// A client that could be served older refs waits for a fetch only while that brings bytes.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);
/// How many fetches by id may fail in a row, in one repository, before all of them are spaced out.
const FAILED_IDS_AT_ONCE: u32 = 6;

pub struct Updates {
    deps: Arc<Dependencies>,
    pub running: Downloads<Holdings>,
}

impl Updates {
    /// With `earlier`, the same updates go on under new settings.
    pub fn new(deps: &Arc<Dependencies>, earlier: Option<&Updates>) -> Updates {
        let running = earlier.map(|earlier| earlier.running.clone());
        let running = running.unwrap_or_else(|| Downloads::new(deps, deps.artifacts.queue()));
        Updates { deps: Arc::clone(deps), running }
    }

    /// Fetches what `holdings` lacks, and waits for as long as that is worth it to this request.
    pub async fn catch_up(
        &self,
        lookup: &Lookup,
        asked: &Asked,
        found: &Found,
        holdings: &mut Holdings,
        commits: &[String],
    ) -> Result<()> {
        let Some((advertised, checked)) = &found.advertised else {
            let is_lacking = !holdings.packs.are_all || !commits.is_empty();
            return found.stale.clone().filter(|_| is_lacking).map_or(Ok(()), Err);
        };
        // The update that is under way may have started from an older list, so there can be two.
        for round in 0..2 {
            let will_do = holdings.held.exists() && holdings.packs.are_all;
            let is_due = (is_news(&holdings.held, advertised, *checked, lookup.now())
                || has_changes_to_accept(&found.package, &holdings.held))
                && !(will_do && found.stale.is_some());
            if !is_due && holdings.packs.are_all && (commits.is_empty() || round > 0) {
                break;
            }
            let (mut update, status) = self.start(lookup, asked, found, commits)?;
            lookup.trace.note_outcome(Outcome::Miss);
            let timeout = if asked.users_url.is_some() { USERS_WAIT } else { STALL_TIMEOUT };
            let deadline = || {
                let stalled = status.progress.borrow().measured + timeout;
                if will_do && commits.is_empty() {
                    lookup.deadline.min(stalled)
                } else {
                    lookup.deadline
                }
            };
            *holdings = loop {
                if let Some(updated) = lookup.clock().before(deadline(), &mut update).await {
                    break updated?;
                }
                if lookup.now() >= deadline() {
                    return Err(Error::timeout(format!(
                        "{} is still being fetched; try again",
                        found.package.name
                    )));
                }
            };
        }
        Ok(())
    }

    /// Joins the update under way, or starts one. One that fails is tried again at once twice, and
    /// after that with growing pauses.
    fn start(
        &self,
        lookup: &Lookup,
        asked: &Asked,
        found: &Found,
        commits: &[String],
    ) -> Result<(Flight<Holdings>, FillStatus)> {
        let package = found.package.clone();
        let (advertised, checked) =
            found.advertised.clone().ok_or_else(|| Error::internal("nothing is listed"))?;
        let repository = found.held.name.refs_folder();
        // A commit that does not exist must hold up neither the refs nor other commits. Clients
        // can make up any number of ids, though, so all fetches by id also count together.
        let key = format!("{repository} {}", commits.concat());
        let counter = |key: &str, at_once, explanation| FailureCounter {
            key: Key::raw(key),
            at_once,
            counts: |_| true,
            explanation,
        };
        let mut counters = vec![counter(&key, 3, None)];
        if !commits.is_empty() {
            let why = "no commit is fetched by its id just now, as the last few failed";
            counters.push(counter(&format!("{repository} by id"), FAILED_IDS_AT_ONCE, Some(why)));
        }
        let spec = DownloadSpec {
            key,
            subject: package.name.to_string(),
            upstream: Arc::clone(&package.upstream),
            noun: "fetch",
            timeout: CLONE_TIMEOUT,
            counters,
            has_personal_fallback: false,
        };
        let (deps, users_url, commits) =
            (Arc::clone(&self.deps), asked.users_url.clone(), commits.to_vec());
        self.running.join(&self.deps, lookup, spec, move |download| {
            Update { deps, download, package, advertised, checked, users_url, commits }.run()
        })
    }
}

//! The updates under way: when one is due, and how long a request waits for it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::dependencies::Dependencies;
use super::owner::{Asked, Found, USERS_WAIT};
use super::update::{Holdings, Update, has_changes_to_accept, is_news};
use crate::artifacts::{FillProgress, FillStatus};
use crate::base::clock::Time;
use crate::base::error::{Code, Error, Result};
use crate::base::flight::{Flight, Flights};
use crate::service::backoff::{Backoff, Schedule};
use crate::service::lookup::Lookup;
use crate::store::Key;
use crate::telemetry::Outcome;
use crate::upstream::git::CLONE_TIMEOUT;

/// A client that could be served older refs waits for a fetch only while that brings bytes.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);
/// How many fetches by id may fail in a row, in one repository, before all of them are spaced out.
const FAILED_IDS_AT_ONCE: u32 = 6;

pub struct Updates {
    deps: Arc<Dependencies>,
    running: Arc<Flights<Holdings, UpdateStatus>>,
    /// The updates that have failed.
    failures: Backoff<Error>,
    stopping: CancellationToken,
}

#[derive(Clone)]
struct UpdateStatus {
    fill: FillStatus,
    last_progress: Arc<Mutex<Time>>,
}

impl Updates {
    /// With `earlier`, the same updates go on under new settings.
    pub fn new(deps: &Arc<Dependencies>, earlier: Option<&Updates>) -> Updates {
        let failures = Backoff::new(&deps.memory, "update");
        failures.forget_all();
        Updates {
            deps: Arc::clone(deps),
            running: earlier.map(|earlier| Arc::clone(&earlier.running)).unwrap_or_default(),
            stopping: earlier.map(|earlier| earlier.stopping.clone()).unwrap_or_default(),
            failures,
        }
    }

    pub fn under_way(&self) -> Vec<FillStatus> {
        self.running.running().into_iter().map(|(_, status)| status.fill).collect()
    }

    /// Abandons the updates under way.
    pub async fn stop(&self) {
        self.stopping.cancel();
        for (update, _) in self.running.running() {
            update.await.ok();
        }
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
            let patience = if asked.users_url.is_some() { USERS_WAIT } else { STALL_TIMEOUT };
            let deadline = || match will_do && commits.is_empty() {
                true => lookup.deadline.min(*status.last_progress.lock() + patience),
                false => lookup.deadline,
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
    ) -> Result<(Flight<Holdings>, UpdateStatus)> {
        let (package, now) = (&found.package, lookup.now());
        let (advertised, checked) =
            found.advertised.clone().ok_or_else(|| Error::internal("nothing is listed"))?;
        let repository = found.held.name.refs_folder();
        let longest_pause = self.deps.config.cache.not_found_ttl;
        // A commit that does not exist must hold up neither the refs nor other commits. Clients
        // can make up any number of ids, though, so all fetches by id also count together.
        let key = Key::raw(format!("{repository} {}", commits.concat()));
        let mut counts = vec![(key.clone(), Schedule { at_once: 3, longest_pause })];
        if !commits.is_empty() {
            let schedule = Schedule { at_once: FAILED_IDS_AT_ONCE, longest_pause };
            counts.push((Key::raw(format!("{repository} by id")), schedule));
        }
        for (counted, schedule) in &counts {
            if let Some((error, left)) = self.failures.pause(counted, *schedule, now) {
                let error = error.repeated(left);
                return Err(match *counted == key {
                    true => error,
                    false => error
                        .about("no commit is fetched by its id just now, as the last few failed"),
                });
            }
        }
        let (progress, updates) = watch::channel(FillProgress::default());
        let fill = FillStatus {
            subject: package.name.to_string().into(),
            upstream: package.upstream.name.as_str().into(),
            started: now,
            progress: updates,
        };
        let status = UpdateStatus { fill, last_progress: Arc::new(Mutex::new(now)) };
        let update = Update {
            deps: Arc::clone(&self.deps),
            lookup: lookup.detached(CLONE_TIMEOUT),
            package: package.clone(),
            users_url: asked.users_url.clone(),
            commits: commits.to_vec(),
            last_progress: Arc::clone(&status.last_progress),
            advertised,
            checked,
            progress,
        };
        let (failures, stopping, clock) =
            (self.failures.clone(), self.stopping.clone(), lookup.clock().clone());
        let work = async move {
            let stopped = || Err(Error::new(Code::Overloaded, "the mirror is shutting down"));
            let outcome =
                stopping.run_until_cancelled(Box::pin(update.run())).await.unwrap_or_else(stopped);
            for (key, schedule) in &counts {
                match &outcome {
                    Ok(_) => failures.note_success(key),
                    Err(error) if error.code == Code::Overloaded => {}
                    Err(error) => failures.note_failure(key, error.clone(), *schedule, clock.now()),
                }
            }
            outcome
        };
        self.running.join_noting(package.upstream.lane(), key.to_string(), status, work)
    }
}

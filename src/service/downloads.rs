//! Runs downloads, of files and of repositories alike: one task for all who ask, a backoff after
//! failures, a queue, locks against other processes and replicas, and the metrics.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::backoff::{Backoff, Schedule};
use super::lookup::Lookup;
use super::progress::{self, FillProgress};
use super::queue::Queue;
use super::resources::Resources;
use crate::base::{Code, Error, Flight, Flights, Result, Time};
use crate::config::Upstream;
use crate::store::{Key, LockOwner, Notice, WaitEnd, Waiter};

/// The downloads that each give a `T`. Clones share everything.
#[derive(Clone)]
pub struct Downloads<T> {
    running: Arc<Flights<T, FillStatus>>,
    pub failures: Backoff<Error>,
    pub queue: Arc<Queue>,
    stopping: CancellationToken,
}

/// A download under way, as others see it.
#[derive(Clone)]
pub struct FillStatus {
    pub subject: Arc<str>,
    pub upstream: Arc<str>,
    pub started: Time,
    pub progress: watch::Receiver<FillProgress>,
}

/// Describes a download to [`Downloads::join`].
pub struct DownloadSpec {
    /// Requests with the same key share one download.
    pub key: String,
    pub subject: String,
    pub upstream: Arc<Upstream>,
    /// What the log calls it: "download" or "fetch".
    pub noun: &'static str,
    pub timeout: Duration,
    pub counters: Vec<FailureCounter>,
    /// A command goes on to try its user's credentials, and reports the failure if those fail too.
    pub has_personal_fallback: bool,
}

/// Counts failures in a row. After `at_once` of them, attempts are spaced out by growing pauses.
pub struct FailureCounter {
    pub key: Key,
    pub at_once: u32,
    pub counts: fn(Code) -> bool,
    /// Explains a pause, for a counter that several downloads share.
    pub explanation: Option<&'static str>,
}

/// A download under way, as its own task sees it. Dropping it releases its locks.
pub struct Download {
    /// Detached from the request that started the download.
    pub lookup: Lookup,
    pub progress: watch::Sender<FillProgress>,
    pub locks: LockOwner,
    pub queue: Arc<Queue>,
    resources: Resources,
    upstream: Arc<Upstream>,
    stopping: CancellationToken,
}

impl<T: Clone + Send + Sync + 'static> Downloads<T> {
    pub fn new(resources: &Resources, queue: Arc<Queue>) -> Downloads<T> {
        let failures = Backoff::new(&resources.memory, "download");
        Downloads { running: Arc::default(), failures, queue, stopping: CancellationToken::new() }
    }

    pub fn under_way(&self) -> Vec<FillStatus> {
        self.running.running().into_iter().map(|(_, status)| status).collect()
    }

    /// Ends whatever runs in [`Download::unless_stopped`], and waits for the rest.
    pub async fn stop(&self) {
        self.stopping.cancel();
        for (download, _) in self.running.running() {
            download.await.ok();
        }
    }

    /// Joins the download under way, or starts `work`. During a backoff this repeats the last
    /// error.
    pub fn join<Work: Future<Output = Result<T>> + Send + 'static>(
        &self,
        resources: &Resources,
        lookup: &Lookup,
        spec: DownloadSpec,
        work: impl FnOnce(Download) -> Work + Send + 'static,
    ) -> Result<(Flight<T>, FillStatus)> {
        let now = lookup.now();
        let max_delay = resources.config.cache.not_found_ttl;
        let schedule = move |it: &FailureCounter| Schedule { at_once: it.at_once, max_delay };
        for counter in &spec.counters {
            if let Some((error, left)) = self.failures.pause(&counter.key, schedule(counter), now) {
                let error = error.with_retry_after(left);
                return Err(counter.explanation.iter().fold(error, Error::about));
            }
        }
        let (progress, seen) = watch::channel(FillProgress { measured: now, ..Default::default() });
        let status = FillStatus {
            subject: spec.subject.as_str().into(),
            upstream: spec.upstream.name.as_str().into(),
            started: now,
            progress: seen.clone(),
        };
        let sampled = seen.clone();
        let download = Download {
            lookup: lookup.detached(spec.timeout),
            progress,
            queue: Arc::clone(&self.queue),
            resources: resources.clone(),
            upstream: Arc::clone(&spec.upstream),
            stopping: self.stopping.clone(),
            locks: LockOwner::new(&resources.store, move || Some(sampled.borrow().transfer())),
        };
        let (lane, key) = (spec.upstream.lane(), spec.key.clone());
        let (failures, resources) = (self.failures.clone(), resources.clone());
        let run = async move {
            resources.metrics.fills_active.inc();
            let outcome = Box::pin(work(download)).await;
            resources.metrics.fills_active.dec();
            resources.metrics.fill_ended(outcome.is_ok());
            let outcome = outcome.map_err(|error| spec.report(&resources, error));
            // Clients get a verified file even if the store then fails, so that is no cause to
            // pause.
            let failure = outcome.as_ref().err().filter(|_| !seen.borrow().is_verified());
            for counter in &spec.counters {
                let Some(error) = failure else {
                    failures.note_success(&counter.key);
                    continue;
                };
                if error.code != Code::Overloaded && (counter.counts)(error.code) {
                    let now = resources.clock.now();
                    failures.note_failure(&counter.key, error.clone(), schedule(counter), now);
                }
            }
            outcome
        };
        self.running.join_noting(lane, key, status, run)
    }
}

impl DownloadSpec {
    /// Logs and counts a failure, and returns it with the subject in front.
    fn report(&self, resources: &Resources, error: Error) -> Error {
        let error = if error.missing.is_some() { error } else { error.about(&self.subject) };
        let upstream = &self.upstream.name;
        if error.needs_credential && self.has_personal_fallback {
            tracing::info!(upstream, %error, "upstream wants a credential");
        } else {
            tracing::error!(upstream, code = error.code.name(), %error, "a {} failed; nothing was stored", self.noun);
        }
        match error.code {
            Code::Verification => resources.metrics.failed_verification(upstream),
            Code::Store => resources.metrics.store_errors.inc(),
            _ => {}
        }
        error
    }
}

impl Download {
    /// Runs the part of the work that shutdown does not wait for.
    pub async fn unless_stopped<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let stopped = || Err(Error::new(Code::Overloaded, "the mirror is shutting down"));
        self.stopping.run_until_cancelled(work).await.unwrap_or_else(stopped)
    }

    /// Waits for a permit to download from upstream, which lasts until the result is dropped.
    pub async fn permit(&self) -> Result<impl Send> {
        self.queue.permit(&self.resources.client, &self.upstream, self.lookup.clock()).await
    }

    /// Like [`Waiter::wait`], and meanwhile shows the holder's progress as this download's.
    pub async fn wait(&self, waiter: &mut Waiter, is_silent: bool) -> WaitEnd {
        waiter.wait(is_silent, |notice| self.note_holder(notice)).await
    }

    /// Passes a holder's progress on to whoever waits for this download.
    pub fn note_holder(&self, notice: Notice) {
        let has_own_bytes = notice.file.is_some() || self.progress.borrow().file().is_some();
        if let Some(received) = notice.size.filter(|_| !has_own_bytes) {
            progress::note(&self.progress, received, self.lookup.now());
        }
    }
}

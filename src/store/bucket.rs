//! The remote half of a store, and its health.
//!
//! One failed operation says nothing about the bucket: its key may be bad, or throttled. So only
//! a probe can find the bucket unreachable. It reads `format.json`, and failing that looks for a
//! pin. No client has a say in those requests, and while one succeeds, pins are read and enforced, whatever happens to writes.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use super::objects::{Objects, StoredObject};
use super::{Key, format};
use crate::base::clock::Clock;
use crate::base::error::{Error, Result};
use crate::base::flight::Flights;
use crate::base::tasks;
use crate::telemetry::Metrics;

/// How long a client is kept waiting for one operation, or for a probe.
const REQUEST_TIMEOUT: Duration = Duration::from_millis(1500);
/// A read that takes this long starts a probe while it goes on. If the read then fails, the client
/// does not have to wait for a whole probe as well.
const SUSPICIOUS_AFTER: Duration = Duration::from_millis(400);
const PROBE_EVERY: Duration = Duration::from_secs(2);
/// Limits concurrent reads. A flood of them could make the bucket throttle the probe too, and the
/// bucket would then count as unreachable.
const READS_AT_ONCE: usize = 128;

/// What to do about a bucket that is slow or down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patience {
    /// Go on without it, since clients have deadlines.
    Serving,
    /// Wait, and report the failure, since a partial view would make a wrong listing or bundle.
    Command,
}

pub struct Bucket {
    pub objects: Objects,
    pub patience: Patience,
    /// Bounds the memory that parts in flight take.
    pub upload_turns: Semaphore,
    pub uploads: Flights<()>,
    /// The files that this process has uploaded, and that the census does not have yet.
    pub uncounted: Mutex<Vec<StoredObject>>,
    /// Makes the process forget what it has concluded without the bucket.
    pub on_return: OnceLock<Box<dyn Fn() + Send + Sync>>,
    pub has_returned: Notify,
    read_turns: Semaphore,
    probes: Flights<()>,
    is_reachable: AtomicBool,
    last_write_failed: AtomicBool,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
}

impl Bucket {
    /// Checks the bucket's format. A server starts even if the bucket cannot be reached, but not after
    /// a fault that will not pass by itself, such as a wrong name. A typo would otherwise replace
    /// every healthy replica with one that has no pins.
    pub async fn open(
        objects: Objects,
        patience: Patience,
        clock: Clock,
        metrics: Arc<Metrics>,
    ) -> Result<Arc<Bucket>> {
        let bucket = Arc::new(Bucket {
            objects,
            patience,
            upload_turns: Semaphore::new(2),
            uploads: Flights::default(),
            uncounted: Mutex::default(),
            on_return: OnceLock::new(),
            has_returned: Notify::new(),
            read_turns: Semaphore::new(READS_AT_ONCE),
            probes: Flights::default(),
            is_reachable: AtomicBool::new(true),
            last_write_failed: AtomicBool::new(false),
            clock,
            metrics,
        });
        match bucket.check_patiently(false).await {
            Err(error) if error.transient && patience == Patience::Serving => {
                bucket.went_down(&error);
            }
            checked => checked?,
        }
        Ok(bucket)
    }

    pub fn is_reachable(&self) -> bool {
        self.is_reachable.load(Relaxed)
    }

    /// After a failed write the next is likely to fail too, so a client should not wait for it.
    pub fn last_write_failed(&self) -> bool {
        self.last_write_failed.load(Relaxed)
    }

    /// Whether an operation on `key` is worth sending.
    pub fn takes(&self, key: &Key) -> bool {
        self.is_reachable() && self.fits(key)
    }

    /// Whether the bucket can have anything at `key`.
    pub fn fits(&self, key: &Key) -> bool {
        key.as_str().len() <= self.objects.longest_key
    }

    /// Runs a small read of `key` that a client is waiting for.
    ///
    /// `None` means that the store has to go on without its bucket. An error means that the bucket
    /// is there, but that this one key could not be read.
    ///
    /// `read` is boxed because each layer of waiting would otherwise double the future's size.
    pub async fn read<T>(
        self: &Arc<Self>,
        key: &Key,
        read: BoxFuture<'_, Result<T>>,
    ) -> Result<Option<T>> {
        if !self.takes(key) {
            return Ok(None);
        }
        if self.patience == Patience::Command {
            return read.await.map(Some);
        }
        let mut read = std::pin::pin!(self.in_time(async {
            let _turn = self.read_turns.acquire().await;
            read.await
        }));
        let outcome = match self.clock.within(SUSPICIOUS_AFTER, &mut read).await {
            Some(outcome) => outcome,
            None => {
                self.start_probe();
                read.await
            }
        };
        match outcome {
            Err(_) if !self.is_reachable() || !self.probe().await => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// Runs a write of `key`. `None` means that the write was skipped or failed. A server logs a
    /// failure and goes on; only a command gets it as an error.
    pub async fn write<T>(
        self: &Arc<Self>,
        key: &Key,
        write: BoxFuture<'_, Result<T>>,
    ) -> Result<Option<T>> {
        if !self.takes(key) {
            return Ok(None);
        }
        let outcome = write.await;
        self.last_write_failed.store(outcome.is_err(), Relaxed);
        match outcome {
            Err(error) if self.patience == Patience::Serving => {
                self.metrics.store_errors.inc();
                tracing::error!(%error, "the bucket did not take a write; this replica's disk has it");
                self.start_probe();
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    /// Gives up on an operation that would keep a client waiting too long.
    pub async fn in_time<T>(&self, operation: impl Future<Output = Result<T>>) -> Result<T> {
        self.within(REQUEST_TIMEOUT, operation).await
    }

    /// Finds out whether the bucket can be read, and records that for [`Bucket::is_reachable`].
    pub async fn probe(self: &Arc<Self>) -> bool {
        self.probes.join(String::new(), Arc::clone(self).run_probe()).await.is_ok()
    }

    /// Like [`Bucket::probe`], without waiting for the result.
    pub fn start_probe(self: &Arc<Self>) {
        if self.patience == Patience::Serving {
            self.probes.start(String::new(), Arc::clone(self).run_probe());
        }
    }

    async fn run_probe(self: Arc<Self>) -> Result<()> {
        let checked = self.in_time(self.check(true)).await;
        checked.inspect(|()| self.came_up()).inspect_err(|error| self.went_down(error))
    }

    /// Checks the bucket with three times the usual time limit, because a first request also has to
    /// fetch credentials.
    async fn check_patiently(&self, is_running: bool) -> Result<()> {
        self.within(REQUEST_TIMEOUT * 3, self.check(is_running)).await
    }

    /// `format.json` is only one key, which every replica reads. So if it alone is slow or fails, the
    /// bucket still counts as there. At the start that holds only for a fault that may pass.
    async fn check(&self, is_running: bool) -> Result<()> {
        let look_for_pin = async || {
            let unused = Key::raw(format!("pins/{:016x}.json", fastrand::u64(..)));
            self.objects.get(&unused).await.is_ok()
        };
        let instead = async {
            self.clock.within(SUSPICIOUS_AFTER, std::future::pending::<()>()).await;
            look_for_pin().await
        };
        let marker = tokio::select! {
            marker = format::marker(&self.objects) => marker,
            true = instead, if is_running => return Ok(()),
        };
        let may_go_on =
            |error: &Error| self.patience == Patience::Serving && (is_running || error.transient);
        match marker {
            Ok(marker) => format::judge(&self.objects, &marker),
            Err(error) if may_go_on(&error) && look_for_pin().await => Ok(()),
            Err(error) => Err(error),
        }
    }

    async fn within<T>(
        &self,
        limit: Duration,
        operation: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        if self.patience == Patience::Command {
            return operation.await;
        }
        let place = &self.objects.place;
        let silent =
            || Error::store(format!("the store at {place} did not answer within {limit:?}"));
        self.clock.within(limit, operation).await.unwrap_or_else(|| Err(silent().transient()))
    }

    fn came_up(&self) {
        if !self.is_reachable.swap(true, Relaxed) {
            self.on_return.get().inspect(|call| call());
            self.has_returned.notify_one();
            self.metrics.store_up.set(1);
            tracing::info!("the bucket is reachable again");
        }
    }

    fn went_down(self: &Arc<Self>, error: &Error) {
        self.metrics.store_errors.inc();
        if !self.is_reachable.swap(false, Relaxed) {
            return;
        }
        self.metrics.store_up.set(0);
        tracing::error!(%error, "the bucket is unreachable; serving from the local tier and upstream");
        let (bucket, clock) = (Arc::downgrade(self), self.clock.clone());
        tasks::spawn(async move {
            loop {
                clock.sleep(PROBE_EVERY).await;
                let Some(bucket) = bucket.upgrade().filter(|bucket| !bucket.is_reachable()) else {
                    return;
                };
                match bucket.check_patiently(true).await {
                    Ok(()) => return bucket.came_up(),
                    Err(_) => bucket.metrics.store_errors.inc(),
                }
            }
        });
    }
}

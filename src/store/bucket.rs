//! The remote half of a store, and its health.
//!
//! One failed operation says nothing about the bucket, since the key may be bad or throttled. So
//! only a probe can find the bucket unreachable. A probe reads `format.json`, or failing that a
//! random pin key, and no client can influence it. While probes succeed, pins are read and
//! enforced, whatever happens to writes.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use super::identity::{self, Identity, Likeness};
use super::objects::{Objects, StoredObject};
use super::{Key, StoreMode};
use crate::base::{Clock, Error, Flights, Result, tasks};
use crate::telemetry::Metrics;
use crate::verify::Digest;

/// How long a client is kept waiting for one operation, or for a probe.
const REQUEST_TIMEOUT: Duration = Duration::from_millis(1500);
/// A read that takes this long starts a probe while it goes on. If the read then fails, the client
/// does not have to wait for a whole probe as well.
const SLOW_READ_THRESHOLD: Duration = Duration::from_millis(400);
const PROBE_INTERVAL: Duration = Duration::from_secs(2);
/// Limits concurrent reads. A flood of them could make the bucket throttle the probe too, and the
/// bucket would then count as unreachable.
const MAX_CONCURRENT_READS: usize = 128;

pub struct Bucket {
    pub objects: Objects,
    pub identity: Identity,
    pub mode: StoreMode,
    /// Bounds the memory that parts in flight take.
    pub upload_permits: Semaphore,
    pub uploads: Flights<()>,
    /// The files that this process has uploaded, and that the census does not have yet.
    pub uncounted: Mutex<Vec<StoredObject>>,
    /// The files that this process has found damaged, and overwrites once it has them intact.
    pub damaged: Mutex<HashSet<Digest>>,
    /// Called when an outage ends, to drop what the process cached without the bucket.
    pub on_recovery: OnceLock<Box<dyn Fn() + Send + Sync>>,
    pub has_recovered: Notify,
    read_permits: Semaphore,
    probes: Flights<()>,
    is_reachable: AtomicBool,
    last_write_failed: AtomicBool,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
}

impl Bucket {
    /// Checks the bucket's format. A server starts even if the bucket cannot be reached, but not
    /// after a permanent fault, such as a wrong name. A typo would otherwise replace every healthy
    /// replica with one that has no pins.
    pub async fn open(
        objects: Objects,
        tier: Objects,
        mode: StoreMode,
        clock: Clock,
        metrics: Arc<Metrics>,
    ) -> Result<Arc<Bucket>> {
        let bucket = Arc::new(Bucket {
            objects,
            identity: Identity::load(tier, clock.clone()).await?,
            damaged: Mutex::default(),
            mode,
            upload_permits: Semaphore::new(2),
            uploads: Flights::default(),
            uncounted: Mutex::default(),
            on_recovery: OnceLock::new(),
            has_recovered: Notify::new(),
            read_permits: Semaphore::new(MAX_CONCURRENT_READS),
            probes: Flights::default(),
            is_reachable: AtomicBool::new(true),
            last_write_failed: AtomicBool::new(false),
            clock,
            metrics,
        });
        match bucket.check_with_long_timeout(false).await {
            Err(error) if error.transient && mode == StoreMode::Server => {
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
    pub fn should_try(&self, key: &Key) -> bool {
        self.is_reachable() && self.fits(key)
    }

    /// Whether `key` is short enough for the bucket.
    pub fn fits(&self, key: &Key) -> bool {
        key.as_str().len() <= self.objects.max_key_len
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
        if !self.should_try(key) {
            return Ok(None);
        }
        if self.mode == StoreMode::Command {
            return read.await.map(Some);
        }
        let mut read = std::pin::pin!(self.timed(async {
            let _permit = self.read_permits.acquire().await;
            read.await
        }));
        let outcome = match self.clock.within(SLOW_READ_THRESHOLD, &mut read).await {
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
        if !self.should_try(key) {
            return Ok(None);
        }
        let outcome = write.await;
        self.last_write_failed.store(outcome.is_err(), Relaxed);
        match outcome {
            Err(error) if self.mode == StoreMode::Server => {
                self.metrics.store_errors.inc();
                tracing::error!(%error, "the bucket did not take a write; this replica's disk has it");
                self.start_probe();
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    /// Gives up on an operation that would keep a client waiting too long.
    pub async fn timed<T>(&self, operation: impl Future<Output = Result<T>>) -> Result<T> {
        self.within(REQUEST_TIMEOUT, operation).await
    }

    /// Finds out whether the bucket can be read, and records that for [`Bucket::is_reachable`].
    pub async fn probe(self: &Arc<Self>) -> bool {
        self.probes.join(String::new(), Arc::clone(self).run_probe()).await.is_ok()
    }

    /// Like [`Bucket::probe`], without waiting for the result.
    pub fn start_probe(self: &Arc<Self>) {
        if self.mode == StoreMode::Server {
            self.probes.start(String::new(), Arc::clone(self).run_probe());
        }
    }

    async fn run_probe(self: Arc<Self>) -> Result<()> {
        let checked = self.timed(Box::pin(self.check(true))).await;
        checked.inspect(|()| self.came_up()).inspect_err(|error| self.went_down(error))
    }

    /// Checks the bucket with three times the usual time limit, because a first request also has to
    /// fetch credentials.
    async fn check_with_long_timeout(&self, is_running: bool) -> Result<()> {
        self.within(REQUEST_TIMEOUT * 3, self.check(is_running)).await
    }

    /// Every replica reads `format.json`, so that one key may be throttled. If only that key is
    /// slow or fails, the bucket still counts as reachable. At start-up the failure must also be
    /// transient.
    async fn check(&self, is_running: bool) -> Result<()> {
        let can_read_pins = async || self.read_unused_pin().await.is_ok();
        let fallback = async {
            self.clock.within(SLOW_READ_THRESHOLD, std::future::pending::<()>()).await;
            can_read_pins().await
        };
        let marker = tokio::select! {
            marker = self.identity.check(&self.objects, self.mode) => marker,
            true = fallback, if is_running => return Ok(()),
        };
        let may_go_on =
            |error: &Error| self.mode == StoreMode::Server && (is_running || error.transient);
        match marker {
            Ok(Ok(Likeness::Lost)) => Err(identity::lost(&self.objects)),
            Ok(checked) => checked.map(drop),
            Err(error) if may_go_on(&error) && can_read_pins().await => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Reads a pin that does not exist, which shows whether pins can be read at all.
    pub async fn read_unused_pin(&self) -> Result<()> {
        let key = Key::raw(format!("pins/{:016x}/probe.json", fastrand::u64(..)));
        self.objects.get_versioned(&key).await.map(drop)
    }

    /// Whether the bucket is the store that the tier was filled from. Ask this before believing an
    /// absence. A bucket that has lost its marker counts as down from here on.
    pub async fn is_same_store(self: &Arc<Self>) -> Result<bool> {
        let likeness = self.timed(self.identity.check(&self.objects, self.mode)).await??;
        if likeness != Likeness::Lost {
            return Ok(likeness == Likeness::Same);
        }
        let error = identity::lost(&self.objects);
        if self.mode == StoreMode::Server {
            self.went_down(&error);
        }
        Err(error)
    }

    async fn within<T>(
        &self,
        limit: Duration,
        operation: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        if self.mode == StoreMode::Command {
            return operation.await;
        }
        let place = &self.objects.place;
        let silent =
            || Error::store(format!("the store at {place} did not answer within {limit:?}"));
        self.clock.within(limit, operation).await.unwrap_or_else(|| Err(silent().transient()))
    }

    fn came_up(&self) {
        if !self.is_reachable.swap(true, Relaxed) {
            self.on_recovery.get().inspect(|call| call());
            self.has_recovered.notify_one();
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
                clock.sleep(PROBE_INTERVAL).await;
                let Some(bucket) = bucket.upgrade().filter(|bucket| !bucket.is_reachable()) else {
                    return;
                };
                match bucket.check_with_long_timeout(true).await {
                    Ok(()) => return bucket.came_up(),
                    Err(_) => bucket.metrics.store_errors.inc(),
                }
            }
        });
    }
}

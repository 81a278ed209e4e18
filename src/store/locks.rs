//! Lets one process on a disk, or one replica on a bucket, do a download while the others wait.
//!
//! Locks only save work: whoever cannot get one goes ahead without. A holder cannot be made to let
//! go, so to take over, the waiters compete for the lock with the next number.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use super::handle::Store;
use super::leases::Lease;
use super::liveness::{Meter, Notice, Observed, STALL_TIMEOUT, Transfer, WaitDecision, judge};
use super::lock_files::LockFile;
use crate::base::{Result, Time};

const SAMPLE_INTERVAL: Duration = Duration::from_millis(500);

/// Who competes for a lock.
#[derive(Clone, Copy, PartialEq)]
pub enum LockScope {
    /// The processes on one disk.
    Disk,
    /// The replicas on one bucket.
    Bucket,
}

impl LockScope {
    fn renew_interval(self) -> Duration {
        match self {
            LockScope::Disk => SAMPLE_INTERVAL,
            // GCS takes only one write a second to an object.
            LockScope::Bucket => Duration::from_millis(1500),
        }
    }

    fn poll_interval(self, watched: Duration) -> Duration {
        match self {
            LockScope::Disk => Duration::from_millis(15),
            LockScope::Bucket => watched.clamp(Duration::from_millis(50), SAMPLE_INTERVAL),
        }
    }
}

/// How a wait for a lock ends.
#[derive(Clone, Copy, PartialEq)]
pub enum WaitEnd {
    /// The lock was free, or this waiter has taken over from a holder that stalled or was too slow.
    Acquired,
    /// The holder has finished, failed or died. If the work is not done, wait again.
    Released,
    /// Waiting is no longer worth it, so the work goes ahead without a lock.
    GaveUp,
    /// There can be no lock, as on a read-only disk or without a working bucket.
    Unavailable,
}

/// Owns the locks that its waiters acquire, and releases them when it is dropped.
pub struct LockOwner {
    announced: watch::Sender<Option<u64>>,
    shared: OwnerState,
}

/// What the waiters and the renewing tasks share with their [`LockOwner`].
#[derive(Clone)]
struct OwnerState {
    store: Arc<Store>,
    announced: watch::Receiver<Option<u64>>,
    transfer: Arc<dyn Fn() -> Option<Transfer> + Send + Sync>,
}

impl LockOwner {
    /// `transfer` is sampled to decide whether to renew the locks. `None` stands for work that
    /// needs no network, and so cannot stall.
    pub fn new(
        store: &Arc<Store>,
        transfer: impl Fn() -> Option<Transfer> + Send + Sync + 'static,
    ) -> LockOwner {
        let (sender, announced) = watch::channel(None);
        let shared =
            OwnerState { store: Arc::clone(store), announced, transfer: Arc::new(transfer) };
        LockOwner { announced: sender, shared }
    }

    /// `work` is any text that names the work.
    pub fn waiter(&self, scope: LockScope, work: &str) -> Waiter {
        let (owner, started) = (self.shared.clone(), self.shared.store.clock.now());
        Waiter { owner, scope, work: work.to_owned(), started, takeovers: 0, holder: None }
    }

    /// Tells the waiters on this disk in which [`Store::shared_spool`] they can read along.
    pub fn announce(&self, file: Option<u64>) {
        self.announced.send_if_modified(|known| std::mem::replace(known, file) != file);
    }
}

enum LockHandle {
    File(LockFile),
    Lease(Lease),
}

struct Holder {
    handle: LockHandle,
    first_seen: Time,
    /// The date in the lock, which is by the holder's clock, and when the holder counts as stalled.
    renewal: Option<(Time, Time)>,
}

/// Waits for the lock on one piece of work.
pub struct Waiter {
    owner: OwnerState,
    scope: LockScope,
    work: String,
    started: Time,
    takeovers: u32,
    holder: Option<Holder>,
}

impl Store {
    /// Waits until the locks that have been dropped are off the disk and out of the bucket.
    pub async fn locks_released(&self) {
        for (holding, ()) in self.locks.running() {
            holding.await.ok();
        }
    }
}

impl Waiter {
    /// Calls [`Waiter::poll`] until the wait ends.
    pub async fn wait(&mut self, is_silent: bool, on_notice: impl Fn(Notice)) -> WaitEnd {
        loop {
            match self.poll(is_silent).await {
                Continue(notice) => on_notice(notice),
                Break(end) => return end,
            }
        }
    }

    /// Tries to get the lock, or pauses and then reads the holder's notice. `is_silent` means that
    /// this waiter is getting no bytes, and would be if it made the download itself.
    pub async fn poll(&mut self, is_silent: bool) -> ControlFlow<WaitEnd, Notice> {
        let clock = &self.owner.store.clock;
        let scope = self.scope;
        let mut holder = match self.holder.take() {
            Some(holder) => {
                clock.pause(scope.poll_interval(clock.now().since(holder.first_seen))).await;
                holder
            }
            None => self.try_lock().await?,
        };
        let read = match &holder.handle {
            LockHandle::File(file) => file.read().await,
            LockHandle::Lease(lease) => lease.read().await,
        };
        let (written, notice) = match read {
            Ok(Some(content)) => content,
            Ok(None) => return Break(WaitEnd::Released),
            Err(_) => return Break(WaitEnd::Unavailable),
        };
        let now = clock.now();
        let stalled_at = match holder.renewal {
            Some((known, stalled_at)) if known == written => stalled_at,
            Some(_) => now + STALL_TIMEOUT,
            // Clocks differ, so whatever the date says, the holder gets the time for two renewals.
            None => (written.min(now) + STALL_TIMEOUT).max(now + 2 * scope.renew_interval()),
        };
        if holder.renewal.replace((written, stalled_at)).is_none() {
            tracing::debug!(work = self.work, "waiting for the holder of a lock");
        }
        match judge(&Observed {
            is_stalled: now >= stalled_at,
            watched: now.since(holder.first_seen),
            remaining: notice.remaining_ms.map(Duration::from_millis),
            takeovers: self.takeovers,
            silence: is_silent.then(|| now.since(self.started)),
        }) {
            WaitDecision::Wait => self.holder = Some(holder),
            WaitDecision::TakeOver => self.takeovers += 1,
            WaitDecision::GiveUp => return Break(WaitEnd::GaveUp),
        }
        Continue(notice)
    }

    async fn try_lock(&self) -> ControlFlow<WaitEnd, Holder> {
        let Waiter { owner: OwnerState { store, .. }, work, takeovers, .. } = self;
        let opened = match self.scope {
            LockScope::Disk => (store.open_lock_file(work, *takeovers).await)
                .map(|(file, is_ours)| (LockHandle::File(file), is_ours)),
            LockScope::Bucket => (store.open_lease(work, *takeovers).await)
                .map(|(lease, is_ours)| (LockHandle::Lease(lease), is_ours)),
        };
        let Some((handle, is_ours)) = opened else { return Break(WaitEnd::Unavailable) };
        if !is_ours {
            return Continue(Holder { handle, first_seen: store.clock.now(), renewal: None });
        }
        let holding = hold(handle, self.scope, self.owner.clone());
        store.locks.start(fastrand::u64(..).to_string(), holding);
        Break(WaitEnd::Acquired)
    }
}

/// Renews a lock while its work makes progress, and releases it once its owner is dropped.
async fn hold(handle: LockHandle, scope: LockScope, mut owner: OwnerState) -> Result<()> {
    let clock = &owner.store.clock;
    let mut meter = Meter::default();
    let mut renewed = clock.now();
    loop {
        let is_announced = tokio::select! {
            changed = owner.announced.changed() => match changed {
                Ok(()) => scope == LockScope::Disk,
                Err(_) => break,
            },
            () = clock.sleep(SAMPLE_INTERVAL) => false,
        };
        let now = clock.now();
        let transfer = (owner.transfer)();
        let (alive_until, remaining_ms) = transfer.map_or((now, None), |it| meter.sample(it, now));
        // The system time may have been set back.
        renewed = renewed.min(now);
        if is_announced || (alive_until > renewed && now >= renewed + scope.renew_interval()) {
            let file = owner.announced.borrow().filter(|_| scope == LockScope::Disk);
            let size = transfer.and_then(|it| file.map_or(Some(it.received), |_| it.size));
            let notice = Notice { file, size, remaining_ms };
            renewed = now;
            // A renewal that fails only makes the waiters take over.
            match &handle {
                LockHandle::File(file) => file.write(notice).await.ok(),
                LockHandle::Lease(lease) => lease.write(now, notice).await.ok(),
            };
        }
    }
    match handle {
        LockHandle::File(file) => file.release().await,
        LockHandle::Lease(lease) => lease.release().await,
    }
}

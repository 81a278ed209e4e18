//! The alarm that is raised when a version that was served no longer comes with the same bytes.
//!
//! An alarm belongs to a pin, and lasts as long as the pin. Alarms are kept in the store, so that
//! they outlive a restart and show on every replica.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::artifact::Artifact;
use super::pin::Pin;
use crate::base::{Error, Flights, Kind, Result, Time};
use crate::service::Resources;
use crate::store::{Key, PinName, Store};
use crate::telemetry::Metrics;
use crate::verify::Digest;

/// More alarms would take too long to read, and nobody could act on them one by one.
const MAX_ALARMS_PER_UPSTREAM: usize = 1000;
/// Past this many, an upstream's overflow is forgotten, and so is logged and counted again.
const MAX_OVERFLOW_PER_UPSTREAM: usize = 50_000;
/// A scraper or a page that asks more often than this gets the alarms from memory.
const MIN_READ_INTERVAL: Duration = Duration::from_secs(1);
const STORE_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Serialize, Deserialize)]
pub struct Alarm {
    pub raised: Time,
    /// The release and its platform, for people.
    pub subject: String,
    pub reason: String,
    /// When the pin was made. A pin that is made anew after a `purge` has no alarm.
    pinned: Time,
}

/// Reads when the pin of this name was made, if there is one. The pins of tags are kept by the git
/// service, which lies above this one, so `mirror.rs` provides the function.
pub type PinnedAt = for<'a> fn(&'a Store, &'a PinName) -> BoxFuture<'a, Result<Option<Time>>>;

#[derive(Default)]
struct UpstreamAlarms {
    standing: BTreeMap<PinName, Alarm>,
    /// The alarms past the cap, as a digest of the reason by [`overflow_key`]. They are not stored
    /// or shown. They are remembered so that each is logged and counted once, not per request.
    overflow: HashMap<Digest, Digest>,
}

impl UpstreamAlarms {
    fn is_full(&self) -> bool {
        self.standing.len() >= MAX_ALARMS_PER_UPSTREAM
    }
}

fn overflow_key(name: &PinName, pinned: Time) -> Digest {
    Digest::of(format!("{} {pinned}", name.key()))
}

/// What [`Alarms::add`] did with an alarm.
struct Added {
    is_new: bool,
    needs_storing: bool,
}

pub struct Alarms {
    pinned_at: PinnedAt,
    by_upstream: Mutex<BTreeMap<String, UpstreamAlarms>>,
    last_read: Mutex<Time>,
    work: Flights<()>,
    store: Arc<Store>,
    kinds: Vec<Kind>,
    metrics: Arc<Metrics>,
}

impl Alarms {
    pub(super) fn new(resources: &Resources, pinned_at: PinnedAt) -> Alarms {
        Alarms {
            pinned_at,
            by_upstream: Mutex::default(),
            last_read: Mutex::default(),
            work: Flights::default(),
            store: Arc::clone(&resources.store),
            kinds: resources.config.kinds.to_vec(),
            metrics: Arc::clone(&resources.metrics),
        }
    }

    /// Raises the alarm for the pin that was made at `name` at the time `pinned`. Returns whether
    /// the alarm is new, in which case the caller logs it.
    pub async fn raise(
        self: &Arc<Self>,
        name: &PinName,
        pinned: Time,
        (subject, reason): (String, String),
        now: Time,
    ) -> bool {
        let alarm = Alarm { raised: now, subject, reason, pinned };
        let added = self.add(name, &alarm, true);
        if added.needs_storing {
            let (store, key) = (Arc::clone(&self.store), name.alarm_key());
            let flight = format!("{key} {}", alarm.reason);
            let write = async move { store.commit(&key, &alarm, true).await.map(drop) };
            self.with_short_deadline(flight, write).await;
        }
        added.is_new
    }

    /// Like [`Alarms::raise`], for an alarm that is only counted, and neither stored nor shown.
    pub fn count(&self, name: &PinName, pinned: Time, (subject, reason): (String, String)) -> bool {
        self.add(name, &Alarm { raised: pinned, subject, reason, pinned }, false).is_new
    }

    /// Raises the alarm because upstream has `offered` in place of the pinned bytes, and returns
    /// the refusal to serve those.
    pub(super) async fn refuse_rerelease(
        self: &Arc<Self>,
        artifact: &Artifact,
        pin: &Pin,
        offered: &str,
        now: Time,
    ) -> Error {
        let upstream = &artifact.package.upstream.name;
        let reason = format!("pinned {}, but {upstream} now offers {offered}", pin.identity());
        let subject = artifact.to_string();
        if self.raise(&artifact.pin_name(), pin.pinned, (subject, reason.clone()), now).await {
            tracing::error!(subject = %artifact, upstream, expected = pin.identity(), actual = offered, "re-release: upstream changed a held version; the first bytes stay in force");
        }
        Error::verification(format!(
            "re-release refused: {reason}; if the new bytes are right, run `plugmirror purge {}`",
            artifact.reference()
        ))
    }

    /// Counts and logs a change that `on_change: accept` has let through, and ends the pin's alarm.
    pub async fn note_accepted(&self, name: &PinName, subject: &str, was: Option<&str>, now: &str) {
        self.metrics.rereleased(&name.upstream);
        let ended = self.store.delete(&name.alarm_key()).await;
        ended.unwrap_or_else(|error| self.store.note_failure(&error));
        tracing::warn!(%subject, upstream = name.upstream, was, now, "re-release accepted, as `on_change` says");
    }

    /// Whether this process knows of an alarm for this very pin.
    pub fn is_raised(&self, name: &PinName, pinned: Time) -> bool {
        self.by_upstream.lock().get(&name.upstream).is_some_and(|alarms| {
            alarms.standing.get(name).is_some_and(|alarm| alarm.pinned == pinned)
                // Once a purge has freed capacity, an alarm in the overflow can be raised in full.
                || (alarms.is_full() && alarms.overflow.contains_key(&overflow_key(name, pinned)))
        })
    }

    /// Every replica's alarms, newest first. If the store cannot be read, returns those in memory.
    pub async fn standing(self: &Arc<Self>, now: Time) -> Vec<(PinName, Alarm)> {
        let last_read = *self.last_read.lock();
        if !(last_read..last_read + MIN_READ_INTERVAL).contains(&now) && self.store.is_reachable() {
            self.with_short_deadline(String::new(), Arc::clone(self).read_store(now)).await;
        }
        let mut alarms: Vec<_> =
            self.by_upstream.lock().values().flat_map(|alarms| alarms.standing.clone()).collect();
        alarms.sort_by_key(|(_, alarm)| std::cmp::Reverse(alarm.raised));
        alarms
    }

    /// Makes the next [`Alarms::standing`] read the store, which another process has changed.
    pub fn expire(&self) {
        *self.last_read.lock() = Time::default();
    }

    fn add(&self, name: &PinName, alarm: &Alarm, may_stand: bool) -> Added {
        let mut by_upstream = self.by_upstream.lock();
        let alarms = by_upstream.entry(name.upstream.clone()).or_default();
        let known = alarms.standing.get(name);
        if known.is_some_and(|old| old.pinned == alarm.pinned && old.reason == alarm.reason) {
            return Added { is_new: false, needs_storing: false };
        }
        let fits = known.is_some() || (may_stand && !alarms.is_full());
        let key = overflow_key(name, alarm.pinned);
        let reason = Digest::of(&alarm.reason);
        let is_new = alarms.overflow.remove(&key) != Some(reason);
        if fits {
            alarms.standing.insert(name.clone(), alarm.clone());
        } else {
            if alarms.overflow.len() >= MAX_OVERFLOW_PER_UPSTREAM {
                alarms.overflow.clear();
            }
            alarms.overflow.insert(key, reason);
        }
        if is_new {
            self.metrics.rereleased(&name.upstream);
        }
        Added { is_new, needs_storing: fits }
    }

    async fn with_short_deadline(
        &self,
        flight: String,
        work: impl Future<Output = Result<()>> + Send + 'static,
    ) {
        let done = self.store.clock.within(STORE_TIMEOUT, self.work.join(flight, work)).await;
        if let Some(Err(error)) = done {
            self.store.note_failure(&error.about("re-release alarms"));
        }
    }

    async fn read_store(self: Arc<Self>, now: Time) -> Result<()> {
        *self.last_read.lock() = now;
        let keys = self.store.keys(&Key::alarms()).await?;
        let stored: BTreeSet<PinName> =
            keys.iter().filter_map(|key| key.alarm_name(&self.kinds)).collect();
        let mut upstreams: BTreeSet<String> = self.by_upstream.lock().keys().cloned().collect();
        upstreams.extend(stored.iter().map(|name| name.upstream.clone()));
        // Upstreams are read concurrently, so that one with many alarms does not delay the others.
        let reads = upstreams.iter().map(|upstream| self.read_upstream(upstream, &stored));
        join_all(reads).await.into_iter().collect()
    }

    async fn read_upstream(&self, upstream: &str, stored: &BTreeSet<PinName>) -> Result<()> {
        let known = self.by_upstream.lock().get(upstream).map(|alarms| alarms.standing.clone());
        let known = known.unwrap_or_default();
        // An alarm that the store lacks was purged, unless the store failed to take it.
        for (name, alarm) in known.iter().filter(|(name, _)| !stored.contains(name)) {
            if !self.pin_exists(name, alarm).await {
                self.by_upstream.lock().get_mut(upstream).map(|all| all.standing.remove(name));
            }
        }
        let is_unread = |name: &&PinName| name.upstream == upstream && !known.contains_key(name);
        for name in stored.iter().filter(is_unread) {
            if self.by_upstream.lock().get(upstream).is_some_and(UpstreamAlarms::is_full) {
                break;
            }
            // A damaged record is raised again by the next request for its release.
            let Ok(Some(alarm)) = self.store.read(&name.alarm_key()).await else { continue };
            if self.pin_exists(name, &alarm).await {
                self.add(name, &alarm, true);
            } else {
                self.store.delete(&name.alarm_key()).await?;
            }
        }
        Ok(())
    }

    /// Whether the alarm's pin still exists. A pin that cannot be read is assumed to exist.
    async fn pin_exists(&self, name: &PinName, alarm: &Alarm) -> bool {
        let pinned = (self.pinned_at)(&self.store, name).await;
        !self.store.is_reachable() || pinned.map_or(true, |pinned| pinned == Some(alarm.pinned))
    }
}

//! Tells whether a bucket is still the store that the tier was filled from.
//!
//! A bucket that has been emptied, or a load balancer that has lost its route, says of every object
//! that it is absent. So the tier remembers the bucket's `format.json`, which has a random id.

use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::format::Marker;
use super::objects::Objects;
use super::{Key, StoreMode, format};
use crate::base::{Clock, Error, Result};

pub const KNOWN_MARKER: &str = "bucket.json";
const ROLLOUT_PERIOD: Duration = Duration::from_secs(30 * 86_400);

#[derive(Clone, Copy, PartialEq)]
pub enum Likeness {
    Same,
    /// The bucket has been started afresh, and may lack what the tier has.
    Replaced,
    /// The bucket has lost its marker.
    Lost,
}

pub struct Identity {
    tier: Objects,
    clock: Clock,
    markers: Mutex<Markers>,
}

struct Markers {
    /// The marker of the store that the tier's records came from.
    known: Option<Bytes>,
    /// The marker that the bucket had at the latest look.
    current: Option<Bytes>,
    /// The marker for which this process has last considered adding an id.
    tried: Option<Bytes>,
}

pub fn lost(bucket: &Objects) -> Error {
    let (marker, place) = (format::MARKER, &bucket.place);
    let remedy = format!(
        "check the route to it, or restore it; to fill it again from the replicas' disks, put `{{\"format\":1}}` in it as {marker}"
    );
    Error::store(format!("the store at {place} has lost its {marker}; {remedy}")).transient()
}

impl Identity {
    pub async fn load(tier: Objects, clock: Clock) -> Result<Identity> {
        let known = tier.get(&Key::raw(KNOWN_MARKER)).await?;
        Ok(Identity {
            tier,
            clock,
            markers: Mutex::new(Markers { current: known.clone(), known, tried: None }),
        })
    }

    /// Reads the bucket's marker. A new store gets one, unless the tier has known another.
    ///
    /// The outer error is a failed request, and the inner one a marker of no use to this release.
    pub async fn check(&self, bucket: &Objects, mode: StoreMode) -> Result<Result<Likeness>> {
        let last_seen = self.markers.lock().current.clone();
        let mut marker = match bucket.get(&Key::raw(format::MARKER)).await? {
            Some(marker) => marker,
            None if last_seen.is_some() => return Ok(Ok(Likeness::Lost)),
            None => format::create(bucket).await?,
        };
        if let Err(error) = format::validate(bucket, &marker) {
            return Ok(Err(error));
        }
        // Otherwise a marker without an id was put there to start the store afresh.
        let may_be_upgraded = last_seen.as_ref().is_none_or(|seen| Marker::of(seen).id.is_none());
        let is_new = self.markers.lock().tried.replace(marker.clone()).as_ref() != Some(&marker);
        if mode == StoreMode::Server && is_new && Marker::of(&marker).id.is_none() {
            // A replica that may not write goes on with the marker as it is.
            let upgraded = may_be_upgraded.then(|| self.clock.now());
            marker = format::add_id(bucket, &marker, upgraded).await.unwrap_or(marker);
        }
        self.markers.lock().current = Some(marker.clone());
        if last_seen.is_none() || may_be_upgraded && self.was_upgraded_to(&marker) {
            self.accept(marker).await;
        }
        Ok(Ok(if self.replacement().is_some() { Likeness::Replaced } else { Likeness::Same }))
    }

    fn was_upgraded_to(&self, marker: &[u8]) -> bool {
        let had_id =
            self.markers.lock().known.as_ref().is_some_and(|it| Marker::of(it).id.is_some());
        !had_id && Marker::of(marker).upgraded.is_some()
    }

    /// Whether release 0.2.0 may still be at work in the bucket, or have been until lately.
    pub fn is_in_rollout(&self) -> bool {
        let marker = Marker::of(&self.markers.lock().current.clone().unwrap_or_default());
        marker.id.is_none()
            || marker.upgraded.is_some_and(|it| self.clock.now() < it + ROLLOUT_PERIOD)
    }

    /// The bucket's marker, if it is not the known one.
    pub fn replacement(&self) -> Option<Bytes> {
        let Markers { known, current, .. } = &*self.markers.lock();
        current.clone().filter(|_| known.is_some() && current != known)
    }

    /// Makes `marker` the known one. On a disk that takes no writes, only this process knows it.
    pub async fn accept(&self, marker: Bytes) {
        self.tier.put(&Key::raw(KNOWN_MARKER), marker.clone()).await.ok();
        self.markers.lock().known = Some(marker);
    }
}

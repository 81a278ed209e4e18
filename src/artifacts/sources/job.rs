//! What a source is given to work with.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::watch;

use crate::artifacts::artifact::Artifact;
use crate::artifacts::dependencies::Dependencies;
use crate::artifacts::offer::{Location, Offer};
use crate::artifacts::pin::Pin;
use crate::artifacts::spool::FillProgress;
use crate::base::error::Error;
use crate::service::lookup::Lookup;
use crate::store::{Claim, Lease};

/// A replica that has all the bytes counts as stalled if it takes longer than this to store them,
/// and than the upload would at the rate below, in bytes a second.
const MAX_STORING_TIME: Duration = Duration::from_secs(5);
const SLOWEST_UPLOAD: u64 = 5_000_000;

const MAX_UNMEASURED_TIME: Duration = Duration::from_secs(10);
/// The other replicas give up waiting a little after this.
const MAX_AWAITED_DOWNLOAD_TIME: Duration = Duration::from_secs(40);

/// Whether a download will end too late for the other replicas, which had then better start their own.
fn is_too_slow(spent: Duration, received: u64, size: u64) -> bool {
    spent.as_millis() * u128::from(size)
        > MAX_AWAITED_DOWNLOAD_TIME.as_millis() * u128::from(received)
}

pub struct Job {
    pub deps: Arc<Dependencies>,
    /// Detached from the request that started the fill.
    pub lookup: Lookup,
    pub artifact: Artifact,
    /// Where the fill's clients watch it.
    pub progress: watch::Sender<FillProgress>,
    /// Once this is set, other processes on this disk wait for the fill to end.
    pub claim: OnceLock<Claim>,
    /// The same for the other replicas on the bucket.
    pub lease: OnceLock<Lease>,
    /// Set once the bucket has failed to give the file, so that this fill does not wait for it again.
    pub bucket_failure: OnceLock<()>,
}

impl Job {
    /// Names the download for a claim. Processes share one only if they expect the same bytes.
    pub fn work(&self, Offer { sha256, h1, source, .. }: &Offer) -> String {
        format!("{} {}", self.artifact.pin_name().key(), serde_json::json!([sha256, h1, source]))
    }

    /// Waits while another replica is downloading the same, and else tells them to wait for this one.
    pub async fn lease(&self, offer: &Offer) {
        let (progress, clock) = (self.progress.subscribe(), self.lookup.clock().clone());
        // git shows no progress, so it gets a fixed time.
        let is_measured = !matches!(offer.location, Some(Location::Git(..)));
        let (mut seen, mut since, mut started) = (0, clock.now(), None);
        let is_progressing = move || {
            let (progress, now) = (progress.borrow(), clock.now());
            if std::mem::replace(&mut seen, progress.received) != progress.received {
                since = now;
            }
            let has_all = progress.is_verified() || progress.size == Some(seen);
            let to_store = MAX_STORING_TIME + Duration::from_secs(seen / SLOWEST_UPLOAD);
            let spent = now.since(*started.get_or_insert(now));
            let is_moving = since == now && !is_too_slow(spent, seen, progress.size.unwrap_or(0));
            is_moving
                || (has_all && now < since + to_store)
                || (!is_measured && spent < MAX_UNMEASURED_TIME)
        };
        if let Some(lease) =
            self.deps.store.lease_in_turn(&self.work(offer), || {}, is_progressing).await
        {
            self.lease.get_or_init(|| lease);
        }
    }

    /// Raises the alarm, because upstream has `offered` in place of the pinned bytes.
    pub async fn refuse_rerelease(&self, pin: &Pin, offered: &str) -> Error {
        self.deps.alarms.refuse_rerelease(&self.artifact, pin, offered, self.lookup.now()).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_download_is_judged_by_its_rate_so_far() {
        let after_4_s = |received, size| is_too_slow(Duration::from_secs(4), received, size);
        assert!(after_4_s(5, 100) && !after_4_s(20, 100) && !after_4_s(5, 0));
    }
}

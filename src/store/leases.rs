//! How the replicas on one bucket agree which of them does a download.
//!
//! A lease is an object that only one replica can create. Its holder writes it again for as long as
//! the work makes progress. When it stops changing, the others compete for the lease with the next
//! number. Leases only save work, so after any failure a replica simply goes ahead without one.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::bucket::Bucket;
use super::disk::ABANDONED_AFTER;
use super::{Key, Store, StoredObject};
use crate::base::clock::Time;
use crate::base::error::Result;
use crate::verify::Digest;

/// GCS takes only one write a second to an object.
const RENEW_EVERY: Duration = Duration::from_millis(1500);
const STALLED_AFTER: Duration = Duration::from_secs(5);
/// A lease this old by its own date is not watched at all. The margin is for clocks that differ.
const LONG_DEAD: Duration = Duration::from_secs(120);
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(50);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(500);
/// A waiting replica's clients get no byte, and load balancers give a silent request a minute.
const LEASE_WAIT_TIMEOUT: Duration = Duration::from_secs(45);
const MAX_TAKEOVERS: u32 = 16;

/// Lasts until it is dropped.
pub struct Lease {
    _release: DropGuard,
}

/// When the lease was written, and by whom.
fn content(holder: u64, now: Time) -> Bytes {
    format!("{now} {holder:016x}").into()
}

fn date(content: &[u8]) -> Option<Time> {
    Time::parse(str::from_utf8(content).ok()?.split(' ').next()?)
}

enum End {
    Released,
    Stalled,
}

impl Store {
    /// Waits until no other replica is doing `work`, and takes the lease on it if that can be done.
    /// The work may have been done by then.
    ///
    /// `on_news` is called whenever another replica has made progress. `is_progressing` is asked
    /// before each renewal.
    pub async fn lease_in_turn(
        &self,
        work: &str,
        on_news: impl Fn(),
        is_progressing: impl FnMut() -> bool + Send + 'static,
    ) -> Option<Lease> {
        let bucket = self
            .bucket
            .as_ref()
            .filter(|bucket| bucket.is_reachable() && !bucket.last_write_failed())?;
        let (name, holder) = (Digest::of(work), fastrand::u64(..));
        let key = |number: u32| Key::raw(format!("leases/{name:.32}.{number}"));
        let take = async {
            let mut number = 0;
            while number < MAX_TAKEOVERS {
                let (own, key) = (content(holder, self.clock.now()), key(number));
                let standing =
                    bucket.in_time(bucket.objects.create(&key, own.clone())).await.ok()?;
                if standing == own {
                    return Some(number);
                }
                number = match self.watch_lease(bucket, &key, standing, &on_news).await? {
                    // The work is most likely done, which a further lease would only delay finding out.
                    End::Released => return None,
                    End::Stalled => number + 1,
                };
            }
            None
        };
        let number = self.clock.within(LEASE_WAIT_TIMEOUT, take).await??;
        let (released, keys) = (CancellationToken::new(), (0..=number).map(key).collect());
        let hold = hold(Arc::clone(bucket), keys, holder, released.clone(), is_progressing);
        self.leases.start(holder.to_string(), hold);
        Some(Lease { _release: released.drop_guard() })
    }

    async fn watch_lease(
        &self,
        bucket: &Bucket,
        key: &Key,
        mut seen: Bytes,
        on_news: impl Fn(),
    ) -> Option<End> {
        let (mut since, mut pause) = (self.clock.now(), MIN_POLL_INTERVAL);
        let is_long_dead = date(&seen).is_none_or(|written| since.since(written) > LONG_DEAD);
        while !is_long_dead && self.clock.now().since(since) <= STALLED_AFTER {
            self.clock.sleep(pause).await;
            pause = MAX_POLL_INTERVAL.min(pause * 2);
            match bucket.in_time(bucket.objects.get(key)).await.ok()? {
                None => return Some(End::Released),
                Some(latest) if latest != seen => {
                    (seen, since) = (latest, self.clock.now());
                    on_news();
                }
                Some(_) => {}
            }
        }
        Some(End::Stalled)
    }

    /// Waits until the leases that have been dropped are out of the bucket.
    pub async fn leases_released(&self) {
        for (holding, ()) in self.leases.running() {
            holding.await.ok();
        }
    }

    /// Removes the leases of holders that died with nobody waiting.
    pub(super) async fn sweep_leases(&self, dry_run: bool) -> Result<Vec<StoredObject>> {
        let Some(bucket) = self.bucket.as_ref().filter(|bucket| bucket.is_reachable()) else {
            return Ok(Vec::new());
        };
        let mut leases = self.list("leases").await?;
        leases.retain(|lease| self.clock.now().since(lease.modified) > ABANDONED_AFTER);
        for lease in leases.iter().filter(|_| !dry_run) {
            bucket.objects.delete(&lease.key).await?;
        }
        Ok(leases)
    }
}

/// Renews the last of `keys` until it is released, and then removes them all.
async fn hold(
    bucket: Arc<Bucket>,
    keys: Vec<Key>,
    holder: u64,
    released: CancellationToken,
    mut is_progressing: impl FnMut() -> bool,
) -> Result<()> {
    while released.run_until_cancelled(bucket.clock.sleep(RENEW_EVERY)).await.is_some() {
        if let Some(key) = keys.last().filter(|_| is_progressing()) {
            bucket.in_time(bucket.objects.put(key, content(holder, bucket.clock.now()))).await.ok();
        }
    }
    for key in keys.iter().rev() {
        // The delete may have come too soon after a renewal.
        if bucket.in_time(bucket.objects.delete(key)).await.is_err() && bucket.is_reachable() {
            tokio::time::sleep(Duration::from_secs(1)).await;
            bucket.in_time(bucket.objects.delete(key)).await?;
        }
    }
    Ok(())
}

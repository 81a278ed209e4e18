//! A lock in a bucket is a lease: an object that only one replica can create.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::bucket::Bucket;
use super::disk::ABANDONED_AFTER;
use super::handle::Store;
use super::key::Key;
use super::liveness::Notice;
use super::objects::StoredObject;
use crate::base::{Result, Time};
use crate::verify::Digest;

pub struct Lease {
    bucket: Arc<Bucket>,
    name: Digest,
    /// How many leases on the same work were taken over before this one.
    number: u32,
    /// A random id, by which a replica recognises the lease that it has created.
    id: u64,
}

impl Store {
    /// Returns the lease on `work` with this number, and whether this call has created it.
    pub(super) async fn open_lease(&self, work: &str, number: u32) -> Option<(Lease, bool)> {
        let bucket =
            self.bucket.as_ref().filter(|it| it.is_reachable() && !it.last_write_failed())?;
        let id = fastrand::u64(..);
        let lease = Lease { bucket: Arc::clone(bucket), name: Digest::of(work), number, id };
        let own = lease.content(self.clock.now(), Notice::default());
        let standing = bucket.timed(bucket.objects.create(&lease.key(number), own.clone())).await;
        Some((lease, standing.ok()? == own))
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

impl Lease {
    fn key(&self, number: u32) -> Key {
        Key::raw(format!("leases/{:.32}.{number}", self.name))
    }

    fn content(&self, now: Time, notice: Notice) -> Bytes {
        format!("{now} {:016x} {}", self.id, serde_json::json!(notice)).into()
    }

    /// The date and the notice of the latest renewal, or `None` once the lease is released.
    pub async fn read(&self) -> Result<Option<(Time, Notice)>> {
        let content = self.bucket.timed(self.bucket.objects.get(&self.key(self.number))).await?;
        Ok(content.map(|content| {
            let mut fields = str::from_utf8(&content).unwrap_or_default().split(' ');
            let written = fields.next().and_then(Time::parse).unwrap_or_default();
            let notice = fields.nth(1).and_then(|json| serde_json::from_str(json).ok());
            (written, notice.unwrap_or_default())
        }))
    }

    pub async fn write(&self, now: Time, notice: Notice) -> Result<()> {
        let key = self.key(self.number);
        self.bucket.timed(self.bucket.objects.put(&key, self.content(now, notice))).await
    }

    /// Removes this lease, and the ones that were taken over before it.
    pub async fn release(self) -> Result<()> {
        let bucket = &self.bucket;
        for key in (0..=self.number).rev().map(|number| self.key(number)) {
            // GCS refuses a delete that comes too soon after a renewal.
            if bucket.timed(bucket.objects.delete(&key)).await.is_err() && bucket.is_reachable() {
                bucket.clock.pause(Duration::from_secs(1)).await;
                bucket.timed(bucket.objects.delete(&key)).await?;
            }
        }
        Ok(())
    }
}

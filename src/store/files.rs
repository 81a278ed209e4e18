//! Reading and writing content-addressed files.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};

use super::bucket::Bucket;
use super::disk::Opened;
use super::objects::Chunks;
use super::{Key, Store, StoredObject};
use crate::base::{Error, Result, blocking};
use crate::verify::{Digest, Hasher, Verified};

const MAX_UNCOUNTED: usize = 2000;
const MAX_DAMAGED: usize = 2000;
/// After this long without a byte, a retry or upstream serves a client better.
const READ_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(10);

pub enum FileCondition {
    Intact,
    Missing,
    Damaged(String),
}

/// Uploads a file unless the bucket has it intact. Concurrent calls for one file share one upload.
pub(super) async fn upload(bucket: &Arc<Bucket>, file: &Verified) -> Result<()> {
    let (own, digest, file) = (Arc::clone(bucket), file.digest(), file.clone());
    let work = async move {
        let key = Key::file(digest);
        let is_damaged = own.damaged.lock().contains(&digest);
        if !is_damaged && own.objects.size(&key).await? == Some(file.size()) {
            return Ok(());
        }
        let _permit = own.upload_permits.acquire().await;
        own.objects.upload(&key, &file).await?;
        if own.damaged.lock().remove(&digest) {
            return Ok(());
        }
        let mut uncounted = own.uncounted.lock();
        own.metrics.store_size.add(file.size().cast_signed());
        if uncounted.len() < MAX_UNCOUNTED {
            uncounted.push(StoredObject { key, size: file.size(), modified: own.clock.now() });
        }
        Ok(())
    };
    bucket.uploads.join(digest.to_string(), work).await
}

impl Store {
    /// Opens a file on the disk, for a client. A damaged one is removed and counts as missing.
    pub async fn open_file(&self, digest: Digest, size: u64) -> Result<Option<Verified>> {
        match self.disk.open(digest, size, Some(self.clock.now())).await? {
            Opened::Intact(file) => {
                self.note_use(digest);
                Ok(Some(file))
            }
            Opened::Missing => Ok(None),
            Opened::Damaged(why) => {
                self.note_failure(&Error::store(format!(
                    "the stored file {digest} is damaged and will be fetched again: {why}"
                )));
                self.disk.objects.delete(&Key::file(digest)).await.ok();
                Ok(None)
            }
        }
    }

    /// Records a use of a file on the disk without reading it. Returns whether it is there.
    pub(super) async fn touch_file(&self, digest: Digest, size: u64) -> bool {
        let is_there = self.disk.touch(digest, size, self.clock.now()).await;
        if is_there {
            self.note_use(digest);
        }
        is_there
    }

    /// Whether a file of this size is there. Its digest is checked when it is read.
    pub async fn has_file(&self, digest: Digest, size: u64) -> Result<bool> {
        Ok(self.file_size(digest, size).await? == Some(size))
    }

    /// The size of the stored file, on the disk or in the bucket. If the two copies differ, one
    /// that has the `expected` size is preferred.
    pub async fn file_size(&self, digest: Digest, expected: u64) -> Result<Option<u64>> {
        let key = Key::file(digest);
        let on_disk = self.disk.objects.size(&key).await?;
        let Some(bucket) = self.bucket.as_ref().filter(|_| on_disk != Some(expected)) else {
            return Ok(on_disk);
        };
        match bucket.read(&key, Box::pin(bucket.objects.size(&key))).await {
            Ok(size) => Ok(size.flatten().or(on_disk)),
            Err(error) => self.unless_command(error).map(|_| on_disk),
        }
    }

    /// Whether all these files are gone from a bucket that is still the same store.
    pub async fn were_deleted(&self, digests: &[Digest]) -> Result<bool> {
        let Some(bucket) = &self.bucket else { return Ok(false) };
        for key in digests.iter().copied().map(Key::file) {
            // The 404 of a single object would not show whether the bucket itself has answered.
            let listed = bucket.timed(bucket.objects.list(&key.parent())).await?;
            if listed.iter().any(|object| object.key == key) {
                return bucket.is_same_store().await.map(|_| false);
            }
        }
        Ok(bucket.is_same_store().await? && !digests.is_empty())
    }

    /// Whether release 0.2.0 may have purged or replaced a pin that has these files. It records
    /// neither, so the only sign of a purge is that the files have gone too. A backup that has been
    /// restored looks the same, which is why this holds only during a rollout.
    pub async fn may_be_old_purge(&self, files: &[Digest], is_replaced: bool) -> Result<bool> {
        let Some(bucket) = &self.bucket else { return Ok(false) };
        Ok(bucket.is_same_store().await?
            && bucket.identity.is_in_rollout()
            && (is_replaced || self.were_deleted(files).await?))
    }

    /// Has the bucket's copy overwritten by the next intact one. It is not deleted, because the
    /// damage may have happened on the way, or another replica may just have repaired it.
    pub fn note_damaged(&self, digest: Digest) {
        if let Some(mut damaged) = self.bucket.as_ref().map(|bucket| bucket.damaged.lock()) {
            if damaged.len() >= MAX_DAMAGED {
                damaged.clear();
            }
            damaged.insert(digest);
        }
    }

    /// The bucket's copy, unverified. `None` if it has none, or is down.
    pub async fn stream_from_bucket(&self, digest: Digest, size: u64) -> Result<Option<Chunks>> {
        let Some(bucket) = self.bucket.clone() else { return Ok(None) };
        let key = Key::file(digest);
        let found = bucket.read(&key, Box::pin(bucket.objects.stream(&key))).await?.flatten();
        let whole = found.filter(|(actual_size, _)| *actual_size == size);
        let clock = self.clock.clone();
        let next = move |mut body: Chunks| {
            let clock = clock.clone();
            async move {
                let silent = || {
                    Error::store(format!("the bucket sent nothing of a file for {READ_TIMEOUT:?}"))
                        .transient()
                };
                let chunk =
                    clock.within(READ_TIMEOUT, body.try_next()).await.ok_or_else(silent)??;
                Ok(chunk.map(|chunk| (chunk, body)))
            }
        };
        let body = whole.map(|(_, body)| futures_util::stream::try_unfold(body, next));
        Ok(body.map(|body| body.inspect_err(move |_| bucket.start_probe()).boxed()))
    }

    /// Keeps a verified file on the disk.
    pub async fn put_on_disk(&self, file: &Verified) -> Result<()> {
        if self.open_file(file.digest(), file.size()).await?.is_none() {
            self.disk.put(file, self.clock.now()).await?;
            self.note_use(file.digest());
            self.tier_size.fetch_add(file.size(), Ordering::Relaxed);
        }
        Ok(())
    }

    /// Keeps a verified file in the bucket, or on the disk if there is no bucket.
    pub async fn put_file(&self, file: &Verified) -> Result<()> {
        match &self.bucket {
            Some(bucket) => upload(bucket, file).await,
            None => self.put_on_disk(file).await,
        }
    }

    /// A stored file's bytes, unverified, and without counting that as a use.
    pub async fn stream_file(&self, digest: Digest) -> Result<Option<Chunks>> {
        Ok(self.primary().stream(&Key::file(digest)).await?.map(|(_, body)| body))
    }

    /// Hashes the primary's copy, without counting that as a use.
    pub async fn inspect_file(&self, digest: Digest, size: u64) -> Result<FileCondition> {
        let Some(bucket) = &self.bucket else {
            return Ok(match self.disk.open(digest, size, None).await? {
                Opened::Intact(_) => FileCondition::Intact,
                Opened::Missing => FileCondition::Missing,
                Opened::Damaged(why) => FileCondition::Damaged(why),
            });
        };
        let Some((_, body)) = bucket.objects.stream(&Key::file(digest)).await? else {
            return Ok(FileCondition::Missing);
        };
        let hash = |mut hasher: Hasher, chunk: Bytes| {
            blocking(move || {
                hasher.update(&chunk);
                Ok(hasher)
            })
        };
        Ok(match body.try_fold(Hasher::default(), hash).await?.finish() {
            actual if actual == digest => FileCondition::Intact,
            actual => FileCondition::Damaged(format!("expected SHA-256 {digest}, found {actual}")),
        })
    }
}

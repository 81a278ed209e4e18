//! Reading and writing records across the disk and the bucket.

use std::sync::Arc;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Key, Store, record};
use crate::base::error::Result;
use crate::verify::{Digest, Verified};

/// Marks a record that only the local tier has so far, and says how to send it.
#[derive(Default, Serialize, Deserialize)]
struct Unsent {
    file: Option<(Digest, u64)>,
    replaces: bool,
}

const CHANGED: &str = "changed.json";

impl Store {
    /// Reads a record that replicas must agree on: the bucket's word counts while it has one.
    pub async fn read<T: DeserializeOwned>(&self, key: &Key) -> Result<Option<T>> {
        let mut bytes = self.disk.objects.get(key).await?;
        if let Some(bucket) = &self.bucket
            && self.disk.objects.size(&key.unsent()).await?.is_none()
            && let Some(shared) = bucket.quickly(bucket.objects.get(key)).await?
            && shared != bytes
        {
            self.copy_to_tier(key, shared.as_ref()).await;
            bytes = shared;
        }
        let opened = bytes.map(|bytes| record::open(key, &bytes)).transpose();
        opened.inspect_err(|_| self.metrics.store_errors.inc())
    }

    /// The tier is a convenience, so a failure to write to it is only counted.
    async fn copy_to_tier(&self, key: &Key, bytes: Option<&Bytes>) {
        let copied = match bytes {
            Some(bytes) => self.disk.objects.put(key, bytes.clone()).await,
            None => self.disk.objects.delete(key).await,
        };
        copied.unwrap_or_else(|error| self.note_failure(&error));
    }

    pub fn note_failure(&self, error: &crate::base::error::Error) {
        self.metrics.store_errors.inc();
        tracing::error!(%error, "the store failed");
    }

    /// Reads a record of which any copy will do, nearest first.
    pub async fn read_nearest(&self, key: &Key) -> Result<Option<Bytes>> {
        let local = self.disk.objects.get(key).await?;
        if local.is_some() || self.bucket.is_none() {
            return Ok(local);
        }
        let shared = self.read_shared(key).await?;
        if shared.is_some() {
            self.copy_to_tier(key, shared.as_ref()).await;
        }
        Ok(shared)
    }

    /// Reads the copy that other replicas write.
    pub async fn read_shared(&self, key: &Key) -> Result<Option<Bytes>> {
        match &self.bucket {
            Some(bucket) => Ok(bucket.quickly(bucket.objects.get(key)).await?.flatten()),
            None => self.disk.objects.get(key).await,
        }
    }

    /// Overwrites a sealed record. The last writer wins.
    pub async fn write(&self, key: &Key, sealed: Bytes) -> Result<()> {
        let local = self.disk.objects.put(key, sealed.clone()).await;
        if let Some(bucket) = &self.bucket {
            bucket.quickly(bucket.objects.put(key, sealed)).await?;
        }
        local
    }

    /// Stores `content`, then the record that names it. Returns the record that is in force:
    /// unless `replace` is set, an earlier one stays.
    pub async fn commit<T: Serialize + DeserializeOwned>(
        self: &Arc<Self>,
        key: &Key,
        value: &T,
        content: Option<&Verified>,
        replace: bool,
    ) -> Result<T> {
        let mut sealed = record::seal(value)?;
        if let Some(content) = content {
            self.put_on_disk(content).await?;
        }
        if self.bucket.is_some() {
            // Changing a record that the bucket has never had gives no right to replace its own.
            let earlier = self
                .disk
                .objects
                .get(&key.unsent())
                .await?
                .and_then(|note| record::open::<Unsent>(key, &note).ok());
            let file = content
                .map(|content| (content.digest(), content.size()))
                .or(earlier.as_ref().and_then(|note| note.file));
            let note =
                Unsent { file, replaces: replace && earlier.is_none_or(|note| note.replaces) };
            self.disk.objects.put(&key.unsent(), record::seal(&note)?).await?;
        }
        if replace {
            self.disk.objects.put(key, sealed.clone()).await?;
        } else {
            sealed = self.disk.objects.create(key, sealed).await?;
        }
        let agreed = self.send(key, content.cloned()).await?;
        // Only now, so that eviction cannot take the file before the bucket has it.
        self.check_caps();
        record::open(key, &agreed.unwrap_or(sealed))
    }

    /// Sends a record and its file to the bucket, if they were written while it was down.
    /// If so, returns the record that is in force there.
    pub async fn catch_up<T: DeserializeOwned>(self: &Arc<Self>, key: &Key) -> Option<T> {
        let agreed =
            self.send(key, None).await.inspect_err(|error| self.note_failure(error)).ok()??;
        record::open(key, &agreed).ok()
    }

    /// Returns the bucket's record once there is one.
    async fn send(self: &Arc<Self>, key: &Key, content: Option<Verified>) -> Result<Option<Bytes>> {
        let Some(bucket) = self.bucket.clone().filter(|bucket| bucket.is_up()) else {
            return Ok(None);
        };
        // A commit must not take its answer from a catch-up that began before its mark was written.
        let flight = format!("{key} {}", content.is_some());
        let (store, key) = (Arc::clone(self), key.clone());
        let work = async move {
            let disk = &store.disk.objects;
            let Some(note) = disk.get(&key.unsent()).await? else { return Ok(None) };
            let note: Unsent = record::open(&key, &note).unwrap_or_default();
            let Some(ours) = disk.get(&key).await? else { return Ok(None) };
            let content = match (content, note.file) {
                (None, Some((digest, size))) => store.open_file(digest, size).await?,
                (content, _) => content,
            };
            let sent = bucket.attempt(async {
                if let Some(content) = &content {
                    super::files::upload(&bucket, content).await?;
                }
                match note.replaces {
                    true => bucket.objects.put(&key, ours.clone()).await.map(|()| ours.clone()),
                    false => bucket.objects.create(&key, ours.clone()).await,
                }
            });
            let Some(agreed) = sent.await? else { return Ok(None) };
            if agreed != ours {
                disk.put(&key, agreed.clone()).await?;
            }
            disk.delete(&key.unsent()).await?;
            Ok(Some(agreed))
        };
        self.sends.join(flight, work).await
    }

    /// The keys in a folder: the bucket's and those not sent yet, or the disk's while it is down.
    pub async fn keys(&self, folder: &Key) -> Result<Vec<Key>> {
        let keys = |objects: Vec<super::Object>| objects.into_iter().map(|object| object.key);
        if let Some(bucket) = &self.bucket
            && let Some(shared) = bucket.quickly(bucket.objects.list(folder)).await?
        {
            let waiting = keys(self.disk.objects.list(&folder.unsent()).await?);
            let waiting =
                waiting.filter_map(|mark| Some(Key::raw(mark.as_str().strip_prefix("unsent/")?)));
            let all: std::collections::BTreeSet<Key> = keys(shared).chain(waiting).collect();
            return Ok(all.into_iter().collect());
        }
        Ok(keys(self.disk.objects.list(folder).await?).collect())
    }

    /// Makes sure that an empty object stands at `key`. Returns whether it is new.
    pub async fn mark(&self, key: &Key) -> Result<bool> {
        match self.primary().size(key).await? {
            Some(_) => Ok(false),
            None => self.primary().put(key, Bytes::new()).await.map(|()| true),
        }
    }

    /// Tells servers on the same disk to forget what they remember of the store.
    pub async fn announce_change(&self) -> Result<()> {
        self.disk
            .objects
            .put(&Key::raw(CHANGED), record::seal(&fastrand::u64(..).to_string())?)
            .await
    }

    /// Differs after each [`Store::announce_change`].
    pub async fn last_change(&self) -> Option<Bytes> {
        self.disk.objects.get(&Key::raw(CHANGED)).await.ok().flatten()
    }
}

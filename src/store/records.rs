//! Reading and writing records across the disk and the bucket.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Key, Store, StoreMode, record};
use crate::base::{Code, Error, Result};
use crate::verify::Verified;

impl Store {
    /// Reads a record that replicas must agree on, still in its envelope. The bucket's copy wins,
    /// unless the tier has a newer copy that is waiting to be sent. An unsent new pin still loses
    /// to a pin that another replica has put in the bucket first.
    ///
    /// While the bucket is down, the tier's copy is all there is. But a missing copy is an error if
    /// `on_outage` says so, or if only this key fails, since the record may well exist.
    pub async fn read_agreed(&self, key: &Key) -> Result<Option<Bytes>> {
        let local = self.disk.objects.get(key).await?;
        let Some(bucket) = &self.bucket else { return Ok(local) };
        if let Some(note) = self.unsent_note(key).await? {
            if key.is_pin() && !note.replaces {
                return Ok(self.read_shared(key).await.ok().flatten().or(local));
            }
            return Ok(local);
        }
        match bucket.read(key, Box::pin(bucket.objects.get(key))).await {
            Ok(Some(shared)) if shared != local => {
                self.copy_to_tier(key, shared.as_ref()).await;
                Ok(shared)
            }
            Ok(None) if local.is_none() && bucket.fits(key) => {
                self.refusal_in_outage().map_or(Ok(None), Err)
            }
            Err(error) if local.is_none() => {
                self.note_failure(&error);
                Err(self.as_refusal(error))
            }
            shared => self.or_without_bucket(shared).map(|_| local),
        }
    }

    /// The error for a record that only the unreachable bucket could have, if `on_outage` refuses.
    fn refusal_in_outage(&self) -> Option<Error> {
        let message = "the bucket cannot be reached, and `store.on_outage` is `refuse`";
        self.settings.refuses_in_outage.then(|| Error::new(Code::StoreUnavailable, message))
    }

    fn as_refusal(&self, mut error: Error) -> Error {
        if self.settings.refuses_in_outage {
            error.code = Code::StoreUnavailable;
        }
        error
    }

    /// Opens a record, and counts a damaged one.
    pub fn open_record<T: DeserializeOwned>(&self, key: &Key, sealed: &[u8]) -> Result<T> {
        record::open(key, sealed).inspect_err(|_| self.metrics.store_errors.inc())
    }

    pub async fn read<T: DeserializeOwned>(&self, key: &Key) -> Result<Option<T>> {
        self.read_agreed(key).await?.map(|sealed| self.open_record(key, &sealed)).transpose()
    }

    /// Turns a failed read of the bucket into `None` for a server, which can go on without it. A
    /// command gets the error.
    pub(super) fn or_without_bucket<T>(&self, read: Result<Option<T>>) -> Result<Option<T>> {
        match read {
            Err(error) if self.is_server_with_bucket() => {
                self.note_failure(&error);
                Ok(None)
            }
            read => read,
        }
    }

    fn is_server_with_bucket(&self) -> bool {
        self.bucket.as_ref().is_some_and(|bucket| bucket.mode == StoreMode::Server)
    }

    /// The tier is a convenience, so a failure to write to it is only counted.
    async fn copy_to_tier(&self, key: &Key, bytes: Option<&Bytes>) {
        let copied = match bytes {
            Some(bytes) => self.disk.objects.put(key, bytes.clone()).await,
            None => self.disk.objects.delete(key).await,
        };
        copied.unwrap_or_else(|error| self.note_failure(&error));
    }

    pub fn note_failure(&self, error: &Error) {
        self.metrics.store_errors.inc();
        tracing::error!(%error, "the store failed");
    }

    /// Reads a record for which any copy will do: the disk's if there is one, else the bucket's.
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
        let Some(bucket) = &self.bucket else { return self.disk.objects.get(key).await };
        Ok(bucket.read(key, Box::pin(bucket.objects.get(key))).await?.flatten())
    }

    /// Overwrites a sealed record that can be made again if it is lost. The last writer wins.
    pub async fn write(&self, key: &Key, sealed: Bytes) -> Result<()> {
        let local = self.write_locally(key, sealed.clone()).await;
        if let Some(bucket) = self.bucket.clone() {
            let (key, name, can_wait) = (key.clone(), key.to_string(), !bucket.last_write_failed());
            let write = async move {
                let put = Box::pin(bucket.timed(bucket.objects.put(&key, sealed)));
                bucket.write(&key, put).await.map(drop)
            };
            if can_wait || !self.is_server_with_bucket() {
                write.await?;
            } else {
                self.background_writes.start(name, write);
            }
        }
        local
    }

    /// Like [`Store::write`], but only to the disk, so that the bucket's copy is not replaced.
    pub async fn write_locally(&self, key: &Key, sealed: Bytes) -> Result<()> {
        self.disk.objects.put(key, sealed).await
    }

    /// Stores `file`, then the record that names it. Returns the record that is in force:
    /// unless `replace` is set, an earlier one stays.
    pub async fn commit<T: Serialize + DeserializeOwned>(
        self: &Arc<Self>,
        key: &Key,
        value: &T,
        file: Option<&Verified>,
        replace: bool,
    ) -> Result<T> {
        let mut sealed = record::seal(value)?;
        if let Some(file) = file {
            self.put_on_disk(file).await?;
        }
        if self.bucket.is_some() {
            self.note_unsent(key, file, replace).await?;
        }
        if replace {
            self.disk.objects.put(key, sealed.clone()).await?;
        } else {
            sealed = self.disk.objects.create(key, sealed).await?;
        }
        let agreed = self.send(key, file.cloned()).await?;
        // Eviction is prompted only after the send, so that it does not remove the file from the
        // disk before the bucket has it.
        self.check_caps();
        record::open(key, &agreed.unwrap_or(sealed))
    }

    /// The keys in a folder, including unsent records. While the bucket is down, the tier is
    /// listed.
    pub async fn keys(&self, folder: &Key) -> Result<Vec<Key>> {
        match self.shared_keys(folder).await? {
            Some(keys) => Ok(keys),
            None => self.local_keys(folder).await,
        }
    }

    async fn shared_keys(&self, folder: &Key) -> Result<Option<Vec<Key>>> {
        let Some(bucket) = &self.bucket else { return Ok(None) };
        let listed = bucket.read(folder, Box::pin(bucket.objects.list(folder))).await?;
        let Some(listed) = listed else { return Ok(None) };
        let mut all: BTreeSet<Key> = listed.into_iter().map(|object| object.key).collect();
        all.extend(self.unsent_keys(folder.unsent()).await?);
        Ok(Some(all.into_iter().collect()))
    }

    /// Like [`Store::keys`], but if the bucket fails to list this folder, a server gets the tier's
    /// keys, and the error that makes them incomplete.
    pub async fn available_keys(&self, folder: &Key) -> Result<(Vec<Key>, Option<Error>)> {
        let listing_error = match self.shared_keys(folder).await {
            Ok(Some(keys)) => return Ok((keys, None)),
            Ok(None) if self.bucket.as_ref().is_some_and(|bucket| bucket.fits(folder)) => {
                self.refusal_in_outage()
            }
            Ok(None) => None,
            Err(error) if self.is_server_with_bucket() => {
                self.note_failure(&error);
                Some(self.as_refusal(error))
            }
            Err(error) => return Err(error),
        };
        Ok((self.local_keys(folder).await?, listing_error))
    }

    async fn local_keys(&self, folder: &Key) -> Result<Vec<Key>> {
        Ok(self.disk.objects.list(folder).await?.into_iter().map(|object| object.key).collect())
    }

    /// Removes the tier's copies of the records in `folder` that are not among `current`. Other
    /// replicas have deleted these records, and the copies would come back into force during an
    /// outage.
    pub async fn trim_copies(&self, folder: &Key, current: &[Key]) -> Result<()> {
        if self.has_bucket() && self.is_reachable() {
            for key in self.local_keys(folder).await?.iter().filter(|key| !current.contains(key)) {
                // This brings the copy in line with the bucket, unless it is waiting to be sent.
                self.read_agreed(key).await?;
            }
        }
        Ok(())
    }

    /// Creates an empty object at `key` unless there is one. Returns whether the object is new.
    pub async fn put_marker(&self, key: &Key) -> Result<bool> {
        match self.primary().size(key).await? {
            Some(_) => Ok(false),
            None => self.primary().put(key, Bytes::new()).await.map(|()| true),
        }
    }
}

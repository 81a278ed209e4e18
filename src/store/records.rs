//! Reading and writing records across the disk and the bucket.

use std::collections::BTreeSet;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::copies::{MAX_WRITE_ATTEMPTS, Shared, UnsentNote, contended};
use super::{Key, Store, StoreMode, record};
use crate::base::{Code, Error, Result};

impl Store {
    /// Reads a record of which any one will do, as long as all replicas have the same. The bucket's
    /// copy wins, unless it is garbled or the tier has one that is waiting to be sent.
    ///
    /// While the bucket is down, the tier's copy is all there is. But a missing copy is an error if
    /// `on_outage` says so, or if only this key fails, since the record may well exist.
    pub async fn read<T: DeserializeOwned>(&self, key: &Key) -> Result<Option<T>> {
        let copies = self.copies(key).await?;
        let (sealed, note) = match (&copies.shared, copies.local.clone()) {
            (Shared::Unknown(Some(error)), None) => return Err(error.clone()),
            (Shared::Read(Some(shared)), local) if copies.note.is_none() || local.is_none() => {
                match local
                    .filter(|local| record::is_intact(local) && !record::is_intact(&shared.bytes))
                {
                    Some(local) => {
                        (Some(local), Some(UnsentNote { replaces: true, ..UnsentNote::default() }))
                    }
                    None => (Some(shared.bytes.clone()), None),
                }
            }
            (Shared::Read(None), Some(_))
                if copies.note.is_none() && self.is_same_store().await.unwrap_or(false) =>
            {
                (None, None)
            }
            (_, local) => (local, copies.note.clone()),
        };
        self.update_tier(key, &copies, sealed.clone(), note).await;
        sealed.map(|sealed| self.open_record(key, &sealed)).transpose()
    }

    pub(super) async fn is_same_store(&self) -> Result<bool> {
        match &self.bucket {
            Some(bucket) => bucket.is_same_store().await,
            None => Ok(true),
        }
    }

    /// The error for a record that only the unreachable bucket could have, if `on_outage` refuses.
    pub(super) fn refusal_in_outage(&self) -> Option<Error> {
        let message = "the bucket cannot be reached, and `store.on_outage` is `refuse`";
        self.settings.refuses_in_outage.then(|| Error::new(Code::StoreUnavailable, message))
    }

    /// Fails a command with `error`. A server logs it, and gets it back as the refusal for whatever
    /// cannot do without the bucket.
    pub(super) fn unless_command(&self, mut error: Error) -> Result<Error> {
        if !self.is_server_with_bucket() {
            return Err(error);
        }
        self.note_failure(&error);
        if self.settings.refuses_in_outage {
            error.code = Code::StoreUnavailable;
        }
        Ok(error)
    }

    /// Opens a record, and counts a damaged one.
    pub fn open_record<T: DeserializeOwned>(&self, key: &Key, sealed: &[u8]) -> Result<T> {
        record::open(key, sealed).inspect_err(|_| self.metrics.store_errors.inc())
    }

    fn is_server_with_bucket(&self) -> bool {
        self.bucket.as_ref().is_some_and(|bucket| bucket.mode == StoreMode::Server)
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
        if let Some(shared) = shared.clone() {
            // The tier is a cache, so a failure to write to it is only counted.
            self.write_locally(key, shared).await.unwrap_or_else(|error| self.note_failure(&error));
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

    /// Stores a record, and returns the one in force: unless `replace` is set, an earlier one stays.
    pub async fn commit<T: Serialize + DeserializeOwned>(
        &self,
        key: &Key,
        value: &T,
        replace: bool,
    ) -> Result<T> {
        record::open(key, &self.commit_sealed(key, record::seal(value)?, replace).await?)
    }

    pub async fn commit_sealed(&self, key: &Key, sealed: Bytes, replace: bool) -> Result<Bytes> {
        let sealed = self.commit_later(key, sealed, replace).await?;
        Ok(self.send(key).await?.unwrap_or(sealed))
    }

    /// Like [`Store::commit_sealed`], but leaves the bucket to [`Store::send_unsent`].
    pub(super) async fn commit_later(
        &self,
        key: &Key,
        sealed: Bytes,
        replace: bool,
    ) -> Result<Bytes> {
        for _ in 0..MAX_WRITE_ATTEMPTS {
            let copies = self.local_copies(key).await?;
            let sealed =
                copies.local.clone().filter(|_| !replace).unwrap_or_else(|| sealed.clone());
            let note = UnsentNote { replaces: replace, ..UnsentNote::default() };
            if self.swap_local(key, &copies, Some(sealed.clone()), Some(note)).await? {
                return Ok(sealed);
            }
        }
        Err(contended(key))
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
            Err(error) => Some(self.unless_command(error)?),
        };
        Ok((self.local_keys(folder).await?, listing_error))
    }

    /// The keys in a folder on this disk, in order.
    pub async fn local_keys(&self, folder: &Key) -> Result<Vec<Key>> {
        let mut keys: Vec<Key> =
            self.disk.objects.list(folder).await?.into_iter().map(|it| it.key).collect();
        keys.sort();
        Ok(keys)
    }

    /// Creates an empty object at `key` unless there is one. Returns whether the object is new.
    pub async fn put_marker(&self, key: &Key) -> Result<bool> {
        match self.primary().size(key).await? {
            Some(_) => Ok(false),
            None => self.primary().put(key, Bytes::new()).await.map(|()| true),
        }
    }
}

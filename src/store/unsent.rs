//! Records that are in the tier and not yet in the bucket. Each has a note under `unsent/`, which
//! is removed once the bucket has the record.

use std::collections::HashSet;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;

use super::copies::UnsentNote;
use super::{Key, Store, files};
use crate::base::Result;
use crate::verify::{Digest, Verified};

/// The folders of the records that cannot be fetched from upstream again.
const LASTING_AREAS: [&str; 7] =
    ["alarms", "irreplaceable", "keys", "pins", "purges", "refs", "served"];

impl Store {
    /// Counts the unsent records, and makes the next [`Store::send_unsent`] go through them.
    pub async fn unsent_count(&self) -> usize {
        if !self.has_bucket() {
            return 0;
        }
        self.has_unsent.store(true, SeqCst);
        self.unsent_keys(Key::raw("unsent")).await.map_or(0, |keys| keys.len())
    }

    /// The keys of the records that have a note in `notes`, in order.
    pub(super) async fn unsent_keys(&self, notes: Key) -> Result<Vec<Key>> {
        let notes = self.local_keys(&notes).await?;
        let keys = notes.iter().filter_map(|note| note.as_str().strip_prefix("unsent/"));
        Ok(keys.map(Key::raw).collect())
    }

    /// The files that are waiting to be sent with their records.
    pub(super) async fn unsent_files(&self) -> Result<HashSet<Digest>> {
        let mut files = HashSet::new();
        for key in self.unsent_keys(Key::raw("unsent")).await? {
            files.extend(self.unsent_note(&key).await?.and_then(|note| Some(note.file?.0)));
        }
        Ok(files)
    }

    /// Whether a record that has been committed has reached the primary.
    pub async fn is_sent(&self, key: &Key) -> bool {
        self.unsent_note(key).await.is_ok_and(|note| note.is_none())
    }

    /// Calls `send` for every unsent record. A record that stays unsent is kept for the next call.
    pub async fn send_unsent<Sending: Future<Output = Result<()>>>(
        &self,
        send: impl Fn(Key) -> Sending,
    ) -> Result<()> {
        let Some(bucket) = self.bucket.as_ref().filter(|it| it.is_reachable()) else {
            return Ok(());
        };
        if let Some(marker) = bucket.identity.replacement() {
            self.note_all_as_lost().await?;
            bucket.identity.accept(marker).await;
        }
        if !self.has_unsent.swap(false, SeqCst) {
            return Ok(());
        }
        let waiting = self.unsent_keys(Key::raw("unsent")).await;
        for key in waiting.inspect_err(|_| self.has_unsent.store(true, SeqCst))? {
            send(key.clone()).await.unwrap_or_else(|error| self.note_failure(&error));
            self.has_unsent.fetch_or(!self.is_sent(&key).await, SeqCst);
        }
        Ok(())
    }

    /// Offers everything in the tier to a bucket that is no longer the same store.
    async fn note_all_as_lost(&self) -> Result<()> {
        for area in LASTING_AREAS {
            for key in self.local_keys(&Key::raw(area)).await? {
                let copies = self.local_copies(&key).await?;
                if copies.note.as_ref().is_none_or(|note| note.replaces) {
                    let note =
                        UnsentNote { is_lost: true, ..copies.note.clone().unwrap_or_default() };
                    self.swap_local(&key, &copies, copies.local.clone(), Some(note)).await?;
                }
            }
        }
        Ok(())
    }

    /// Uploads the file that the record at `key` names, if the bucket lacks it. Returns false if
    /// the bucket did not take it.
    pub async fn send_file(&self, key: &Key, file: &Verified) -> Result<bool> {
        let Some(bucket) = &self.bucket else { return Ok(true) };
        Ok(bucket.write(key, Box::pin(files::upload(bucket, file))).await?.is_some())
    }

    /// Sends the record at `key`, if it is waiting for that. Returns the record that the bucket
    /// then holds, or `None` if nothing was sent.
    ///
    /// This is for records of which any one will do. Pins, purges and lists of refs are merged.
    pub async fn send(&self, key: &Key) -> Result<Option<Bytes>> {
        let copies = self.local_copies(key).await?;
        let Some((bucket, note)) = self.bucket.as_ref().zip(copies.note.as_ref()) else {
            return Ok(None);
        };
        let Some(ours) = copies.local.clone() else {
            return self.swap_local(key, &copies, None, None).await.map(|_| None);
        };
        let send = Box::pin(async {
            if note.replaces {
                bucket.objects.put(key, ours.clone()).await.map(|()| ours)
            } else {
                bucket.objects.create(key, ours).await
            }
        });
        let Some(agreed) = bucket.write(key, send).await? else { return Ok(None) };
        self.swap_local(key, &copies, Some(agreed.clone()), None).await?;
        Ok(Some(agreed))
    }
}

//! Records that are in the tier and not yet in the bucket. Each has a note under `unsent/`, which
//! is written before the record and removed once the bucket has the record.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Key, Store, files, record};
use crate::base::Result;
use crate::verify::{Digest, Verified};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct UnsentNote {
    /// The file that has to be in the bucket before the record is.
    file: Option<(Digest, u64)>,
    /// The record overwrites the bucket's. Otherwise it is sent only if the bucket has none.
    pub replaces: bool,
}

/// A record that this replica sent too late. Another replica had already put a different record in
/// the bucket, and the bucket's record stays in force.
pub struct WriteConflict {
    pub key: Key,
    pub ours: Bytes,
    pub theirs: Bytes,
}

impl Store {
    pub(super) async fn note_unsent(
        &self,
        key: &Key,
        file: Option<&Verified>,
        replaces: bool,
    ) -> Result<()> {
        let earlier = self.disk.objects.get(&key.unsent()).await?;
        let earlier = earlier.and_then(|note| record::open::<UnsentNote>(key, &note).ok());
        let file = file.map(|file| (file.digest(), file.size()));
        let note = UnsentNote {
            file: file.or(earlier.as_ref().and_then(|note| note.file)),
            // If the record is still waiting to be created in the bucket, a later change must not
            // turn that into an overwrite: another replica may have created it meanwhile.
            replaces: replaces && earlier.is_none_or(|note| note.replaces),
        };
        self.disk.objects.put(&key.unsent(), record::seal(&note)?).await
    }

    /// The record's note, if the record is waiting to be sent. A damaged note overwrites nothing.
    pub(super) async fn unsent_note(&self, key: &Key) -> Result<Option<UnsentNote>> {
        let sealed = self.disk.objects.get(&key.unsent()).await?;
        Ok(sealed.map(|sealed| record::open(key, &sealed).unwrap_or_default()))
    }

    /// Counts the unsent records, and makes the next [`Store::send_unsent`] go through them.
    pub async fn unsent_count(&self) -> usize {
        if !self.has_bucket() {
            return 0;
        }
        self.has_unsent.store(true, SeqCst);
        self.unsent_keys(Key::raw("unsent")).await.map_or(0, |keys| keys.len())
    }

    /// The keys of the records that have a note in `notes`.
    pub(super) async fn unsent_keys(&self, notes: Key) -> Result<Vec<Key>> {
        let notes = self.disk.objects.list(&notes).await?;
        let keys = notes.iter().filter_map(|note| note.key.as_str().strip_prefix("unsent/"));
        Ok(keys.map(Key::raw).collect())
    }

    /// Whether a record that has been committed has reached the primary.
    pub async fn is_sent(&self, key: &Key) -> bool {
        !self.has_bucket()
            || self.disk.objects.size(&key.unsent()).await.is_ok_and(|note| note.is_none())
    }

    /// Sends every unsent record to the bucket. A record that fails is kept for the next call.
    pub async fn send_unsent(self: &Arc<Self>) -> Result<Vec<WriteConflict>> {
        let mut conflicts = Vec::new();
        if !self.has_bucket() || !self.is_reachable() || !self.has_unsent.swap(false, SeqCst) {
            return Ok(conflicts);
        }
        let waiting = self.unsent_keys(Key::raw("unsent")).await;
        for key in waiting.inspect_err(|_| self.has_unsent.store(true, SeqCst))? {
            conflicts.extend(self.flush_record(&key).await);
        }
        Ok(conflicts)
    }

    /// Sends one record and its file to the bucket, if they are waiting for that.
    pub async fn flush_record(self: &Arc<Self>, key: &Key) -> Option<WriteConflict> {
        let ours = self.disk.objects.get(key).await.ok()??;
        let sent = self.send(key, None).await.inspect_err(|error| {
            self.has_unsent.store(true, SeqCst);
            self.note_failure(error);
        });
        let theirs = sent.ok()?.filter(|agreed| *agreed != ours)?;
        Some(WriteConflict { key: key.clone(), ours, theirs })
    }

    /// Sends the record at `key` and its file to the bucket, if a note says that they are waiting.
    /// Returns the record that the bucket then holds, or `None` if nothing was sent.
    pub(super) async fn send(
        self: &Arc<Self>,
        key: &Key,
        file: Option<Verified>,
    ) -> Result<Option<Bytes>> {
        let Some(bucket) = self.bucket.clone() else { return Ok(None) };
        // A commit, which passes a file, gets a different flight from `flush_record`. A flush that
        // began before the commit wrote its note would report nothing to send.
        let flight = format!("{key} {}", file.is_some());
        let (store, key) = (Arc::clone(self), key.clone());
        let work = async move {
            let disk = &store.disk.objects;
            let Some(note) = store.unsent_note(&key).await? else { return Ok(None) };
            let Some(ours) = disk.get(&key).await? else { return Ok(None) };
            // After an outage, check for another replica's record before the slow upload.
            let may_conflict =
                file.is_none() && note.file.is_some() && !note.replaces && bucket.is_reachable();
            if may_conflict
                && let Ok(Some(theirs)) = bucket.timed(bucket.objects.get(&key)).await
                && theirs != ours
            {
                disk.put(&key, theirs.clone()).await?;
                disk.delete(&key.unsent()).await?;
                return Ok(Some(theirs));
            }
            let file = match (file, note.file) {
                (None, Some((digest, size))) => store.open_file(digest, size).await?,
                (file, _) => file,
            };
            let send = Box::pin(async {
                if let Some(file) = &file {
                    files::upload(&bucket, file).await?;
                }
                if note.replaces {
                    bucket.objects.put(&key, ours.clone()).await.map(|()| ours.clone())
                } else {
                    bucket.objects.create(&key, ours.clone()).await
                }
            });
            let Some(agreed) = bucket.write(&key, send).await? else {
                store.has_unsent.store(true, SeqCst);
                return Ok(None);
            };
            if agreed != ours {
                disk.put(&key, agreed.clone()).await?;
            }
            disk.delete(&key.unsent()).await?;
            Ok(Some(agreed))
        };
        self.sends.join(flight, work).await
    }
}

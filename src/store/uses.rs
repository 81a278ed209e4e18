//! When a bucket's files were last used, by any replica.
//!
//! An object in a bucket, unlike a file on a disk, cannot have its time updated. So each replica
//! writes its uses to a journal within seconds, and whoever evicts reads all the journals.

use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::handle::{Journal, Uses};
use super::{Key, Store, StoredObject, record};
use crate::base::{Error, Result};
use crate::verify::Digest;

const MAX_USES: usize = 100_000;
/// A replica writes one journal over and over for this long, and then begins another.
const JOURNAL_LIFETIME: Duration = Duration::from_secs(120);
/// Nobody writes to a journal this old, so it can be merged into another and removed.
const CLOSED_AFTER: Duration = Duration::from_secs(300);

fn new_key() -> Key {
    Key::raw(format!("uses/{:016x}.json", fastrand::u64(..)))
}

impl Store {
    pub(super) fn note_use(&self, digest: Digest) {
        if self.bucket.is_some() && self.settings.max_size.is_some() {
            let uses = &mut self.journal.lock().uses;
            if uses.len() < MAX_USES {
                uses.insert(digest, self.clock.now());
            }
        }
    }

    /// Writes this replica's journal, if it has anything new.
    pub async fn record_uses(&self) -> Result<()> {
        let _guard = self.journal_lock.lock().await;
        let now = self.clock.now();
        let (key, uses) = {
            let Journal { uses, name, written } = &mut *self.journal.lock();
            if uses == written || !self.is_reachable() {
                return Ok(());
            }
            if name.take_if(|(_, begun)| now.since(*begun) > JOURNAL_LIFETIME).is_some() {
                uses.retain(|digest, time| written.get(digest) != Some(time));
            }
            (name.get_or_insert_with(|| (new_key(), now)).0.clone(), uses.clone())
        };
        // The uses count as written only afterwards. Otherwise a write that fails, or that a
        // shutdown interrupts, would make the files just used look like the oldest.
        self.primary().put(&key, record::seal(&uses)?).await?;
        self.journal.lock().written = uses;
        Ok(())
    }

    /// When each stored file was last used.
    pub async fn last_uses(&self) -> Result<Uses> {
        if self.has_bucket() && self.max_size().is_none() {
            return Err(Error::store(
                "the uses of a bucket's files are recorded only while `store.max_size` is set; set it, however high, and let that much time pass",
            ));
        }
        let mut files = self.list("files").await?;
        self.apply_recorded_uses(&mut files, false).await?;
        Ok(files.iter().filter_map(|file| Some((file.key.digest()?, file.modified))).collect())
    }

    /// Sets each file's time to its last recorded use. With `compact`, the closed journals are also
    /// merged into one, for which `files` must be all of the bucket's files.
    pub(super) async fn apply_recorded_uses(
        &self,
        files: &mut [StoredObject],
        compact: bool,
    ) -> Result<()> {
        if self.bucket.is_none() {
            return self.disk.apply_marked_uses(files).await;
        }
        let mut latest = self.journal.lock().uses.clone();
        let mut journals = self.list("uses").await?;
        let read = |key: Key| async move {
            let bytes = self.primary().get(&key).await?.unwrap_or_default();
            Result::Ok(record::open::<Uses>(&key, &bytes).unwrap_or_default())
        };
        let keys: Vec<Key> = journals.iter().map(|journal| journal.key.clone()).collect();
        let mut all = stream::iter(keys).map(read).buffer_unordered(8);
        while let Some(uses) = all.try_next().await? {
            for (digest, time) in uses {
                latest.entry(digest).and_modify(|known| *known = time.max(*known)).or_insert(time);
            }
        }
        let mut current = Uses::new();
        for file in files {
            let Some(digest) = file.key.digest() else { continue };
            let Some(time) = latest.remove(&digest) else { continue };
            file.modified = file.modified.max(time);
            current.insert(digest, time);
        }
        journals.retain(|journal| self.clock.now().since(journal.modified) > CLOSED_AFTER);
        if compact && journals.len() > 1 {
            self.primary().put(&new_key(), record::seal(&current)?).await?;
            for journal in &journals {
                self.primary().delete(&journal.key).await?;
            }
        }
        Ok(())
    }
}

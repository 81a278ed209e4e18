//! The two copies of a record, on the disk and in the bucket, and the writes that change one only
//! if it is still what was read.
//!
//! The code that owns a kind of record decides between the copies. A store without a bucket works
//! like a tier whose bucket cannot be reached, so that code needs no second path.

use std::fs::File;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::objects::Versioned;
use super::owner::{Inherit, create_folders};
use super::{Key, Store, record};
use crate::base::{Clock, Code, Error, Result, blocking};
use crate::verify::Digest;

/// Each failed attempt at a conditional write means that another writer has succeeded.
pub const MAX_WRITE_ATTEMPTS: usize = 20;
const LOCK_POLL_INTERVAL: Duration = Duration::from_millis(2);
/// A process that was stopped while it had the lock must not hold up the others for long.
const MAX_LOCK_POLLS: usize = 2500;

/// Says that the bucket does not have a record in the tier yet.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct UnsentNote {
    /// The file that has to be in the bucket before the record is.
    pub file: Option<(Digest, u64)>,
    /// The record is a change to the one in the bucket. Otherwise it is new.
    pub replaces: bool,
    /// The bucket had the record, and has lost it.
    pub is_lost: bool,
    /// For a pin: other bytes that were served in its place, for which an alarm is due.
    pub displaced: Option<String>,
}

pub struct Copies {
    pub local: Option<Bytes>,
    pub note: Option<UnsentNote>,
    pub shared: Shared,
}

/// The bucket's copy of a record.
pub enum Shared {
    Read(Option<Versioned>),
    /// The bucket has not said. With an error, a missing local copy must not pass for an absence.
    Unknown(Option<Error>),
}

/// The lock on a folder of records. A child process may share the descriptor for a moment, so
/// closing it would not be enough.
struct FolderLock(File);

impl Drop for FolderLock {
    fn drop(&mut self) {
        self.0.unlock().ok();
    }
}

/// The error after [`MAX_WRITE_ATTEMPTS`].
pub fn contended(key: &Key) -> Error {
    Error::new(Code::Overloaded, format!("other writers keep changing {key}; try again"))
}

impl Store {
    /// Reads the disk's copy alone.
    pub async fn local_copies(&self, key: &Key) -> Result<Copies> {
        let note = self.unsent_note(key).await?;
        let local = self.disk.objects.get(key).await?;
        // A record and its note may have been written since the first look.
        let note =
            if note.is_none() && local.is_some() { self.unsent_note(key).await? } else { note };
        Ok(Copies { local, note, shared: Shared::Unknown(None) })
    }

    /// Reads both copies. If the bucket fails, a server goes on without it and a command fails.
    pub async fn copies(&self, key: &Key) -> Result<Copies> {
        let copies = self.local_copies(key).await?;
        let Some(bucket) = self.bucket.as_ref().filter(|it| it.fits(key)) else {
            return Ok(copies);
        };
        let shared = match bucket.read(key, Box::pin(bucket.objects.get_versioned(key))).await {
            Ok(Some(shared)) => Shared::Read(shared),
            Ok(None) => Shared::Unknown(self.refusal_in_outage()),
            Err(error) => Shared::Unknown(Some(self.unless_command(error)?)),
        };
        Ok(Copies { shared, ..copies })
    }

    /// A damaged note counts as one for a new record, which overwrites nothing.
    pub(super) async fn unsent_note(&self, key: &Key) -> Result<Option<UnsentNote>> {
        if !self.has_bucket() {
            return Ok(None);
        }
        let sealed = self.disk.objects.get(&key.unsent()).await?;
        Ok(sealed.map(|sealed| record::open(key, &sealed).unwrap_or_default()))
    }

    /// Sets the disk's copy and its note, where `None` removes one. Returns false, and changes
    /// nothing, if they are no longer those in `seen`.
    pub async fn swap_local(
        &self,
        key: &Key,
        seen: &Copies,
        sealed: Option<Bytes>,
        note: Option<UnsentNote>,
    ) -> Result<bool> {
        let (disk, note) = (&self.disk.objects, note.filter(|_| self.has_bucket()));
        if (&sealed, &note) == (&seen.local, &seen.note) {
            // Another process on this disk may have left the note.
            self.has_unsent.fetch_or(note.is_some(), SeqCst);
            return Ok(true);
        }
        let _lock = self.lock_folder_of(key).await;
        let current = self.local_copies(key).await?;
        if (&current.local, &current.note) != (&seen.local, &seen.note) {
            return Ok(false);
        }
        let write_note = async || match &note {
            Some(note) => disk.put(&key.unsent(), record::seal(note)?).await,
            None => disk.delete(&key.unsent()).await,
        };
        // A new note comes first and a changed one last. So a crash between the two writes never
        // leaves a record that wrongly passes for the bucket's.
        if seen.note.is_none() && note.is_some() {
            write_note().await?;
        }
        match sealed {
            _ if sealed == seen.local => {}
            // Creating is atomic even on a file system that has no locks.
            Some(sealed) if seen.local.is_none() => {
                if disk.create(key, sealed.clone()).await? != sealed {
                    return Ok(false);
                }
            }
            Some(sealed) => disk.put(key, sealed).await?,
            None => disk.delete(key).await?,
        }
        if seen.note.is_some() && note != seen.note {
            write_note().await?;
        }
        self.has_unsent.fetch_or(note.is_some(), SeqCst);
        Ok(true)
    }

    /// Like [`Store::swap_local`], for a read. The tier is a cache, so a failure is only counted.
    pub async fn update_tier(
        &self,
        key: &Key,
        seen: &Copies,
        sealed: Option<Bytes>,
        note: Option<UnsentNote>,
    ) -> bool {
        let swapped = self.swap_local(key, seen, sealed, note).await;
        swapped.inspect_err(|error| self.note_failure(error)).unwrap_or(true)
    }

    /// Sets the bucket's copy if it is still `seen`, and returns whether it was. `None` means that
    /// the bucket did not take the write, which only a server goes on from.
    pub async fn swap_shared(
        &self,
        key: &Key,
        seen: Option<&Versioned>,
        sealed: Bytes,
    ) -> Result<Option<bool>> {
        let Some(bucket) = &self.bucket else { return Ok(None) };
        bucket.write(key, Box::pin(bucket.objects.swap(key, seen, sealed))).await
    }

    /// Keeps the other tasks and processes on this disk from changing the record meanwhile.
    async fn lock_folder_of(&self, key: &Key) -> Option<FolderLock> {
        let folder = self.disk.path(key).parent()?.to_owned();
        let open = move || {
            Ok(create_folders(&folder, Inherit::OwnerAndAccess).and_then(|()| File::open(folder)))
        };
        let folder = blocking(open).await.ok()?.ok()?;
        for _ in 0..MAX_LOCK_POLLS {
            match folder.try_lock() {
                Ok(()) => return Some(FolderLock(folder)),
                // Other processes let go in real time, whatever the mirror's clock says.
                Err(std::fs::TryLockError::WouldBlock) => {
                    Clock::default().pause(LOCK_POLL_INTERVAL).await
                }
                Err(_) => break,
            }
        }
        None
    }
}

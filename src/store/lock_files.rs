//! A lock on a disk is a locked file in the store's `busy` folder, beside the downloads themselves.
//!
//! The kernel frees a file lock when its process dies. Each file in the folder is locked by its
//! owner, so a file that can be locked is a leftover.

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::OFlags;

use super::handle::Store;
use super::key::Key;
use super::liveness::{Notice, STALL_TIMEOUT};
use super::owner::{Inherit, create_file, create_folders, inherit};
use super::room::device_of;
use super::walk::can_remove;
use crate::base::{Clock, Result, Time, blocking};
use crate::verify::{Digest, GrowingFile};

const MAX_NOTICE_SIZE: usize = 256;

pub struct LockFile {
    file: Arc<File>,
    path: PathBuf,
}

/// Whether `path` still names the open `file`. Blocks.
pub(super) fn is_at(file: &File, path: &Path) -> bool {
    let identity = |metadata: std::fs::Metadata| (metadata.dev(), metadata.ino());
    path.metadata().map(identity).is_ok_and(|own| file.metadata().map(identity).ok() == Some(own))
}

fn is_old(path: &Path) -> bool {
    let modified = path.metadata().and_then(|metadata| metadata.modified());
    modified.is_ok_and(|time| Clock::default().now().since(time.into()) > STALL_TIMEOUT)
}

/// Opens a lock file, and says whether this call has locked it. Blocks.
fn open(path: &Path) -> io::Result<(File, bool)> {
    create_folders(path.parent().unwrap_or(path), Inherit::OwnerAndAccess)?;
    let mut options = File::options();
    options.read(true).write(true).create(true).truncate(false);
    // Another user may have put a link here, and the file is about to be emptied.
    options.custom_flags(OFlags::NOFOLLOW.bits().cast_signed());
    // A holder removes the file as it lets go, so a lock counts only while the file has its name.
    for _ in 0..100 {
        let file = options.open(path)?;
        match file.try_lock() {
            Ok(()) if is_at(&file, path) => {
                inherit(path, Inherit::OwnerAndAccess)?;
                return file.set_len(0).map(|()| (file, true));
            }
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Ok((file, false)),
            Err(TryLockError::Error(cause)) => return Err(cause),
        }
    }
    Err(io::Error::other("it keeps being replaced"))
}

/// Removes the files in `folder` that match `selects` and that no process holds. Blocks.
fn remove_leftovers(
    folder: &Path,
    selects: impl Fn(&Path) -> bool,
    dry_run: bool,
) -> Vec<(PathBuf, u64)> {
    let paths = std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let remove = |path: PathBuf| {
        let file = File::open(&path).ok().filter(|file| file.try_lock().is_ok())?;
        let size = file.metadata().ok()?.len();
        let remove =
            || if dry_run { can_remove(&path) } else { std::fs::remove_file(&path).is_ok() };
        (is_at(&file, &path) && remove()).then_some((path, size))
    };
    paths.filter(|path| selects(path)).filter_map(remove).collect()
}

impl Store {
    fn busy_folder(&self) -> PathBuf {
        self.disk.path(&Key::raw("busy"))
    }

    fn lock_path(&self, work: &str) -> PathBuf {
        self.busy_folder().join(format!("{:.32}", Digest::of(work)))
    }

    fn shared_spool_path(&self, work: &str, number: u64) -> PathBuf {
        self.lock_path(work).with_extension(format!("{number:016x}"))
    }

    /// Returns the lock file of `work` with this number, and whether this call has locked it.
    pub(super) async fn open_lock_file(&self, work: &str, number: u32) -> Option<(LockFile, bool)> {
        let folder = self.busy_folder();
        let path = match number {
            0 => self.lock_path(work),
            _ => self.lock_path(&format!("takeover {number} of {work}")),
        };
        let open = move || {
            let opened = open(&path).inspect_err(|cause| tracing::debug!(%cause, "cannot lock"));
            let Ok((file, is_ours)) = opened else { return Ok(None) };
            if is_ours {
                // A command runs no sweep, so this also removes what others left a while ago.
                let is_due = |other: &Path| other.with_extension("") == path || is_old(other);
                remove_leftovers(&folder, is_due, false);
            }
            Ok(Some((LockFile { file: Arc::new(file), path }, is_ours)))
        };
        blocking(open).await.ok()?
    }

    /// A file for the download of `work` that other processes can open by its number. It is on the
    /// store's own file system, so storing it takes no copy. Blocks.
    pub fn shared_spool(&self, work: &str) -> io::Result<(GrowingFile, u64)> {
        let number = fastrand::u64(..);
        let path = self.shared_spool_path(work, number);
        let (file, name) = self.disk.room.retry(|| device_of(&path), 0, || create_file(&path))?;
        file.lock()?;
        Ok((GrowingFile::named(file, name), number))
    }

    /// Opens another process's shared spool, unless that has been stored or given up since.
    pub async fn open_shared_spool(&self, work: &str, number: u64) -> Option<Arc<File>> {
        let path = self.shared_spool_path(work, number);
        blocking(move || Ok(File::open(path).ok().map(Arc::new))).await.ok()?
    }

    /// Removes the lock files and downloads that killed processes have left.
    pub(super) async fn sweep_lock_files(&self, dry_run: bool) -> Vec<(PathBuf, u64)> {
        let folder = self.busy_folder();
        blocking(move || Ok(remove_leftovers(&folder, |_| true, dry_run))).await.unwrap_or_default()
    }
}

impl LockFile {
    /// The time and the notice of the latest renewal, or `None` once the lock is free.
    pub async fn read(&self) -> Result<Option<(Time, Notice)>> {
        let file = Arc::clone(&self.file);
        blocking(move || {
            if !matches!(file.try_lock(), Err(TryLockError::WouldBlock)) {
                file.unlock().ok();
                return Ok(None);
            }
            let mut text = [b' '; MAX_NOTICE_SIZE];
            file.read_at(&mut text, 0).ok();
            let written = file.metadata().and_then(|metadata| metadata.modified());
            let notice = serde_json::from_slice(&text).unwrap_or_default();
            Ok(Some((written.map(Time::from).unwrap_or_default(), notice)))
        })
        .await
    }

    /// The write also moves the file's modification time, which is what renews the lock.
    pub async fn write(&self, notice: Notice) -> Result<()> {
        // Each notice has the same length, so that one write replaces all of the last.
        let text = format!("{:MAX_NOTICE_SIZE$}", serde_json::json!(notice).to_string());
        let file = Arc::clone(&self.file);
        blocking(move || Ok(file.write_all_at(text.as_bytes(), 0))).await.map(drop)
    }

    pub async fn release(self) -> Result<()> {
        let release = move || {
            if is_at(&self.file, &self.path) {
                std::fs::remove_file(self.path).ok();
            }
            Ok(self.file.unlock())
        };
        blocking(release).await.map(drop)
    }
}

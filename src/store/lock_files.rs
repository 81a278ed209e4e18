//! How the processes on one disk agree which of them does a piece of work, such as a download.
//!
//! A claim is a locked file in the store's `busy` folder. The kernel frees the lock when its process
//! dies, and a process that merely hangs is told by the file's time, which stops moving. Claims only
//! save work: where there can be none, as on a read-only disk, everybody does the work themselves.
//!
//! Each file in that folder is locked by its owner. So one that can be locked is a leftover.

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use tempfile::TempPath;
use tokio_util::task::AbortOnDropHandle;

use super::{Key, Store};
use crate::base::blocking;
use crate::base::clock::{Clock, Time};
use crate::verify::{Digest, Growing};

const BEAT_EVERY: Duration = Duration::from_millis(500);
const STALLED_AFTER: Duration = Duration::from_secs(5);
const LOOK_EVERY: Duration = Duration::from_millis(15);
const MAX_NOTICE_SIZE: usize = 256;

pub enum Claimed {
    Ours(Claim),
    Theirs(Rival),
    /// No claim can be made, so the work goes ahead without one.
    Nobodys,
}

/// What the holder of a claim tells those who wait for it.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Notice {
    /// The number of the file that the download grows in, if others may read along.
    pub file: Option<u64>,
    /// The size that this file will have. Without a file, the bytes that have arrived.
    pub size: Option<u64>,
}

/// Lasts until it is dropped.
pub struct Claim {
    lock: Arc<File>,
    path: PathBuf,
    _heartbeat: AbortOnDropHandle<()>,
}

/// The claim of another process.
pub struct Rival {
    lock: Arc<File>,
    path: PathBuf,
    clock: Clock,
    /// The file's time as last seen, and when it was first seen to be that.
    beat: (Option<SystemTime>, Time),
}

pub enum Sighting {
    AtWork(Notice),
    /// It has finished, failed or died.
    Gone,
    Stalled,
}

fn numbered(claim: &Path, number: u64) -> PathBuf {
    claim.with_extension(format!("{number:016x}"))
}

fn is_at(file: &File, path: &Path) -> bool {
    let identity = |metadata: std::fs::Metadata| (metadata.dev(), metadata.ino());
    path.metadata().map(identity).is_ok_and(|own| file.metadata().map(identity).ok() == Some(own))
}

fn is_old(path: &Path) -> bool {
    let modified = path.metadata().and_then(|metadata| metadata.modified());
    modified.is_ok_and(|time| time.elapsed().is_ok_and(|age| age > STALLED_AFTER))
}

/// Opens the file of a claim, and says whether this has locked it. Blocks.
fn open(path: &Path) -> io::Result<(File, bool)> {
    std::fs::create_dir_all(path.parent().unwrap_or(path))?;
    // A holder removes the file as it lets go, so a lock counts only while the file has its name.
    for _ in 0..100 {
        let file =
            File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        match file.try_lock() {
            Ok(()) if is_at(&file, path) => return file.set_len(0).map(|()| (file, true)),
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Ok((file, false)),
            Err(TryLockError::Error(cause)) => return Err(cause),
        }
    }
    Err(io::Error::other("it keeps being replaced"))
}

/// Removes the files in `folder` that `is_meant` and that no process holds. Blocks.
fn remove_leftovers(
    folder: &Path,
    is_meant: impl Fn(&Path) -> bool,
    dry_run: bool,
) -> Vec<(PathBuf, u64)> {
    let paths = std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let remove = |path: PathBuf| {
        let file = File::open(&path).ok().filter(|file| file.try_lock().is_ok())?;
        let size = file.metadata().ok()?.len();
        let is_gone = is_at(&file, &path) && (dry_run || std::fs::remove_file(&path).is_ok());
        is_gone.then_some((path, size))
    };
    paths.filter(|path| is_meant(path)).filter_map(remove).collect()
}

impl Store {
    fn busy_folder(&self) -> PathBuf {
        self.disk.path(&Key::raw("busy"))
    }

    fn claim_path(&self, work: &str) -> PathBuf {
        self.busy_folder().join(format!("{:.32}", Digest::of(work)))
    }

    /// Claims `work`, which is any text that names it, or finds who has.
    pub async fn claim(&self, work: &str) -> Claimed {
        let (folder, path) = (self.busy_folder(), self.claim_path(work));
        let own = path.clone();
        let opened = blocking(move || {
            let opened = open(&own);
            if matches!(opened, Ok((_, true))) {
                // A command runs no sweep, so this also takes what others left a while ago.
                let is_due = |other: &Path| other.with_extension("") == own || is_old(other);
                remove_leftovers(&folder, is_due, false);
            }
            Ok(opened.inspect_err(|cause| tracing::debug!(%cause, "cannot make a claim")).ok())
        });
        match opened.await.ok().flatten().map(|(lock, is_ours)| (Arc::new(lock), is_ours)) {
            Some((lock, true)) => {
                let heartbeat = AbortOnDropHandle::new(tokio::spawn(beat(Arc::clone(&lock))));
                Claimed::Ours(Claim { lock, path, _heartbeat: heartbeat })
            }
            Some((lock, false)) => {
                let (clock, beat) = (self.clock.clone(), (None, self.clock.now()));
                Claimed::Theirs(Rival { lock, path, clock, beat })
            }
            None => Claimed::Nobodys,
        }
    }

    /// Waits until no other process is doing `work`, and claims it if that can be done. `on_news`
    /// is called whenever that process has a new notice.
    pub async fn claim_in_turn(&self, work: &str, on_news: impl Fn()) -> Option<Claim> {
        loop {
            match self.claim(work).await {
                Claimed::Ours(claim) => return Some(claim),
                Claimed::Theirs(mut rival) => rival.finished(&on_news).await.then_some(())?,
                Claimed::Nobodys => return None,
            }
        }
    }

    /// A file for the download of `work` that other processes can open by its number. It is on the
    /// store's own file system, so storing it takes no copy. Blocks.
    pub fn shared_spool(&self, work: &str) -> io::Result<(Growing, u64)> {
        let number = fastrand::u64(..);
        let path = numbered(&self.claim_path(work), number);
        std::fs::create_dir_all(self.busy_folder())?;
        let file = File::create_new(&path)?;
        let name = TempPath::try_from_path(path)?;
        file.lock()?;
        Ok((Growing::named(file, name), number))
    }

    /// Removes what killed processes have left of their claims and downloads.
    pub(super) async fn sweep_claims(&self, dry_run: bool) -> Vec<(PathBuf, u64)> {
        let folder = self.busy_folder();
        blocking(move || Ok(remove_leftovers(&folder, |_| true, dry_run))).await.unwrap_or_default()
    }
}

async fn beat(lock: Arc<File>) {
    loop {
        tokio::time::sleep(BEAT_EVERY).await;
        let lock = Arc::clone(&lock);
        blocking(move || Ok(lock.set_modified(SystemTime::now()))).await.ok();
    }
}

impl Claim {
    /// A failure is ignored, since others then only wait for the end of the work.
    pub async fn announce(&self, notice: Notice) {
        // Each notice has the same length, so that one write replaces all of the last.
        let text = format!("{:MAX_NOTICE_SIZE$}", serde_json::json!(notice).to_string());
        let lock = Arc::clone(&self.lock);
        blocking(move || Ok(lock.write_all_at(text.as_bytes(), 0))).await.ok();
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let (lock, path) = (Arc::clone(&self.lock), std::mem::take(&mut self.path));
        let release = move || {
            if is_at(&lock, &path) {
                std::fs::remove_file(path).ok();
            }
            lock.unlock().ok();
        };
        match tokio::runtime::Handle::try_current() {
            Ok(runtime) => drop(runtime.spawn_blocking(release)),
            Err(_) => release(),
        }
    }
}

impl Rival {
    /// Pauses for a moment, and then looks how the other process is doing.
    pub async fn look(&mut self) -> Sighting {
        tokio::time::sleep(LOOK_EVERY).await;
        let lock = Arc::clone(&self.lock);
        let seen = blocking(move || {
            if !matches!(lock.try_lock(), Err(TryLockError::WouldBlock)) {
                lock.unlock().ok();
                return Ok(None);
            }
            let mut text = [b' '; MAX_NOTICE_SIZE];
            lock.read_at(&mut text, 0).ok();
            let beat = lock.metadata().and_then(|metadata| metadata.modified()).ok();
            Ok(Some((serde_json::from_slice(&text).unwrap_or_default(), beat)))
        });
        let Ok(Some((notice, beat))) = seen.await else { return Sighting::Gone };
        let now = self.clock.now();
        if beat != self.beat.0 {
            self.beat = (beat, now);
        }
        match now.since(self.beat.1) > STALLED_AFTER {
            true => Sighting::Stalled,
            false => Sighting::AtWork(notice),
        }
    }

    /// Waits until the claim has ended, or gives `false` once its holder has stalled.
    pub async fn finished(&mut self, on_news: impl Fn()) -> bool {
        let mut last = Notice::default();
        loop {
            match self.look().await {
                Sighting::AtWork(notice) if std::mem::replace(&mut last, notice) != notice => {
                    on_news();
                }
                Sighting::AtWork(_) => {}
                Sighting::Gone => return true,
                Sighting::Stalled => return false,
            }
        }
    }

    /// The file that a notice has named, unless it has been stored or given up since.
    pub async fn open(&self, number: u64) -> Option<Arc<File>> {
        let path = numbered(&self.path, number);
        blocking(move || Ok(File::open(path).ok().map(Arc::new))).await.ok().flatten()
    }
}

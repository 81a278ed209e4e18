//! Tells the servers on a disk that a command has changed the store, and waits until they know.
//!
//! Each server holds a shared lock on `changed.json`. A command replaces that file. A server then
//! clears its memory and lets go of the old file, which is what the command waits for.

use std::fs::{File, TryLockError};
use std::time::Duration;

use super::handle::Store;
use super::lock_files::is_at;
use super::{Key, format, record};
use crate::base::{Clock, Result, blocking};

const CHANGED: &str = "changed.json";
const SERVER_POLL_INTERVAL: Duration = Duration::from_millis(100);
const COMMAND_POLL_INTERVAL: Duration = Duration::from_millis(10);
/// A server that is suspended never answers, and must not hold up a command for longer than this.
const ANNOUNCE_TIMEOUT: Duration = Duration::from_secs(5);

/// Waits for an exclusive lock on `file`. Other processes let go in real time, whatever the
/// mirror's clock says.
async fn lock(file: Option<&File>) {
    loop {
        match file.map_or(Ok(()), File::try_lock) {
            Ok(()) => return,
            Err(TryLockError::WouldBlock) => Clock::default().pause(COMMAND_POLL_INTERVAL).await,
            // NFS gives no such lock, so there the servers only get the time for their next poll.
            Err(_) => return Clock::default().pause(SERVER_POLL_INTERVAL * 2).await,
        }
    }
}

impl Store {
    /// Opens the file that servers lock, unless it is still `known`. Until the first change, that
    /// file is the store's format marker.
    async fn open_announcement(&self, known: Option<&File>) -> Option<File> {
        let paths = [CHANGED, format::MARKER].map(|name| self.disk.path(&Key::raw(name)));
        let known = known.and_then(|file| file.try_clone().ok());
        let open = move || {
            let found = paths.iter().find_map(|path| Some((File::open(path).ok()?, path)));
            let is_new = |path| known.is_none_or(|known| !is_at(&known, path));
            Ok(found.filter(|(_, path)| is_new(path)).map(|(file, _)| file))
        };
        blocking(open).await.ok()?
    }

    /// Makes the servers on this disk forget what they remember of the store. Returns whether
    /// all of them have done so in time.
    pub async fn announce_change(&self) -> Result<bool> {
        // Commands announce one at a time. Otherwise a second command could find a file that the
        // servers have not locked yet, and would not wait for them.
        let root = self.disk.path(&Key::raw(CHANGED)).with_file_name(".");
        let root = blocking(move || Ok(File::open(root).ok())).await?;
        self.clock.within(ANNOUNCE_TIMEOUT, lock(root.as_ref())).await;
        let old = self.open_announcement(None).await;
        let unique = fastrand::u64(..).to_string();
        self.write_locally(&Key::raw(CHANGED), record::seal(&unique)?).await?;
        Ok(self.clock.within(ANNOUNCE_TIMEOUT, lock(old.as_ref())).await.is_some())
    }

    /// Calls `forget` after each [`Store::announce_change`] on this disk. Never returns.
    pub async fn follow_changes(&self, forget: impl Fn()) {
        let share = |file: &File| drop(file.try_lock_shared());
        let mut locked = self.open_announcement(None).await.inspect(share);
        loop {
            Clock::default().sleep(SERVER_POLL_INTERVAL).await;
            if let Some(latest) = self.open_announcement(locked.as_ref()).await.inspect(share) {
                forget();
                locked = Some(latest);
            }
        }
    }
}

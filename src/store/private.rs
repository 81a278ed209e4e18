//! Temporary folders that may hold a secret, such as a user's token or an ssh key.
//!
//! A process that is killed cannot remove its folder. So the folder has a file that the process
//! keeps locked, and the kernel frees that lock however the process ends. A later process removes
//! the folders whose locks are free. Everything here blocks.

use std::fs::{DirEntry, File, Permissions, TryLockError};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use tempfile::TempDir;

use crate::base::{Error, Result};

const PREFIX: &str = "plugmirror-";
const LOCK: &str = ".plugmirror-lock";

/// A folder that only this user can enter. Dropping it removes it.
pub struct PrivateFolder {
    // The locks are dropped first, because NFS cannot remove a folder that has an open file.
    _locks: [File; 2],
    folder: TempDir,
}

impl PrivateFolder {
    /// Makes one in the system's temporary folder.
    pub fn new() -> Result<PrivateFolder> {
        PrivateFolder::new_in(&tempfile::env::temp_dir()).map_err(|cause| {
            Error::store(format!(
                "cannot make a temporary folder: {cause}; set TMPDIR to a writable folder"
            ))
        })
    }

    pub(super) fn new_in(parent: &Path) -> io::Result<PrivateFolder> {
        let mut builder = tempfile::Builder::new();
        builder.prefix(PREFIX).permissions(Permissions::from_mode(0o700));
        let folder = builder.tempdir_in(parent)?;
        // The file gets its name only once it is locked, so a new folder never looks abandoned. On
        // a file system without locks, the folder never gets the file.
        let file = tempfile::NamedTempFile::new_in(&folder)?;
        let file = match file.as_file().lock() {
            Ok(()) => file.persist(folder.path().join(LOCK))?,
            Err(_) => file.into_file(),
        };
        // The sweep of release 0.2.0 looks for a lock on the folder itself. That lock is not enough
        // for this release, because other machines do not see it over NFS.
        let itself = File::open(&folder)?;
        itself.lock().ok();
        Ok(PrivateFolder { _locks: [file, itself], folder })
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }
}

fn try_lock_in(folder: &Path) -> io::Result<Result<(), TryLockError>> {
    File::options().read(true).write(true).open(folder.join(LOCK)).map(|file| file.try_lock())
}

/// Whether a running process has this folder locked.
pub fn is_in_use(folder: &Path) -> bool {
    let attempts = [try_lock_in(folder), File::open(folder).map(|itself| itself.try_lock())];
    attempts.iter().any(|attempt| matches!(attempt, Ok(Err(TryLockError::WouldBlock))))
}

/// Whether `entry` is a private folder of this user, whose process has ended.
pub fn is_left_behind(entry: &DirEntry) -> bool {
    let user = rustix::process::geteuid().as_raw();
    entry.file_name().as_encoded_bytes().starts_with(PREFIX.as_bytes())
        && entry.metadata().is_ok_and(|found| found.is_dir() && found.uid() == user)
        && matches!(try_lock_in(&entry.path()), Ok(Ok(())))
}

/// Removes what this user's killed processes have left in the system's temporary folder.
pub fn sweep_temporary_folder() {
    let entries = std::fs::read_dir(tempfile::env::temp_dir()).into_iter().flatten().flatten();
    for entry in entries.filter(is_left_behind) {
        std::fs::remove_dir_all(entry.path()).ok();
    }
}

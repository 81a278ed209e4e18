//! The spool: nameless files for work in progress, and the folders that git works in.
//!
//! All scratch folders of a process are in one parent folder, which the process keeps locked. So
//! the sweep can tell them from what a crash has left, however old they are.
//!
//! Even serving a held repository takes scratch space. So while `data_dir` cannot be written to, or
//! is nearly full, the system's temporary folder is used instead. Only a download from upstream and
//! an archive that is being unpacked stay in `data_dir`, since they are of use only if kept there.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tempfile::TempDir;

use super::handle::Store;
use super::owner::{Inherit, create_folders};
use super::private::PrivateFolder;
use super::room::{Space, device_of, is_full};
use crate::base::{Error, Result, blocking, tasks};
use crate::verify::GrowingFile;

/// With less free space than this, `data_dir` counts as nearly full.
const AMPLE_SPACE: u64 = 256 << 20;

/// A private folder, which is removed off the async threads when this is dropped.
pub struct Scratch(Option<(TempDir, Arc<PrivateFolder>)>);

impl Scratch {
    pub fn path(&self) -> &Path {
        self.0.as_ref().map_or("".as_ref(), |(folder, _)| folder.path())
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let folders = self.0.take();
        tasks::clean_up(move || drop(folders));
    }
}

impl Store {
    pub(super) fn spool_failure(&self, cause: &io::Error) -> Error {
        self.metrics.store_errors.inc();
        Error::store(format!(
            "cannot write in {}: {cause}; check that `data_dir` is writable and has room",
            self.spool_folder.display()
        ))
    }

    /// Blocks.
    fn create_spool_folder(&self) -> io::Result<()> {
        create_folders(self.spool_folder.parent().unwrap_or(&self.spool_folder), Inherit::Owner)?;
        create_folders(&self.spool_folder, Inherit::OwnerAndAccess)
    }

    /// Whether work in progress has to go to the system's temporary folder. Blocks.
    pub fn spools_elsewhere(&self) -> bool {
        let own = self.create_spool_folder().and_then(|()| Space::writable_in(&self.spool_folder));
        if own.as_ref().is_ok_and(|own| own.free >= AMPLE_SPACE) {
            return false;
        }
        let temporary = tempfile::env::temp_dir();
        let is_better = |other: Space| match &own {
            Ok(own) => {
                other.free > own.free && device_of(&temporary) != device_of(&self.spool_folder)
            }
            Err(cause) => !is_full(cause) || device_of(&temporary) != device_of(&self.spool_folder),
        };
        Space::writable_in(&temporary).is_ok_and(is_better)
    }

    /// The folder for work of an unknown size. Blocks.
    fn roomiest_folder(&self) -> PathBuf {
        if self.spools_elsewhere() {
            return tempfile::env::temp_dir();
        }
        // git cannot be made to wait while space is freed, so some is freed ahead.
        if let Ok(Space { free, total }) = Space::of(&self.spool_folder) {
            let wanted = AMPLE_SPACE.min(total / 10).saturating_sub(free);
            if wanted > 0 {
                self.disk.room.free(device_of(&self.spool_folder), wanted);
            }
        }
        self.spool_folder.clone()
    }

    /// Runs `create`, which makes something in `folder`. Blocks.
    fn create_in<T>(&self, folder: &Path, create: impl Fn() -> io::Result<T>) -> Result<T> {
        let attempt = || {
            if folder == self.spool_folder {
                self.create_spool_folder()?;
            }
            create()
        };
        let created = self.disk.room.retry(|| device_of(folder), 0, attempt);
        created.map_err(|cause| self.spool_failure(&cause))
    }

    /// A file without a name, so that a crash leaves nothing of it. Blocks.
    pub fn spool(&self) -> Result<File> {
        let folder = self.roomiest_folder();
        self.create_in(&folder, || tempfile::tempfile_in(&folder))
    }

    /// Like [`Store::spool`], but always in `data_dir`. Blocks.
    pub fn spool_for_download(&self) -> Result<File> {
        self.create_in(&self.spool_folder, || tempfile::tempfile_in(&self.spool_folder))
    }

    /// Adds to a download. If the disk is full, this frees what space it can. Blocks.
    pub fn append(&self, to: &mut GrowingFile, bytes: &[u8]) -> io::Result<()> {
        let file = Arc::clone(to.file());
        let device = || file.metadata().ok().map(|found| found.dev());
        self.disk.room.retry(device, bytes.len() as u64, || to.append(bytes))
    }

    pub async fn scratch_folder(self: &Arc<Self>) -> Result<Scratch> {
        let store = Arc::clone(self);
        blocking(move || store.scratch_in(&store.roomiest_folder())).await
    }

    /// Like [`Store::scratch_folder`], but always in `data_dir`, from where
    /// [`Store::keep_unpacked`] can move it.
    pub async fn folder_for_unpacking(self: &Arc<Self>) -> Result<Scratch> {
        let store = Arc::clone(self);
        blocking(move || store.scratch_in(&store.spool_folder)).await
    }

    /// Blocks.
    fn scratch_in(&self, folder: &Path) -> Result<Scratch> {
        self.create_in(folder, || {
            let mut known = self.process_folder.lock();
            let is_usable = |parent: &Arc<PrivateFolder>| {
                parent.path().parent() == Some(folder) && parent.path().exists()
            };
            let parent = match known.upgrade().filter(is_usable) {
                Some(parent) => parent,
                None => Arc::new(PrivateFolder::new_in(folder)?),
            };
            *known = Arc::downgrade(&parent);
            drop(known);
            tempfile::tempdir_in(parent.path()).map(|own| Scratch(Some((own, parent))))
        })
    }
}

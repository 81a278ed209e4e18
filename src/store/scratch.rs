//! The spool: nameless files for work in progress, and the folders that git works in.
//!
//! All scratch folders of a process are in one parent folder, which the process keeps locked. So
//! the sweep can tell them from what a crash has left, however old they are.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use tempfile::TempDir;

use super::handle::Store;
use super::owner::{Inherit, create_folders};
use super::private::PrivateFolder;
use super::room::device_of;
use crate::base::{Error, Result, blocking, tasks};
use crate::verify::GrowingFile;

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
    pub(super) fn spool_failure(&self, cause: &std::io::Error) -> Error {
        self.metrics.store_errors.inc();
        Error::store(format!(
            "cannot write in {}: {cause}; check that `data_dir` is writable and has room",
            self.spool_folder.display()
        ))
    }

    /// Blocks.
    fn create_spool_folder(&self) -> std::io::Result<()> {
        create_folders(self.spool_folder.parent().unwrap_or(&self.spool_folder), Inherit::Owner)?;
        create_folders(&self.spool_folder, Inherit::OwnerAndAccess)
    }

    /// A file without a name, so that a crash leaves nothing of it. Blocks.
    pub fn spool(&self) -> Result<File> {
        let create =
            || self.create_spool_folder().and_then(|()| tempfile::tempfile_in(&self.spool_folder));
        let created = self.disk.room.retry(|| device_of(&self.spool_folder), 0, create);
        created.map_err(|cause| self.spool_failure(&cause))
    }

    /// Adds to a download. If the disk is full, this frees what space it can. Blocks.
    pub fn append(&self, to: &mut GrowingFile, bytes: &[u8]) -> std::io::Result<()> {
        let file = Arc::clone(to.file());
        let device = || file.metadata().ok().map(|found| found.dev());
        self.disk.room.retry(device, bytes.len() as u64, || to.append(bytes))
    }

    pub async fn scratch_folder(self: &Arc<Self>) -> Result<Scratch> {
        let store = Arc::clone(self);
        let make = move || {
            let parent = store.process_folder()?;
            tempfile::tempdir_in(parent.path()).map(|folder| Scratch(Some((folder, parent))))
        };
        blocking(move || Ok(make())).await?.map_err(|cause| self.spool_failure(&cause))
    }

    /// Blocks.
    fn process_folder(&self) -> std::io::Result<Arc<PrivateFolder>> {
        let mut known = self.process_folder.lock();
        if let Some(parent) = known.upgrade().filter(|parent| parent.path().exists()) {
            return Ok(parent);
        }
        self.create_spool_folder()?;
        let parent = Arc::new(PrivateFolder::new_in(&self.spool_folder)?);
        *known = Arc::downgrade(&parent);
        Ok(parent)
    }
}

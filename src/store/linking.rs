//! Puts the files of an unpacked copy in a project, by a reflink, else a hard link, else a copy.
//!
//! Unlike a symlink, none of the three depends on the store afterwards. Everything here blocks.

use std::collections::HashSet;
use std::fs::{DirBuilder, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::unpacked::{TREE, Unpacked};
use crate::archive::MAX_ENTRIES;

/// Makes a folder and its parents, with the mode that an unpacker gives them.
pub fn create_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o755).create(path)
}

/// Every entry below `top` that is not a folder. Symlinks are not followed.
pub fn files_in(top: &Path) -> io::Result<Vec<PathBuf>> {
    let (mut files, mut folders) = (Vec::new(), vec![top.to_owned()]);
    while let Some(folder) = folders.pop() {
        for entry in std::fs::read_dir(folder)? {
            let entry = entry?;
            if entry.file_type()?.is_dir() { &mut folders } else { &mut files }.push(entry.path());
            if files.len() > MAX_ENTRIES {
                return Err(io::Error::other("it has too many files"));
            }
        }
    }
    Ok(files)
}

impl Unpacked {
    /// Makes `target` a folder with this copy's files, in one step. They are gathered in a hidden
    /// folder in `beside`, which must be on the same file system.
    ///
    /// An earlier folder or link is replaced, unless it is a folder with files of other names.
    pub fn place(&self, target: &Path, beside: &Path) -> io::Result<()> {
        let earlier = target.symlink_metadata().ok();
        if earlier.as_ref().is_some_and(|earlier| !earlier.is_symlink()) {
            let files = &self.contents().files;
            let own: HashSet<PathBuf> = files.iter().map(|file| target.join(&file.path)).collect();
            if let Some(other) = files_in(target)?.iter().find(|path| !own.contains(*path)) {
                return Err(io::Error::other(format!("{} is not the archive's", other.display())));
            }
            if self.is_unchanged_in(target) {
                return Ok(());
            }
        }
        create_folder(beside)?;
        let staging = tempfile::Builder::new().prefix(".plugmirror-").tempdir_in(beside)?;
        let tree = staging.path().join(TREE);
        for folder in &self.contents().folders {
            create_folder(&tree.join(folder))?;
        }
        for file in &self.contents().files {
            let (from, to) = (self.tree().join(&file.path), tree.join(&file.path));
            create_folder(to.parent().unwrap_or(&tree))?;
            self.duplicate(&from, &to, file.mode)?;
        }
        if !self.is_unchanged_in(&self.tree()) {
            return Err(io::Error::other("the unpacked copy has just been changed"));
        }
        create_folder(target.parent().unwrap_or(beside))?;
        if earlier.is_some() {
            std::fs::rename(target, staging.path().join("earlier"))?;
        }
        std::fs::rename(tree, target)
    }

    fn duplicate(&self, from: &Path, to: &Path, mode: u32) -> io::Result<()> {
        if reflink_copy::reflink(from, to).is_err() {
            // Through a hard link, the file's owner could change the program that this user runs.
            let is_own = from.metadata()?.uid() == rustix::process::geteuid().as_raw();
            if is_own && std::fs::hard_link(from, to).is_ok() {
                return Ok(());
            }
            std::fs::copy(from, to)?;
        }
        std::fs::set_permissions(to, Permissions::from_mode(mode))?;
        File::open(to)?.set_modified(self.written())
    }
}

//! Links providers into a project, and adds their hashes to its lock file in an undoable way.
//!
//! Everything here blocks.

use std::collections::BTreeMap;
use std::fs::Permissions;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::decide::LockMatch;
use super::inputs::InitInputs;
use super::lock_text;
use crate::client::project::terraform::{LOCK_FILE, LockEntry};
use crate::store::Unpacked;

/// A locked provider's unpacked copy, which may be linked into the project.
pub struct Placement {
    pub entry: LockEntry,
    pub copy: Unpacked,
    pub lock_match: LockMatch,
}

/// An edit that added hashes to a lock file before the tool ran.
pub struct LockEdit {
    file: PathBuf,
    before: String,
    mode: Permissions,
    after: String,
    /// The providers that the hashes are for, and where they have been put.
    pub added: Vec<(Unpacked, PathBuf)>,
}

/// Replaces a file atomically, as the tools do.
fn replace(file: &Path, text: &str, mode: Permissions) -> io::Result<()> {
    let folder = file.parent().unwrap_or(file);
    let mut staged = tempfile::Builder::new().prefix(".plugmirror-").tempfile_in(folder)?;
    staged.write_all(text.as_bytes())?;
    staged.as_file().set_permissions(mode)?;
    staged.as_file().sync_all()?;
    staged.persist(file).map(drop).map_err(Into::into)
}

/// Links the providers, leaving any that fail to the tool. Returns the lock file's edit, if any.
pub fn place(inputs: &InitInputs, placements: Vec<Placement>) -> Option<LockEdit> {
    let mut added = Vec::new();
    let mut hashes = BTreeMap::new();
    for Placement { entry, copy, lock_match } in placements {
        let target = inputs.install_folder(&entry.reference, &entry.version);
        if let Err(cause) = copy.place(&target, &inputs.data_folder) {
            tracing::info!(subject = %entry.reference, %cause, "left to the tool");
            continue;
        }
        tracing::info!(subject = %entry.reference, "put in place");
        if lock_match == LockMatch::LacksH1 {
            hashes.insert(entry.address(), copy.contents().h1.clone());
            added.push((copy, target));
        }
    }
    let before = inputs.lock_text.clone().filter(|_| !added.is_empty())?;
    let file = inputs.folder.join(LOCK_FILE);
    let after = lock_text::with_hashes(&inputs.run.tool, &inputs.locked, &hashes);
    let write = || {
        let mode = file.metadata()?.permissions();
        if std::fs::read_to_string(&file)? != before {
            return Err(io::Error::other("it has changed meanwhile"));
        }
        replace(&file, &after, Permissions::from_mode(0o644)).map(|()| mode)
    };
    match write() {
        Ok(mode) => Some(LockEdit { file, before, mode, after, added }),
        Err(cause) => {
            tracing::info!(%cause, "cannot add hashes to the lock file");
            remove(&added);
            None
        }
    }
}

/// Unlinks providers whose hashes are not locked. The tool would otherwise unpack over them, and
/// write through the hard links into the store's copy.
fn remove(placed: &[(Unpacked, PathBuf)]) {
    placed.iter().for_each(|(_, target)| drop(std::fs::remove_dir_all(target)));
}

impl LockEdit {
    /// Restores the lock file, because a failed `init` must not change it. If the tool has
    /// rewritten the file since, it is kept, unless `is_wrong` says that an added hash is wrong.
    pub fn undo(&self, is_wrong: bool) -> io::Result<()> {
        if is_wrong || std::fs::read_to_string(&self.file)? == self.after {
            remove(&self.added);
            replace(&self.file, &self.before, self.mode.clone())?;
        }
        Ok(())
    }
}

//! Keeps a store usable by its owner and its group, whoever writes to it.
//!
//! Each new file or folder takes after the folder that it is in:
//!
//! - If root makes it, it gets that folder's owner and group. So `sudo plugmirror prefetch` leaves
//!   nothing that the service cannot write to, and the process keeps root's own set-up.
//! - If that folder's group, or everyone, may write to the folder, they get the same access to the
//!   new entry, whatever the umask is. A sticky folder such as `/tmp` passes no access on.
//!
//! Everything here blocks.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use rustix::fs::{Mode, OFlags};

const GROUP_WRITE: u32 = 0o020;
const OTHERS_WRITE: u32 = 0o002;
const STICKY: u32 = 0o1000;

/// What a new entry takes from its folder.
#[derive(Clone, Copy, PartialEq)]
pub enum Inherit {
    OwnerAndAccess,
    /// For a secret, a file whose mode is on record, or the top of a store. A store that is made in
    /// a folder which is open to all is not thereby open to all.
    Owner,
}

/// The permission bits that a folder with this mode gives to a new entry.
fn passed_on(folder_mode: u32, is_folder: bool) -> u32 {
    let group = if folder_mode & GROUP_WRITE != 0 { 0o070 } else { 0 };
    let others = if folder_mode & OTHERS_WRITE != 0 { 0o007 } else { 0 };
    let kinds = if is_folder { 0o777 } else { 0o666 };
    if folder_mode & STICKY != 0 { 0 } else { folder_mode & (group | others) & kinds }
}

/// Makes the entry that this process has just created at `path` take after its folder.
pub fn inherit(path: &Path, what: Inherit) -> io::Result<()> {
    let Some((parent, name)) = path.parent().zip(path.file_name()) else { return Ok(()) };
    let user = rustix::process::geteuid().as_raw();
    // A folder that this user may write to, but not list, is a drop box and has nothing to pass on.
    let Ok(folder) = File::open(parent) else { return Ok(()) };
    let model = folder.metadata()?;
    let gives_away = user == 0 && model.uid() != 0;
    let is_shared = passed_on(model.mode(), true) != 0;
    let shares = is_shared && what == Inherit::OwnerAndAccess;
    if !gives_away && !shares {
        return Ok(());
    }
    // The folder's owner could swap the entry for a link. Opening the entry through the open folder,
    // and refusing links, makes sure that root gives away nothing outside that folder.
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let entry = File::from(rustix::fs::openat(&folder, name, flags, Mode::empty())?);
    let found = entry.metadata()?;
    if found.uid() != user || (!found.is_dir() && found.nlink() > 1) {
        return Ok(());
    }
    if shares {
        // Only a member of the group can give the entry to it, and some file systems have no modes.
        let has_group =
            found.gid() == model.gid() || fchown(&entry, None, Some(model.gid())).is_ok();
        let is_open_to_all = model.mode() & OTHERS_WRITE != 0;
        let mode = found.mode() | passed_on(model.mode(), found.is_dir());
        if mode != found.mode() && (has_group || is_open_to_all) {
            entry.set_permissions(Permissions::from_mode(mode)).ok();
        }
    }
    if gives_away
        && let Err(cause) = fchown(&entry, Some(model.uid()), Some(model.gid()))
        // Root in a container may lack the right. In a shared folder, that locks nobody out.
        && !is_shared
    {
        let owner = model.uid();
        return Err(io::Error::new(
            cause.kind(),
            format!(
                "root cannot give new files to user {owner}, who owns the folder: {cause}; run as that user, or with CAP_CHOWN"
            ),
        ));
    }
    Ok(())
}

/// Makes a folder and its missing parents, in a way that survives a power cut.
pub fn create_folders(path: &Path, what: Inherit) -> io::Result<()> {
    let is_missing = |folder: &&Path| !folder.as_os_str().is_empty() && !folder.is_dir();
    let missing: Vec<&Path> = path.ancestors().take_while(is_missing).collect();
    for folder in missing.into_iter().rev() {
        match std::fs::create_dir(folder) {
            Ok(()) => inherit(folder, what).inspect_err(|_| drop(std::fs::remove_dir(folder)))?,
            Err(_) if folder.is_dir() => {}
            Err(cause) => return Err(cause),
        }
        if let Some(Ok(parent)) = folder.parent().map(File::open) {
            parent.sync_all()?;
        }
    }
    Ok(())
}

/// Creates a file that must not exist yet, and its folders.
pub fn create_file(path: &Path) -> io::Result<(File, tempfile::TempPath)> {
    create_folders(path.parent().unwrap_or(path), Inherit::OwnerAndAccess)?;
    let file = File::create_new(path)?;
    let name = tempfile::TempPath::try_from_path(path)?;
    inherit(path, Inherit::OwnerAndAccess)?;
    Ok((file, name))
}

/// Creates `PATH#NUMBER`, to be renamed to `path` once it is whole. A listing of the store leaves
/// such names out.
pub fn stage_file(path: &Path) -> io::Result<(File, tempfile::TempPath)> {
    let mut name = path.as_os_str().to_owned();
    name.push(format!("#{}", fastrand::u64(..)));
    create_file(name.as_ref())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_those_who_may_write_to_a_folder_get_its_new_entries() {
        for (folder, to_folder, to_file) in [
            (0o755, 0, 0),
            (0o2775, 0o070, 0o060),
            (0o770, 0o070, 0o060),
            (0o777, 0o077, 0o066),
            (0o1777, 0, 0),
        ] {
            assert_eq!((passed_on(folder, true), passed_on(folder, false)), (to_folder, to_file));
        }
    }
}

//! Walks and removes the folders on a disk. Everything here blocks.

use std::fs::DirEntry;
use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::Access;

/// Whether `entry` is a folder itself, and not a link to one.
pub fn is_folder(entry: &DirEntry) -> bool {
    entry.file_type().is_ok_and(|kind| kind.is_dir())
}

/// Everything that can be read below `top`, each folder before its contents. Links are not
/// followed.
pub fn walk(top: &Path) -> impl Iterator<Item = DirEntry> + use<> {
    let mut open = Vec::from_iter(std::fs::read_dir(top));
    std::iter::from_fn(move || {
        loop {
            let Some(Ok(entry)) = open.last_mut()?.next() else {
                open.pop();
                continue;
            };
            if is_folder(&entry) {
                open.extend(std::fs::read_dir(entry.path()));
            }
            return Some(entry);
        }
    })
}

/// Whether this user may list a folder, and add and remove its entries.
pub fn check_writable(folder: &Path) -> io::Result<()> {
    Ok(rustix::fs::access(folder, Access::READ_OK | Access::WRITE_OK | Access::EXEC_OK)?)
}

/// `top`, and the folders below it.
pub fn folders_from(top: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    std::iter::once(top.to_owned()).chain(walk(top).filter(is_folder).map(|entry| entry.path()))
}

/// Whether this user may remove a file, or all of a folder.
pub fn can_remove(path: &Path) -> bool {
    let is_folder = path.symlink_metadata().is_ok_and(|found| found.is_dir());
    path.parent().is_some_and(|parent| check_writable(parent).is_ok())
        && (!is_folder || folders_from(path).all(|folder| check_writable(&folder).is_ok()))
}

/// Removes a file or a folder, and returns whether it is gone. A folder that this user could remove
/// only in part is left whole.
pub fn remove(path: &Path) -> bool {
    can_remove(path)
        && std::fs::remove_file(path).or_else(|_| std::fs::remove_dir_all(path)).is_ok()
}

/// Keeps the `leftovers` that are removed, or with `dry_run` those that could be.
pub fn remove_all(leftovers: &mut Vec<(PathBuf, u64)>, dry_run: bool) {
    leftovers.retain(|(path, _)| if dry_run { can_remove(path) } else { remove(path) });
}

//! Looks at the folders on a disk. Everything here blocks.

use std::fs::DirEntry;
use std::path::Path;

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

//! A quick look at the files around a command, for signs of what it may need.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};

/// The search delays a command's start, and may begin in a home folder.
const DEEPEST: usize = 8;
const MOST_ENTRIES: usize = 20_000;

/// Shows `is_found` each file in this folder or a bounded way below it, until it says yes. Blocks.
pub fn any_file(top: &Path, mut is_found: impl FnMut(&str, PathBuf) -> bool) -> bool {
    let (mut pending, mut entries_left) = (VecDeque::from([(top.to_owned(), 0)]), MOST_ENTRIES);
    while let Some((folder, depth)) = pending.pop_front().filter(|_| entries_left > 0) {
        for entry in std::fs::read_dir(folder).into_iter().flatten().flatten().take(entries_left) {
            entries_left -= 1;
            let name = entry.file_name().to_string_lossy().into_owned();
            if is_found(&name, entry.path()) {
                return true;
            }
            let is_searched = depth < DEEPEST && !name.starts_with('.') && name != "node_modules";
            if is_searched && entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                pending.push_back((entry.path(), depth + 1));
            }
        }
    }
    false
}

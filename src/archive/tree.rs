//! A module's files, folders and links, as in its source. Paths are bytes, and need not be UTF-8.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};

use super::{Layout, MAX_ENTRIES};
use crate::base::printable;

pub(super) const MAX_PATH_LEN: usize = 1024;
/// The limit on all paths and link targets together, since they are kept in memory.
const MAX_NAME_BYTES: usize = 32 << 20;
/// The mode that a client gives a folder that has no entry of its own in the archive.
pub const DEFAULT_FOLDER_MODE: u32 = 0o755;

#[derive(Clone, Copy)]
pub(super) struct FileData {
    pub offset: u64,
    pub size: u64,
    pub mode: u32,
}

#[derive(Clone)]
pub(super) enum Node {
    File(FileData),
    /// Holds the folder's mode. A folder with contents need not have a node.
    Folder(u32),
    Link(Vec<u8>),
}

/// Files by path, with their contents in a scratch file.
pub struct Tree {
    pub(super) entries: BTreeMap<Vec<u8>, Node>,
    pub(super) scratch: File,
    pub(super) limit: u64,
    pub layout: Layout,
    used: u64,
    name_bytes: usize,
}

pub(super) fn refuse(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

/// Adds a name's length to `total`, and fails above [`MAX_NAME_BYTES`].
pub(super) fn count_name(total: &mut usize, name: &[u8]) -> io::Result<()> {
    *total += name.len();
    if *total > MAX_NAME_BYTES {
        return Err(refuse("its file names take more than 32 MiB".to_owned()));
    }
    Ok(())
}

pub(super) fn printable_path(path: &[u8]) -> String {
    printable(&String::from_utf8_lossy(path), 200)
}

pub(super) fn parts(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|part| !matches!(*part, b"" | b"."))
}

/// Removes empty and `.` parts and, as clients do, a leading slash. Refuses a path with `..`.
pub(super) fn clean(path: &[u8]) -> io::Result<Vec<u8>> {
    let cleaned = parts(path).collect::<Vec<_>>().join(&b'/');
    let escapes = path.split(|byte| b"/\\".contains(byte)).any(|part| part == b"..");
    if escapes || cleaned.is_empty() || path.len() > MAX_PATH_LEN || path.contains(&0) {
        let shown = printable_path(path);
        return Err(refuse(format!("the path `{shown}` is not a plain relative one")));
    }
    Ok(cleaned)
}

/// The entries below `folder`, which is empty or ends in a slash.
pub(super) fn inside<'a, T>(
    entries: &'a BTreeMap<Vec<u8>, T>,
    folder: &'a [u8],
) -> impl Iterator<Item = (&'a Vec<u8>, &'a T)> {
    entries.range(folder.to_vec()..).take_while(move |(path, _)| path.starts_with(folder))
}

impl Tree {
    /// `limit` bounds the total size of the files.
    pub fn new(scratch: File, limit: u64, layout: Layout) -> Tree {
        Tree { entries: BTreeMap::new(), scratch, used: 0, name_bytes: 0, limit, layout }
    }

    pub(super) fn too_large(&self) -> io::Error {
        refuse(format!("its files expand to more than {}", bytesize::ByteSize(self.limit)))
    }

    fn insert(&mut self, path: &[u8], entry: Node) -> io::Result<()> {
        if self.entries.len() >= MAX_ENTRIES {
            return Err(refuse(format!("it has more than {MAX_ENTRIES} files")));
        }
        if let Node::Link(target) = &entry {
            count_name(&mut self.name_bytes, target)?;
        }
        let path = clean(path)?;
        count_name(&mut self.name_bytes, &path)?;
        self.entries.insert(path, entry);
        Ok(())
    }

    /// Appends a file's contents to the scratch file, and normalises its mode for the layout.
    pub(super) fn store(&mut self, mode: u32, content: impl Read) -> io::Result<FileData> {
        let remaining = self.limit - self.used;
        let size = io::copy(&mut content.take(remaining.saturating_add(1)), &mut self.scratch)?;
        if size > remaining {
            return Err(self.too_large());
        }
        let mode = match self.layout {
            Layout::FilesOnly if mode & 0o100 == 0 => 0o644,
            Layout::FilesOnly => 0o755,
            // Drops set-user-id and similar bits, and makes the file readable by its owner.
            Layout::AsInstalled => mode & 0o777 | 0o400,
        };
        let data = FileData { offset: self.used, size, mode };
        self.used += size;
        Ok(data)
    }

    pub fn add_file(&mut self, path: &[u8], mode: u32, content: impl Read) -> io::Result<()> {
        let data = self.store(mode, content)?;
        self.insert(path, Node::File(data))
    }

    pub fn add_folder(&mut self, path: &[u8], mode: u32) -> io::Result<()> {
        if self.layout == Layout::FilesOnly || parts(path).next().is_none() {
            return Ok(());
        }
        self.insert(path, Node::Folder(mode & 0o777 | 0o500))
    }

    pub fn add_symlink(&mut self, path: &[u8], target: impl Read) -> io::Result<()> {
        let mut bytes = Vec::new();
        target.take(MAX_PATH_LEN as u64).read_to_end(&mut bytes)?;
        self.insert(path, Node::Link(bytes))
    }

    pub fn add_hard_link(&mut self, path: &[u8], target: &[u8]) -> io::Result<()> {
        let entry = self.entries.get(&clean(target)?).cloned();
        let unknown = || refuse(format!("`{}` links to no earlier file", printable_path(path)));
        self.insert(path, entry.ok_or_else(unknown)?)
    }

    /// Makes the folder that `glob` matches the new root. Exactly one folder must match, and a `*`
    /// does not cross a slash.
    pub fn strip_wrapper(&mut self, glob: &str) -> io::Result<()> {
        let patterns: Vec<_> = glob.split('/').map(wildmatch::WildMatch::new).collect();
        let matching_folder = |path: &Vec<u8>| {
            let names: Vec<&[u8]> = parts(path).collect();
            let folder = names.get(..patterns.len()).filter(|_| names.len() > patterns.len())?;
            let mut pairs = patterns.iter().zip(folder);
            pairs
                .all(|(pattern, name)| pattern.matches(&String::from_utf8_lossy(name)))
                .then(|| folder.join(&b'/'))
        };
        let mut folders: Vec<Vec<u8>> = self.entries.keys().filter_map(matching_folder).collect();
        folders.dedup();
        let [folder] = &folders[..] else {
            let found = folders.len();
            return Err(refuse(format!("`//{glob}` must match one folder, but matches {found}")));
        };
        // A client copies the subfolder, which resets the mode of every folder in it.
        let prefix = [&folder[..], b"/"].concat();
        for (path, mut entry) in std::mem::take(&mut self.entries) {
            if let Node::Folder(mode) = &mut entry {
                *mode = DEFAULT_FOLDER_MODE;
            }
            self.entries.extend(path.strip_prefix(&prefix[..]).map(|path| (path.to_vec(), entry)));
        }
        Ok(())
    }
}

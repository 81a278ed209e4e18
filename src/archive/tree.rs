//! A module's files, as its source has them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};

use super::MOST_ENTRIES;
use crate::base::text;

pub(super) const LONGEST_PATH: usize = 1024;
/// The limit on all paths and link targets together, since they are kept in memory.
const MOST_NAME_BYTES: usize = 32 << 20;

#[derive(Clone, Copy)]
pub(super) struct FileData {
    pub(super) offset: u64,
    pub(super) size: u64,
    pub(super) executable: bool,
}

#[derive(Clone)]
pub(super) enum Node {
    File(FileData),
    Link(String),
}

/// Files by path, with their contents in a scratch file.
pub struct Tree {
    pub(super) entries: BTreeMap<String, Node>,
    pub(super) scratch: File,
    used: u64,
    name_bytes: usize,
    pub(super) limit: u64,
}

pub(super) fn refuse(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

pub(super) fn count_name(total: &mut usize, name: &str) -> io::Result<()> {
    *total += name.len();
    if *total > MOST_NAME_BYTES {
        return Err(refuse("its file names take more than 32 MiB".to_owned()));
    }
    Ok(())
}

/// A relative path without empty or `.` parts.
pub(super) fn clean(path: &str) -> io::Result<String> {
    let parts: Vec<&str> = path.split('/').filter(|part| !matches!(*part, "" | ".")).collect();
    let escapes = path.starts_with('/') || path.split(['/', '\\']).any(|part| part == "..");
    if escapes || parts.is_empty() || path.len() > LONGEST_PATH || path.contains('\0') {
        return Err(refuse(format!(
            "the path `{}` is not a plain relative one",
            text::printable(path, 200)
        )));
    }
    Ok(parts.join("/"))
}

impl Tree {
    /// `limit` bounds the total size of the files.
    pub fn new(scratch: File, limit: u64) -> Tree {
        Tree { entries: BTreeMap::new(), scratch, used: 0, name_bytes: 0, limit }
    }

    pub(super) fn too_large(&self) -> io::Error {
        refuse(format!("its files expand to more than {}", bytesize::ByteSize(self.limit)))
    }

    fn insert(&mut self, path: &str, entry: Node) -> io::Result<()> {
        if self.entries.len() >= MOST_ENTRIES {
            return Err(refuse(format!("it has more than {MOST_ENTRIES} files")));
        }
        if let Node::Link(target) = &entry {
            count_name(&mut self.name_bytes, target)?;
        }
        let path = clean(path)?;
        count_name(&mut self.name_bytes, &path)?;
        self.entries.insert(path, entry);
        Ok(())
    }

    pub fn add_file(&mut self, path: &str, executable: bool, content: impl Read) -> io::Result<()> {
        let room = self.limit - self.used;
        let size = io::copy(&mut content.take(room.saturating_add(1)), &mut self.scratch)?;
        if size > room {
            return Err(self.too_large());
        }
        let content = FileData { offset: self.used, size, executable };
        self.used += size;
        self.insert(path, Node::File(content))
    }

    pub fn add_symlink(&mut self, path: &str, target: impl Read) -> io::Result<()> {
        let mut bytes = Vec::new();
        target.take(LONGEST_PATH as u64).read_to_end(&mut bytes)?;
        self.insert(path, Node::Link(String::from_utf8_lossy(&bytes).into_owned()))
    }

    pub fn add_hard_link(&mut self, path: &str, target: &str) -> io::Result<()> {
        let entry = self.entries.get(&clean(target)?).cloned();
        self.insert(
            path,
            entry.ok_or_else(|| refuse(format!("`{path}` links to no earlier file")))?,
        )
    }

    /// Makes the one top-level folder that `glob` matches the root.
    pub fn strip_wrapper(&mut self, glob: &str) -> io::Result<()> {
        let pattern = wildmatch::WildMatch::new(glob);
        let folders = self.entries.keys().filter_map(|path| Some(path.split_once('/')?.0));
        let mut folders: Vec<&str> = folders.filter(|folder| pattern.matches(folder)).collect();
        folders.dedup();
        let [folder] = folders[..] else {
            return Err(refuse(format!(
                "`//{glob}` must match one top-level folder, but matches {}",
                folders.len()
            )));
        };
        let prefix = format!("{folder}/");
        self.entries = std::mem::take(&mut self.entries)
            .into_iter()
            .filter_map(|(path, entry)| Some((path.strip_prefix(&prefix)?.to_owned(), entry)))
            .collect();
        Ok(())
    }
}

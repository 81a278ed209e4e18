//! A module's files, and the archive that is made of them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};

use flate2::{Compression, GzBuilder};

use super::MOST_ENTRIES;
use crate::base::text;

const LONGEST_PATH: usize = 1024;
const MOST_LINK_HOPS: usize = 16;
/// The limit on all paths and link targets together, since they are kept in memory.
const MOST_NAME_BYTES: usize = 32 << 20;
/// The limit on how many path components are looked up to resolve all of a tree's links.
const MOST_LINK_STEPS: usize = 10 * MOST_ENTRIES;

#[derive(Clone, Copy)]
struct FileData {
    offset: u64,
    size: u64,
    executable: bool,
}

#[derive(Clone)]
enum Node {
    File(FileData),
    Link(String),
}

/// Files by path, with their contents in a scratch file.
pub struct Tree {
    entries: BTreeMap<String, Node>,
    scratch: File,
    used: u64,
    name_bytes: usize,
    limit: u64,
}

fn refuse(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

fn count_name(total: &mut usize, name: &str) -> io::Result<()> {
    *total += name.len();
    if *total > MOST_NAME_BYTES {
        return Err(refuse("its file names take more than 32 MiB".to_owned()));
    }
    Ok(())
}

/// A relative path without empty or `.` parts.
fn clean(path: &str) -> io::Result<String> {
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

    fn too_large(&self) -> io::Error {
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

    /// Where `path` leads once every link on the way is followed. `None` if it leaves the tree.
    fn resolve(&self, path: &str, steps: &mut usize) -> Option<String> {
        let mut pending: Vec<&str> = path.rsplit('/').collect();
        let (mut reached, mut hops) = (Vec::new(), 0);
        while let Some(part) = pending.pop() {
            *steps += 1;
            match part {
                "" | "." => continue,
                ".." => drop(reached.pop()?),
                // No path in the tree is this deep.
                _ if reached.len() > LONGEST_PATH / 2 => return None,
                _ => reached.push(part),
            }
            if let Some(Node::Link(target)) = self.entries.get(&reached.join("/")) {
                hops += 1;
                if hops > MOST_LINK_HOPS || target.starts_with('/') {
                    return None;
                }
                reached.pop();
                pending.extend(target.rsplit('/'));
            }
        }
        Some(reached.join("/"))
    }

    /// Terraform unpacks a symbolic link as an empty file, so each becomes a copy of its target.
    fn flatten(&self, folder: &str, shown_as: &str, walk: &mut Walk) -> io::Result<()> {
        walk.open_folders.push(folder.to_owned());
        let inside = self.entries.range(folder.to_owned()..);
        for (path, entry) in inside.take_while(|(path, _)| path.starts_with(folder)) {
            walk.visited += 1;
            if walk.visited > MOST_ENTRIES {
                return Err(refuse(format!("its links multiply it beyond {MOST_ENTRIES} files")));
            }
            let shown = clean(&format!("{shown_as}{}", path.strip_prefix(folder).unwrap_or(path)))?;
            let target = match entry {
                Node::File(_) => Some(path.clone()),
                Node::Link(_) => self.resolve(path, &mut walk.link_steps),
            };
            count_name(&mut walk.name_bytes, &shown)?;
            if walk.link_steps > MOST_LINK_STEPS {
                return Err(refuse("its links are too many or too tangled to follow".to_owned()));
            }
            if let Some(Node::File(content)) = target.as_ref().and_then(|t| self.entries.get(t)) {
                walk.files.insert(shown, *content);
                continue;
            }
            let subfolder = target.filter(|t| !t.is_empty()).map(|t| t + "/").filter(|subfolder| {
                let circular = path.starts_with(subfolder) || walk.open_folders.contains(subfolder);
                let first = self.entries.range(subfolder.clone()..).next();
                !circular && first.is_some_and(|(path, _)| path.starts_with(subfolder))
            });
            match subfolder.filter(|_| walk.open_folders.len() <= MOST_LINK_HOPS) {
                Some(subfolder) => self.flatten(&subfolder, &(shown + "/"), walk)?,
                None => walk.dropped.push(shown),
            }
        }
        walk.open_folders.pop();
        Ok(())
    }

    /// Writes the archive, and returns the links left out because they lead to nothing in the tree.
    ///
    /// The bytes depend on paths, contents and the executable bit alone.
    pub fn write_tar_gz(mut self, out: &File) -> io::Result<Vec<String>> {
        let mut walk = Walk::default();
        self.flatten("", "", &mut walk)?;
        if walk.files.is_empty() {
            return Err(refuse("it holds no files".to_owned()));
        }
        if walk.files.values().map(|content| content.size).sum::<u64>() > self.limit {
            return Err(self.too_large());
        }
        let gzip =
            GzBuilder::new().operating_system(255).write(BufWriter::new(out), Compression::new(6));
        let mut tar = tar::Builder::new(gzip);
        for (path, content) in walk.files {
            let mut header = tar::Header::new_gnu();
            header.set_entry_type(tar::EntryType::Regular);
            header.set_size(content.size);
            header.set_mode(if content.executable { 0o755 } else { 0o644 });
            header.set_uid(0);
            header.set_gid(0);
            // 1980-01-02. Modules zip their own files to package cloud functions, and zip cannot
            // store a date before 1980.
            header.set_mtime(315_619_200);
            self.scratch.seek(SeekFrom::Start(content.offset))?;
            tar.append_data(&mut header, path, (&self.scratch).take(content.size))?;
        }
        tar.into_inner()?.finish()?.flush()?;
        Ok(walk.dropped)
    }
}

#[derive(Default)]
struct Walk {
    files: BTreeMap<String, FileData>,
    dropped: Vec<String>,
    open_folders: Vec<String>,
    visited: usize,
    name_bytes: usize,
    link_steps: usize,
}

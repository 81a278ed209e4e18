//! A tree without its links, and the archive that is made of it.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};

use flate2::{Compression, GzBuilder};

use super::MOST_ENTRIES;
use super::tree::{FileData, LONGEST_PATH, Node, Tree, clean, count_name, refuse};

const MOST_LINK_HOPS: usize = 16;
/// The limit on how many path components are looked up to resolve all of a tree's links.
const MOST_LINK_STEPS: usize = 10 * MOST_ENTRIES;

impl Tree {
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

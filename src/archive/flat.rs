//! Replaces a tree's symbolic links, and writes the result as a deterministic `.tar.gz`.
//!
//! Clients unpack a symbolic link as an empty file, so each link becomes a copy of its target.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;

use flate2::{Compression, GzBuilder};
use tar::EntryType;

use super::MAX_ENTRIES;
use super::tree::{
    DEFAULT_FOLDER_MODE, MAX_PATH_LEN, Node, Tree, clean, count_name, inside, parts,
    printable_path, refuse,
};

const MAX_LINK_HOPS: usize = 16;
/// The limit on how many path components are looked up to resolve all of a tree's links.
const MAX_LINK_STEPS: usize = 10 * MAX_ENTRIES;

/// A [`Tree`] whose links have been replaced with copies.
pub struct FlatTree {
    tree: Tree,
    walk: Walk,
}

/// The output of flattening, and the counters that bound its work.
#[derive(Default)]
struct Walk {
    /// Files and folders only.
    entries: BTreeMap<Vec<u8>, Node>,
    /// Links that were left out, because they dangle, leave the tree or form a cycle.
    dropped: Vec<String>,
    has_folder_links: bool,
    /// The stack of folders that are being copied, to detect cycles.
    open_folders: Vec<Vec<u8>>,
    visited: usize,
    name_bytes: usize,
    link_steps: usize,
}

impl Tree {
    pub fn flatten(self) -> io::Result<FlatTree> {
        let mut walk = Walk::default();
        self.copy_folder(b"", b"", &mut walk)?;
        Ok(FlatTree { tree: self, walk })
    }

    /// Where `path` leads once every link on the way is followed. `None` if it leaves the tree.
    fn resolve(&self, path: &[u8], steps: &mut usize) -> io::Result<Option<Vec<u8>>> {
        let mut pending: Vec<&[u8]> = parts(path).rev().collect();
        let mut reached = Vec::new();
        let mut hops = 0;
        while let Some(part) = pending.pop() {
            *steps += 1;
            if *steps > MAX_LINK_STEPS {
                return Err(refuse("its links are too many or too tangled to follow".to_owned()));
            }
            match part {
                b".." if reached.is_empty() => return Ok(None),
                b".." => drop(reached.pop()),
                // No path in the tree is this deep.
                _ if reached.len() > MAX_PATH_LEN / 2 => return Ok(None),
                _ => reached.push(part),
            }
            if let Some(Node::Link(target)) = self.entries.get(&reached.join(&b'/')) {
                hops += 1;
                if hops > MAX_LINK_HOPS || target.starts_with(b"/") {
                    return Ok(None);
                }
                reached.pop();
                pending.extend(parts(target).rev());
            }
        }
        Ok(Some(reached.join(&b'/')))
    }

    /// Copies the contents of `folder` to `destination`. Both are empty or end in a slash.
    fn copy_folder(&self, folder: &[u8], destination: &[u8], walk: &mut Walk) -> io::Result<()> {
        walk.open_folders.push(folder.to_vec());
        for (path, entry) in inside(&self.entries, folder) {
            walk.visited += 1;
            if walk.visited > MAX_ENTRIES {
                return Err(refuse(format!("its links multiply it beyond {MAX_ENTRIES} files")));
            }
            let copy = clean(&[destination, path.strip_prefix(folder).unwrap_or(path)].concat())?;
            count_name(&mut walk.name_bytes, &copy)?;
            match entry {
                Node::Link(_) => self.copy_target(path, copy, walk)?,
                _ => drop(walk.entries.insert(copy, entry.clone())),
            }
        }
        walk.open_folders.pop();
        Ok(())
    }

    /// Copies the file or folder that `link` points to, to the path `copy`.
    fn copy_target(&self, link: &[u8], copy: Vec<u8>, walk: &mut Walk) -> io::Result<()> {
        let Some(target) = self.resolve(link, &mut walk.link_steps)? else {
            walk.dropped.push(printable_path(&copy));
            return Ok(());
        };
        let folder = if target.is_empty() { Vec::new() } else { [&target[..], b"/"].concat() };
        let has_children = inside(&self.entries, &folder).next().is_some();
        let is_circular = link.starts_with(&folder) || walk.open_folders.contains(&folder);
        walk.has_folder_links |= has_children;
        match self.entries.get(&target) {
            Some(node) if !has_children || matches!(node, Node::File(_)) => {
                walk.entries.insert(copy, node.clone());
            }
            _ if has_children && !is_circular && walk.open_folders.len() <= MAX_LINK_HOPS => {
                self.copy_folder(&folder, &[&copy[..], b"/"].concat(), walk)?;
            }
            _ => walk.dropped.push(printable_path(&copy)),
        }
        Ok(())
    }
}

impl FlatTree {
    /// Whether any link pointed to a non-empty folder, even a link that was dropped as a cycle.
    pub fn has_folder_links(&self) -> bool {
        self.walk.has_folder_links
    }

    /// The paths of all files, except paths that are not UTF-8.
    pub fn files(&self) -> impl Iterator<Item = &str> {
        let files = self.walk.entries.iter().filter(|(_, node)| matches!(node, Node::File(_)));
        files.filter_map(|(path, _)| std::str::from_utf8(path).ok())
    }

    /// A file's contents, unless it is larger than `limit`.
    pub fn read(&self, path: &str, limit: u64) -> io::Result<Option<Vec<u8>>> {
        match self.walk.entries.get(path.as_bytes()) {
            Some(Node::File(data)) if data.size <= limit => {
                let mut content = vec![0; data.size as usize];
                self.tree.scratch.read_exact_at(&mut content, data.offset).map(|()| Some(content))
            }
            _ => Ok(None),
        }
    }

    /// Resolves `path` through the original tree's links. `None` if it leaves the tree.
    pub fn real_path(&mut self, path: &str) -> io::Result<Option<String>> {
        let real = self.tree.resolve(path.as_bytes(), &mut self.walk.link_steps)?;
        Ok(real.and_then(|real| String::from_utf8(real).ok()))
    }

    pub fn add_file(&mut self, path: &str, content: &[u8]) -> io::Result<()> {
        let data = self.tree.store(0o644, content)?;
        self.walk.entries.insert(clean(path.as_bytes())?, Node::File(data));
        Ok(())
    }

    /// Writes the archive, and returns the links that were left out.
    ///
    /// The bytes depend on paths, contents and modes alone.
    pub fn write_tar_gz(self, out: &File) -> io::Result<Vec<String>> {
        let FlatTree { tree, walk: Walk { entries, dropped, .. } } = self;
        let size = |node: &Node| if let Node::File(data) = node { Some(data.size) } else { None };
        let total = entries.values().filter_map(size).reduce(u64::saturating_add);
        if total.ok_or_else(|| refuse("it holds no files".to_owned()))? > tree.limit {
            return Err(tree.too_large());
        }
        let gzip =
            GzBuilder::new().operating_system(255).write(BufWriter::new(out), Compression::new(6));
        let mut tar = tar::Builder::new(gzip);
        for (path, node) in &entries {
            let has_children = || inside(&entries, &[&path[..], b"/"].concat()).next().is_some();
            match *node {
                Node::File(data) => {
                    (&tree.scratch).seek(SeekFrom::Start(data.offset))?;
                    let header = tar_header(EntryType::Regular, data.mode, data.size);
                    append(&mut tar, header, path, (&tree.scratch).take(data.size))?;
                }
                Node::Folder(mode) if mode != DEFAULT_FOLDER_MODE || !has_children() => {
                    append(&mut tar, tar_header(EntryType::Directory, mode, 0), path, io::empty())?;
                }
                _ => {}
            }
        }
        tar.into_inner()?.finish()?.flush()?;
        Ok(dropped)
    }
}

/// A header that says nothing about who made the archive, or when.
pub fn tar_header(kind: EntryType, mode: u32, size: u64) -> tar::Header {
    let mut header = tar::Header::new_gnu();
    header.set_entry_type(kind);
    header.set_size(size);
    header.set_mode(mode);
    header.set_uid(0);
    header.set_gid(0);
    // 1980-01-02. Modules zip their own files to package cloud functions, and zip cannot store a
    // date before 1980.
    header.set_mtime(315_619_200);
    header
}

fn append(
    tar: &mut tar::Builder<impl Write>,
    mut header: tar::Header,
    path: &[u8],
    content: impl Read,
) -> io::Result<()> {
    if std::str::from_utf8(path).is_ok() {
        return tar.append_data(&mut header, OsStr::from_bytes(path), content);
    }
    // The tar crate cannot truncate a long name that is not UTF-8. So such a name always goes into
    // a GNU long-name entry, and the file's own header gets a placeholder.
    let name = [path, b"\0"].concat();
    let mut long_name = tar_header(EntryType::GNULongName, 0o644, name.len() as u64);
    tar.append_data(&mut long_name, "@LongLink", &name[..])?;
    tar.append_data(&mut header, "@LongName", content)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::archive::Layout;

    fn flatten(links: impl IntoIterator<Item = (String, String)>) -> Result<(), String> {
        let mut tree = Tree::new(tempfile::tempfile().unwrap(), 1 << 20, Layout::AsInstalled);
        tree.add_file(b"0/file", 0o644, io::empty()).unwrap();
        for (path, target) in links {
            tree.add_symlink(path.as_bytes(), target.as_bytes()).unwrap();
        }
        tree.flatten().map(drop).map_err(|error| error.to_string())
    }

    #[test]
    fn links_that_are_tangled_or_multiply_the_tree_are_refused() {
        let circle = ("circle".to_owned(), "a/../".repeat(200) + "circle");
        let tangle = (1..400).map(|number| (number.to_string(), "circle".to_owned()));
        assert!(flatten(tangle.chain([circle])).unwrap_err().contains("too tangled"));
        let level =
            |n: u32| (0..30).map(move |link| (format!("{n}/{link}"), format!("../{}", n - 1)));
        assert!(flatten((1..5).flat_map(level)).unwrap_err().contains("multiply"));
    }
}

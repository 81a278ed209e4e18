//! The files of a module that was fetched, in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::{Component, Path, PathBuf};

use bytes::Bytes;

/// The folder at which the tree is mounted, so that a path which escapes the tree finds nothing.
pub const ROOT: &str = "/package";
const MAX_LINK_HOPS: usize = 16;

pub struct FetchedTree {
    /// The module's name in messages.
    name: String,
    /// Selects the files that are loaded into the tree, by their path relative to the root.
    pub is_wanted: fn(&str) -> bool,
    files: BTreeMap<PathBuf, Bytes>,
    links: BTreeMap<PathBuf, PathBuf>,
}

impl FetchedTree {
    pub fn new(name: String, is_wanted: fn(&str) -> bool) -> FetchedTree {
        FetchedTree { name, is_wanted, files: BTreeMap::new(), links: BTreeMap::new() }
    }

    pub fn add_file(&mut self, path: &str, content: Bytes) {
        self.files.insert(Path::new(ROOT).join(path), content);
    }

    pub fn add_link(&mut self, path: &str, target: &str) {
        self.links.insert(Path::new(ROOT).join(path), target.into());
    }

    /// Puts all of `inner` under `folder`.
    pub fn add_tree(&mut self, folder: &str, inner: FetchedTree) {
        let moved = |path: PathBuf| {
            Path::new(ROOT).join(folder).join(path.strip_prefix(ROOT).unwrap_or(&path))
        };
        self.files.extend(inner.files.into_iter().map(|(path, content)| (moved(path), content)));
        self.links.extend(inner.links.into_iter().map(|(path, target)| (moved(path), target)));
    }

    pub fn size(&self) -> usize {
        let paths = self.files.keys().chain(self.links.keys()).chain(self.links.values());
        let names: usize = paths.map(|path| path.as_os_str().len()).sum();
        names + self.files.values().map(Bytes::len).sum::<usize>()
    }

    /// Whether a symlink with a wanted name points to a file that `is_wanted` left out.
    pub fn lacks_a_linked_file(&self) -> bool {
        self.links.keys().any(|link| self.wants(link) && self.read(link).is_err())
    }

    fn wants(&self, path: &Path) -> bool {
        path.strip_prefix(ROOT).is_ok_and(|inner| (self.is_wanted)(&inner.to_string_lossy()))
    }

    pub fn label(&self, path: &Path) -> String {
        format!("{}//{}", self.name, path.strip_prefix(ROOT).unwrap_or(path).display())
    }

    /// Follows every symlink in `path`. Returns `None` after too many, as in a loop.
    pub fn resolve(&self, path: &Path) -> Option<PathBuf> {
        let mut pending: Vec<Component<'_>> = path.components().rev().collect();
        let mut reached = PathBuf::new();
        let mut hops = 0..MAX_LINK_HOPS;
        while let Some(part) = pending.pop() {
            match part {
                Component::ParentDir => drop(reached.pop()),
                Component::CurDir => {}
                _ => reached.push(part),
            }
            if let Some(target) = self.links.get(&reached) {
                hops.next()?;
                reached.pop();
                pending.extend(target.components().rev());
            }
        }
        Some(reached)
    }

    pub fn read(&self, path: &Path) -> Result<Option<Bytes>, String> {
        let Some(real) = self.resolve(path).filter(|real| real.starts_with(ROOT)) else {
            return Ok(None);
        };
        match self.files.get(&real) {
            None if !self.wants(&real) && self.names(&real).is_empty() => {
                Err("files of its type are not read from a fetched source".to_owned())
            }
            found => Ok(found.cloned()),
        }
    }

    /// The names in a folder. Only wanted files are loaded, so an empty folder looks missing.
    pub fn names(&self, folder: &Path) -> BTreeSet<OsString> {
        let Some(folder) = self.resolve(folder) else { return BTreeSet::new() };
        let mut names = names_in(&self.files, &folder);
        names.append(&mut names_in(&self.links, &folder));
        names
    }
}

/// The names of the files and folders that `paths` has directly in `folder`.
pub fn names_in<T>(paths: &BTreeMap<PathBuf, T>, folder: &Path) -> BTreeSet<OsString> {
    let inside =
        paths.range(folder.to_owned()..).map_while(|(path, _)| path.strip_prefix(folder).ok());
    inside.filter_map(|inner| Some(inner.iter().next()?.to_owned())).collect()
}

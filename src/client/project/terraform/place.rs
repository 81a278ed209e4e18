//! Files as the client will find them: on the disk, in a fetched module, or where Terragrunt will
//! have copied or written them. Nothing is really copied or written. Everything here blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fmt;
use std::io::Read;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;

use super::tree::{self, Tree, names_in};
use crate::base::text;
use crate::hcl::{Gap, Outcome};

const MAX_FILE_SIZE: u64 = 16 << 20;

/// A file or a folder, which need not exist.
#[derive(Clone)]
pub struct Place {
    files: Arc<Files>,
    /// Absolute, and without `.` or `..`.
    path: PathBuf,
}

enum Files {
    /// Messages show the paths under `start` as the user wrote it, which is `shown`.
    Disk {
        start: PathBuf,
        shown: PathBuf,
    },
    Tree(Tree),
    /// The folder `from` is copied over the folder `onto`.
    Copied {
        onto: Place,
        from: Place,
    },
    Written {
        under: Arc<Files>,
        written: BTreeMap<PathBuf, Written>,
    },
}

pub struct Written {
    /// What messages call it.
    pub label: String,
    pub content: Bytes,
}

impl From<Tree> for Place {
    fn from(tree: Tree) -> Place {
        Place { files: Arc::new(Files::Tree(tree)), path: tree::ROOT.into() }
    }
}

impl Place {
    pub fn on_disk(folder: &Path) -> Result<Place, String> {
        let path = std::fs::canonicalize(folder)
            .map_err(|cause| format!("cannot read {}: {cause}", folder.display()))?;
        let files = Files::Disk { start: path.clone(), shown: folder.to_owned() };
        Ok(Place { files: Arc::new(files), path })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn name(&self) -> String {
        self.path.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    /// Goes by the text of `path` alone, as the clients do, whatever links are on the way.
    pub fn join(&self, path: impl AsRef<Path>) -> Place {
        let mut joined = self.clone();
        for part in path.as_ref().components() {
            match part {
                Component::ParentDir => drop(joined.path.pop()),
                Component::CurDir => {}
                _ => joined.path.push(part),
            }
        }
        joined
    }

    pub fn parent(&self) -> Place {
        self.join("..")
    }

    /// This folder, once `from` is copied over it.
    pub fn with_copy_of(&self, from: &Place) -> Place {
        let files = Files::Copied { onto: self.clone(), from: from.clone() };
        Place { files: Arc::new(files), path: self.path.clone() }
    }

    /// This folder, once these files are written by their absolute paths.
    pub fn with_written(&self, written: BTreeMap<PathBuf, Written>) -> Place {
        self.among(&Arc::new(Files::Written { under: Arc::clone(&self.files), written }))
    }

    fn among(&self, files: &Arc<Files>) -> Place {
        Place { files: Arc::clone(files), path: self.path.clone() }
    }

    /// The places that a copy or a written file lies over, the upper one first.
    fn layers(&self) -> Vec<Place> {
        match &*self.files {
            Files::Disk { .. } | Files::Tree(_) => Vec::new(),
            Files::Copied { onto, from } => {
                let copied = self.path.strip_prefix(&onto.path).map(|inner| from.join(inner));
                copied.into_iter().chain([self.among(&onto.files)]).collect()
            }
            Files::Written { under, .. } => vec![self.among(under)],
        }
    }

    /// Where this was copied from, or else itself.
    pub fn origin(&self) -> Place {
        if matches!(&*self.files, Files::Written { written, .. } if written.contains_key(&self.path))
        {
            return self.clone();
        }
        let layers = self.layers();
        let layer = layers.iter().rev().skip(1).rfind(|upper| upper.exists()).or(layers.last());
        layer.map_or_else(|| self.clone(), Place::origin)
    }

    /// The paths on the disk that this is made of.
    pub fn disk_paths(&self) -> Vec<PathBuf> {
        match &*self.files {
            Files::Disk { .. } => vec![self.resolved().path],
            _ => self.layers().iter().flat_map(Place::disk_paths).collect(),
        }
    }

    /// The same, with every symbolic link followed.
    pub fn resolved(&self) -> Place {
        let path = match &*self.files {
            Files::Disk { .. } => std::fs::canonicalize(&self.path).ok(),
            Files::Tree(tree) => tree.resolve(&self.path),
            _ => self.layers().last().map(|lowest| lowest.resolved().path),
        };
        Place { files: Arc::clone(&self.files), path: path.unwrap_or_else(|| self.path.clone()) }
    }

    pub fn exists(&self) -> bool {
        match &*self.files {
            Files::Disk { .. } => self.path.exists(),
            Files::Tree(tree) => {
                matches!(tree.read(&self.path), Ok(Some(_))) || !tree.names(&self.path).is_empty()
            }
            Files::Written { written, .. } if written.contains_key(&self.path) => true,
            _ => self.layers().iter().any(Place::exists),
        }
    }

    /// The file's content, or `None` if no file is here.
    pub fn read(&self) -> Result<Option<Bytes>, String> {
        let failed = |cause: String| format!("cannot read {self}: {cause}");
        match &*self.files {
            Files::Disk { .. } => {
                read_from_disk(&self.path).map_err(|cause| failed(cause.to_string()))
            }
            Files::Tree(tree) => tree.read(&self.path).map_err(failed),
            Files::Written { written, .. } if let Some(file) = written.get(&self.path) => {
                Ok(Some(file.content.clone()))
            }
            _ => self.layers().iter().find_map(|layer| layer.read().transpose()).transpose(),
        }
    }

    /// The content of a file that an expression names. A missing file is an error, as in a real
    /// run; the content of an unreadable file is unknown.
    pub fn read_required(&self) -> Outcome<Bytes> {
        self.read().map_err(Gap::unknown)?.ok_or_else(|| Gap::error(format!("there is no {self}")))
    }

    /// The text of a file that only gives hints, so that one which cannot be read is like none.
    pub fn text(&self) -> Option<String> {
        let bytes = self.read().ok()??;
        let decoded = text::decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes));
        Some(text::with_unix_line_ends(&decoded))
    }

    /// What is in this folder, in order.
    pub fn children(&self) -> Result<Vec<Place>, String> {
        Ok(self.names()?.into_iter().map(|name| self.join(name)).collect())
    }

    fn names(&self) -> Result<BTreeSet<OsString>, String> {
        let mut names = match &*self.files {
            Files::Disk { .. } => {
                return std::fs::read_dir(&self.path)
                    .and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect())
                    .map_err(|cause| format!("cannot read {self}: {cause}"));
            }
            Files::Tree(tree) => return Ok(tree.names(&self.path)),
            Files::Copied { .. } => BTreeSet::new(),
            Files::Written { written, .. } => names_in(written, &self.path),
        };
        let mut problem = None;
        for layer in self.layers() {
            layer.names().map_or_else(|cause| problem = Some(cause), |more| names.extend(more));
        }
        // A folder need only be in one of the layers.
        problem.filter(|_| names.is_empty()).map_or(Ok(names), Err)
    }
}

/// A pipe or a device counts as no file, since reading it might never end.
fn read_from_disk(path: &Path) -> std::io::Result<Option<Bytes>> {
    if !path.is_file() {
        return Ok(None);
    }
    let mut content = Vec::new();
    std::fs::File::open(path)?.take(MAX_FILE_SIZE + 1).read_to_end(&mut content)?;
    match content.len() as u64 > MAX_FILE_SIZE {
        true => Err(std::io::Error::other("it is larger than 16 MiB")),
        false => Ok(Some(content.into())),
    }
}

/// Shows the file that a person would have to edit.
impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Place { files, path } = self.origin();
        match &*files {
            Files::Disk { start, shown } => match path.strip_prefix(start) {
                Ok(inner) if inner.as_os_str().is_empty() => shown.display().fmt(out),
                Ok(inner) => shown.join(inner).display().fmt(out),
                Err(_) => path.display().fmt(out),
            },
            Files::Tree(tree) => out.write_str(&tree.label(&path)),
            Files::Written { written, .. } if let Some(file) = written.get(&path) => {
                out.write_str(&file.label)
            }
            _ => path.display().fmt(out),
        }
    }
}

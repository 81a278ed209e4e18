//! A read-only virtual file system that shows files as the tool will find them: on disk, in a
//! fetched module, or where Terragrunt will copy or generate them. Everything here blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fmt;
use std::io::Read;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;

use super::tree::{self, FetchedTree, names_in};
use crate::base::{decode_text, with_unix_line_ends};
use crate::hcl::{EvalResult, NoValue};

const MAX_PROJECT_FILE_SIZE: u64 = 16 << 20;

/// The path of a file or a folder, which need not exist, and the file system that it belongs to.
#[derive(Clone)]
pub struct VfsPath {
    vfs: Arc<Vfs>,
    /// Absolute, and without `.` or `..`.
    path: PathBuf,
}

enum Vfs {
    /// The real disk. Messages show the prefix `start` as the user wrote it, which is `shown`.
    Disk { start: PathBuf, shown: PathBuf },
    /// A fetched module, in memory.
    Tree(FetchedTree),
    /// An overlay, in which the folder `from` appears to be copied over the folder `onto`.
    Copied { onto: VfsPath, from: VfsPath },
    /// An overlay, in which generated files appear on top of the file system `under`.
    Generated { under: Arc<Vfs>, generated: BTreeMap<PathBuf, GeneratedFile> },
}

/// A file that a `generate` block of Terragrunt writes.
#[derive(Clone)]
pub struct GeneratedFile {
    /// Relative to the folder that the file is generated in.
    pub path: String,
    /// The file's name in messages.
    pub label: String,
    pub content: Bytes,
    pub keeps_existing: bool,
}

impl From<FetchedTree> for VfsPath {
    fn from(tree: FetchedTree) -> VfsPath {
        VfsPath { vfs: Arc::new(Vfs::Tree(tree)), path: tree::ROOT.into() }
    }
}

impl VfsPath {
    pub fn on_disk(folder: &Path) -> Result<VfsPath, String> {
        let path = std::fs::canonicalize(folder)
            .map_err(|cause| format!("cannot read {}: {cause}", folder.display()))?;
        let vfs = Vfs::Disk { start: path.clone(), shown: folder.to_owned() };
        Ok(VfsPath { vfs: Arc::new(vfs), path })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn name(&self) -> String {
        self.path.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    /// Joins lexically, as the tools do: `..` removes the last component even if that is a symlink.
    pub fn join(&self, path: impl AsRef<Path>) -> VfsPath {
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

    pub fn parent(&self) -> VfsPath {
        self.join("..")
    }

    /// This path and each folder above it, nearest first.
    pub fn ancestors(&self) -> impl Iterator<Item = VfsPath> {
        self.path.ancestors().map(|path| self.join(path))
    }

    /// This folder as it would be with `from` copied over it. Nothing is really copied.
    pub fn with_copy_of(&self, from: &VfsPath) -> VfsPath {
        let vfs = Vfs::Copied { onto: self.clone(), from: from.clone() };
        VfsPath { vfs: Arc::new(vfs), path: self.path.clone() }
    }

    /// This folder as it would be with these files generated in it.
    pub fn with_generated(&self, files: &[GeneratedFile]) -> VfsPath {
        let target = |file: &GeneratedFile| self.join(&file.path);
        let written = files.iter().filter(|file| !(file.keeps_existing && target(file).exists()));
        let generated = written.map(|file| (target(file).path, file.clone())).collect();
        self.in_vfs(&Arc::new(Vfs::Generated { under: Arc::clone(&self.vfs), generated }))
    }

    fn in_vfs(&self, vfs: &Arc<Vfs>) -> VfsPath {
        VfsPath { vfs: Arc::clone(vfs), path: self.path.clone() }
    }

    /// This path in each layer of an overlay, topmost first. Other file systems have no layers.
    fn layers(&self) -> Vec<VfsPath> {
        match &*self.vfs {
            Vfs::Disk { .. } | Vfs::Tree(_) => Vec::new(),
            Vfs::Copied { onto, from } => {
                let copied = self.path.strip_prefix(&onto.path).map(|inner| from.join(inner));
                copied.into_iter().chain([self.in_vfs(&onto.vfs)]).collect()
            }
            Vfs::Generated { under, .. } => vec![self.in_vfs(under)],
        }
    }

    /// The original of a file that an overlay copies, or else this path itself.
    pub fn origin(&self) -> VfsPath {
        if let Vfs::Generated { generated, .. } = &*self.vfs
            && generated.contains_key(&self.path)
        {
            return self.clone();
        }
        let layers = self.layers();
        let layer = layers.iter().rev().skip(1).rfind(|upper| upper.exists()).or(layers.last());
        layer.map_or_else(|| self.clone(), VfsPath::origin)
    }

    /// The real paths behind this path: one for each layer that is on disk.
    pub fn disk_paths(&self) -> Vec<PathBuf> {
        match &*self.vfs {
            Vfs::Disk { .. } => vec![self.resolved().path],
            _ => self.layers().iter().flat_map(VfsPath::disk_paths).collect(),
        }
    }

    /// This path with every symlink followed.
    pub fn resolved(&self) -> VfsPath {
        let path = match &*self.vfs {
            Vfs::Disk { .. } => std::fs::canonicalize(&self.path).ok(),
            Vfs::Tree(tree) => tree.resolve(&self.path),
            _ => self.layers().last().map(|lowest| lowest.resolved().path),
        };
        VfsPath { vfs: self.vfs.clone(), path: path.unwrap_or_else(|| self.path.clone()) }
    }

    pub fn exists(&self) -> bool {
        match &*self.vfs {
            Vfs::Disk { .. } => self.path.exists(),
            Vfs::Tree(tree) => {
                matches!(tree.read(&self.path), Ok(Some(_))) || !tree.names(&self.path).is_empty()
            }
            Vfs::Generated { generated, .. } if generated.contains_key(&self.path) => true,
            _ => self.layers().iter().any(VfsPath::exists),
        }
    }

    /// The file's content, or `None` if no file is here.
    pub fn read(&self) -> Result<Option<Bytes>, String> {
        let failed = |cause: &dyn fmt::Display| format!("cannot read {self}: {cause}");
        match &*self.vfs {
            Vfs::Disk { .. } => read_from_disk(&self.path).map_err(|cause| failed(&cause)),
            Vfs::Tree(tree) => tree.read(&self.path).map_err(|cause| failed(&cause)),
            Vfs::Generated { generated, .. } if let Some(file) = generated.get(&self.path) => {
                Ok(Some(file.content.clone()))
            }
            _ => self.layers().iter().find_map(|layer| layer.read().transpose()).transpose(),
        }
    }

    /// The content of a file that an expression names. A missing file is an error, as in a real
    /// run; the content of an unreadable file is unknown.
    pub fn read_required(&self) -> EvalResult<Bytes> {
        let content = self.read().map_err(NoValue::unknown)?;
        content.ok_or_else(|| NoValue::error(format!("there is no {self}")))
    }

    /// The file's text, or `None` if it is missing or unreadable. For files that only give hints.
    pub fn text(&self) -> Option<String> {
        let bytes = self.read().ok()??;
        let decoded = decode_text(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes));
        Some(with_unix_line_ends(&decoded))
    }

    /// The entries of this folder, sorted by name.
    pub fn children(&self) -> Result<Vec<VfsPath>, String> {
        Ok(self.names()?.into_iter().map(|name| self.join(name)).collect())
    }

    fn names(&self) -> Result<BTreeSet<OsString>, String> {
        let mut names = match &*self.vfs {
            Vfs::Disk { .. } => {
                return std::fs::read_dir(&self.path)
                    .and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect())
                    .map_err(|cause| format!("cannot read {self}: {cause}"));
            }
            Vfs::Tree(tree) => return Ok(tree.names(&self.path)),
            Vfs::Copied { .. } => BTreeSet::new(),
            Vfs::Generated { generated, .. } => names_in(generated, &self.path),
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
    std::fs::File::open(path)?.take(MAX_PROJECT_FILE_SIZE + 1).read_to_end(&mut content)?;
    if content.len() as u64 > MAX_PROJECT_FILE_SIZE {
        return Err(std::io::Error::other("it is larger than 16 MiB"));
    }
    Ok(Some(content.into()))
}

/// Shows the file that a person would have to edit.
impl fmt::Display for VfsPath {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let VfsPath { vfs, path } = self.origin();
        match &*vfs {
            Vfs::Disk { start, shown } => match path.strip_prefix(start) {
                Ok(inner) if inner.as_os_str().is_empty() => shown.display().fmt(out),
                Ok(inner) => shown.join(inner).display().fmt(out),
                Err(_) => path.display().fmt(out),
            },
            Vfs::Tree(tree) => out.write_str(&tree.label(&path)),
            Vfs::Generated { generated, .. } if let Some(file) = generated.get(&path) => {
                out.write_str(&file.label)
            }
            _ => path.display().fmt(out),
        }
    }
}

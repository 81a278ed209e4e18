use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

/// A file that the configuration depends on, with its metadata from just before it was read. Two
/// values for the same path differ if the file has changed in between.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Watched {
    path: PathBuf,
    inode_size_mtime: Option<(u64, u64, i64, i64)>,
}

impl Watched {
    /// Follows symlinks, since Kubernetes updates a mounted file by replacing a symlink. Blocks.
    pub fn now(path: PathBuf) -> Watched {
        let metadata = std::fs::metadata(&path).ok();
        let stamp = metadata.map(|file| (file.ino(), file.len(), file.mtime(), file.mtime_nsec()));
        Watched { path, inode_size_mtime: stamp }
    }

    /// Blocks.
    pub fn again(self) -> Watched {
        Watched::now(self.path)
    }
}

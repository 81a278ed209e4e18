use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

/// A file that the configuration depends on, with its metadata from just before it was read. Two
/// values for the same path differ if the file has changed in between.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WatchedFile {
    path: PathBuf,
    inode_size_mtime: Option<(u64, u64, i64, i64)>,
}

impl WatchedFile {
    /// Follows symlinks, since Kubernetes updates a mounted file by replacing a symlink. Blocks.
    pub fn stat(path: PathBuf) -> WatchedFile {
        let metadata = std::fs::metadata(&path).ok();
        let stamp = metadata.map(|file| (file.ino(), file.len(), file.mtime(), file.mtime_nsec()));
        WatchedFile { path, inode_size_mtime: stamp }
    }

    /// Blocks.
    pub fn stat_again(self) -> WatchedFile {
        WatchedFile::stat(self.path)
    }
}

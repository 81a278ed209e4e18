use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

/// A file that the configuration was read from, as it stood just before that.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Watched {
    path: PathBuf,
    stamp: Option<(u64, u64, i64, i64)>,
}

impl Watched {
    /// Links are followed, since Kubernetes swaps a mounted file by moving one. Blocks.
    pub fn now(path: PathBuf) -> Watched {
        let stamp = std::fs::metadata(&path)
            .ok()
            .map(|file| (file.ino(), file.len(), file.mtime(), file.mtime_nsec()));
        Watched { path, stamp }
    }

    /// Blocks.
    pub fn again(self) -> Watched {
        Watched::now(self.path)
    }
}

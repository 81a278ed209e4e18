//! Frees space on a full disk, by removing what can be made again without any upstream.
//!
//! Unpacked copies go first, and then the files in a bucket's tier, each the least recently used
//! first. The store's own files are never removed here. Everything here blocks.

use std::collections::HashSet;
use std::fs::{DirEntry, Metadata};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::Key;
use super::walk::{is_folder, remove, walk};

/// Finding what to remove takes a listing, so each round frees at least this much.
const MIN_FREED: u64 = 32 << 20;
const MAX_ROUNDS: usize = 256;

#[derive(Debug)]
pub struct Room {
    unpacked: PathBuf,
    /// The store's folder, if that is only the tier in front of a bucket.
    tier: Option<PathBuf>,
    freeing: Mutex<()>,
}

/// A file or an unpacked copy that may be removed.
struct Candidate {
    path: PathBuf,
    /// Upstream no longer has the file, so this may be its last copy.
    is_irreplaceable: bool,
    used: (i64, i64),
    /// How much its removal frees. A file that is also linked into a project frees nothing.
    size: u64,
}

/// The bytes of a file system.
pub struct Space {
    pub free: u64,
    pub total: u64,
}

impl Space {
    pub fn of(folder: &Path) -> io::Result<Space> {
        let found = rustix::fs::statvfs(folder)?;
        let bytes = |blocks: u64| blocks.saturating_mul(found.f_frsize);
        Ok(Space { free: bytes(found.f_bavail), total: bytes(found.f_blocks) })
    }

    /// Fails unless a block can be written in `folder`. Only trying shows an exhausted quota.
    pub fn writable_in(folder: &Path) -> io::Result<Space> {
        tempfile::tempfile_in(folder)?.write_all(&[1; 4096])?;
        // A file system that does not tell its size is taken to have room.
        let unknown = Space { free: u64::MAX, total: u64::MAX };
        Ok(Space::of(folder).ok().filter(|space| space.total > 0).unwrap_or(unknown))
    }
}

pub fn is_full(cause: &io::Error) -> bool {
    matches!(cause.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// The file system that `path` is on, or would be on if it existed.
pub fn device_of(path: &Path) -> Option<u64> {
    path.ancestors().find_map(|path| path.metadata().ok()).map(|found| found.dev())
}

fn candidate(path: PathBuf, files: impl Iterator<Item = Metadata>) -> Candidate {
    let mut candidate = Candidate { path, is_irreplaceable: false, used: (0, 0), size: 0 };
    for file in files.filter(Metadata::is_file) {
        candidate.used = candidate.used.max((file.mtime(), file.mtime_nsec()));
        candidate.size += if file.nlink() == 1 { file.len() } else { 0 };
    }
    candidate
}

impl Room {
    pub fn new(unpacked: PathBuf, tier: Option<PathBuf>) -> Room {
        Room { unpacked, tier, freeing: Mutex::default() }
    }

    /// Runs `write`, and while it finds the disk full, frees space and runs it again. `device` is
    /// the file system that it writes to, and `size` is about how much it writes.
    pub fn retry<T>(
        &self,
        device: impl Fn() -> Option<u64>,
        size: u64,
        mut write: impl FnMut() -> io::Result<T>,
    ) -> io::Result<T> {
        for _ in 0..MAX_ROUNDS {
            match write() {
                Err(cause) if is_full(&cause) => {}
                ended => return ended,
            }
            // Even if nothing is left to remove, another writer may just have freed enough.
            if self.free(device(), size.max(MIN_FREED)) == 0 {
                break;
            }
        }
        write()
    }

    /// Frees `wanted` bytes on `device` as far as it can, and returns how many it has freed.
    pub fn free(&self, device: Option<u64>, wanted: u64) -> u64 {
        let _one_at_a_time = self.freeing.lock();
        let mut freed = 0;
        for list in [Room::copies, Room::tier_files] {
            let mut candidates = if freed < wanted { list(self) } else { Vec::new() };
            candidates.sort_by_key(|candidate| (candidate.is_irreplaceable, candidate.used));
            for Candidate { path, size, .. } in candidates {
                if freed < wanted && size > 0 && device_of(&path) == device && remove(&path) {
                    freed += size;
                }
            }
        }
        if freed > 0 {
            tracing::warn!(
                freed,
                "the disk is running out of space, so unpacked copies or copies of the bucket's files were removed; set a lower `store.max_size` or `store.local_size`"
            );
        }
        freed
    }

    fn copies(&self) -> Vec<Candidate> {
        let folders = std::fs::read_dir(&self.unpacked).into_iter().flatten().flatten();
        let files = |folder: &Path| walk(folder).filter_map(|entry| entry.metadata().ok());
        folders.map(|folder| candidate(folder.path(), files(&folder.path()))).collect()
    }

    fn tier_files(&self) -> Vec<Candidate> {
        // While a record is waiting to be sent, the tier may have the only copy of its file.
        let is_all_sent = |tier: &&PathBuf| walk(&tier.join("unsent")).all(|it| is_folder(&it));
        let entries =
            self.tier.iter().filter(is_all_sent).flat_map(|tier| walk(&tier.join("files")));
        let whole = entries.filter(|entry| !entry.file_name().as_encoded_bytes().contains(&b'#'));
        let digest = |entry: &DirEntry| Key::raw(entry.file_name().to_string_lossy()).digest();
        let marks = self.tier.iter().flat_map(|tier| walk(&tier.join("irreplaceable")));
        let marked: HashSet<_> = marks.filter_map(|mark| digest(&mark)).collect();
        let file = |entry: DirEntry| Candidate {
            is_irreplaceable: digest(&entry).is_some_and(|digest| marked.contains(&digest)),
            ..candidate(entry.path(), entry.metadata().into_iter())
        };
        whole.map(file).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;

    #[test]
    fn the_oldest_copies_go_first_and_never_a_file_that_the_bucket_may_lack() {
        let top = tempfile::tempdir().unwrap();
        let file = |name: &str, used: u64| {
            let path = top.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(&path, "1234").unwrap();
            File::open(&path)
                .unwrap()
                .set_modified(UNIX_EPOCH + Duration::from_secs(used))
                .unwrap();
            path
        };
        let (linked, tiered) = (file("unpacked/a/file", 1), file("tier/files/ab/file", 1));
        let (new, old) = (file("unpacked/b/file", 3), file("unpacked/c/file", 2));
        std::fs::hard_link(&linked, top.path().join("project")).unwrap();
        let unsent = file("tier/unsent/pins/note", 1);
        let room = Room::new(top.path().join("unpacked"), Some(top.path().join("tier")));
        let device = device_of(top.path());

        assert_eq!(room.free(device.map(|other| other + 1), 100), 0);
        assert!(room.free(device, 1) == 4 && new.exists() && !old.exists());
        assert!(room.free(device, 100) == 4 && tiered.exists());
        std::fs::remove_file(unsent).unwrap();
        let write =
            || if tiered.exists() { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) };
        room.retry(|| device, 1, write).unwrap();
        assert!(linked.exists());
    }
}

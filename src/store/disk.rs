//! The local half: the whole store, or the tier in front of a bucket.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use moka::sync::Cache;
use object_store::local::LocalFileSystem;

use super::Key;
use super::objects::Objects;
use crate::base::blocking;
use crate::base::clock::Time;
use crate::base::error::{Error, Result};
use crate::base::flight::Flights;
use crate::verify::Digest;

/// Anything this old and unfinished belongs to no live process.
pub const ABANDONED_AFTER: Duration = Duration::from_secs(3600);

pub struct Disk {
    pub objects: Objects,
    root: PathBuf,
    /// The files that this process has hashed, as they were then.
    checked: Cache<Digest, Stamp>,
    checks: Flights<Opened>,
}

#[derive(Clone)]
pub enum Opened {
    Intact(Arc<File>),
    Missing,
    Damaged(String),
}

#[derive(Clone, Copy, PartialEq)]
struct Stamp {
    inode: u64,
    modified: (i64, i64),
}

impl Stamp {
    fn of(metadata: &Metadata) -> Stamp {
        Stamp { inode: metadata.ino(), modified: (metadata.mtime(), metadata.mtime_nsec()) }
    }

    /// Using a file sets its time to a whole millisecond. Any other new time means a write.
    fn vouches_for(self, now: Stamp) -> bool {
        self == now || (self.inode == now.inode && now.modified.1 % 1_000_000 == 0)
    }
}

impl Disk {
    /// Blocks.
    pub fn new(root: &Path, largest_record: u64) -> Result<Disk> {
        let failure = |cause: &dyn std::fmt::Display| {
            Error::store(format!(
                "cannot use {} for the store: {cause}; choose a writable folder with --data-dir",
                root.display()
            ))
        };
        std::fs::create_dir_all(root).map_err(|cause| failure(&cause))?;
        let backend = LocalFileSystem::new_with_prefix(root).map_err(|cause| failure(&cause))?;
        Ok(Disk {
            objects: Objects {
                backend: Arc::new(backend.with_fsync(true)),
                place: root.display().to_string().into(),
                part_size: 1 << 20,
                largest_record,
            },
            root: root.to_owned(),
            checked: Cache::new(50_000),
            checks: Flights::default(),
        })
    }

    pub fn path(&self, key: &Key) -> PathBuf {
        self.root.join(key.as_str())
    }

    /// Checks the size now, and the digest unless this process has. Records a use at `used`.
    pub async fn open(&self, digest: Digest, size: u64, used: Option<Time>) -> Result<Opened> {
        let path = self.path(&Key::file(digest));
        let failure = move |cause: io::Error| {
            Error::store(format!("cannot read the stored file {digest}: {cause}"))
        };
        let stamp = self.checked.get(&digest);
        let opened = blocking(move || match open_and_touch(&path, stamp, used) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            other => other.map(Some).map_err(failure),
        });
        let Some((file, actual_size, known)) = opened.await? else { return Ok(Opened::Missing) };
        if actual_size != size {
            return Ok(Opened::Damaged(format!("expected {size} bytes, found {actual_size}")));
        }
        if known {
            return Ok(Opened::Intact(file));
        }
        let checked = self.checked.clone();
        let check = blocking(move || {
            let (actual, _) = Digest::of_file(&file).map_err(failure)?;
            if actual != digest {
                return Ok(Opened::Damaged(format!("expected SHA-256 {digest}, found {actual}")));
            }
            touch(&file, used);
            checked.insert(digest, Stamp::of(&file.metadata().map_err(failure)?));
            Ok(Opened::Intact(file))
        });
        self.checks.join(digest.to_string(), check).await
    }

    /// `file` must have been verified against `digest`.
    pub async fn put(&self, digest: Digest, size: u64, file: &Arc<File>, now: Time) -> Result<()> {
        let key = Key::file(digest);
        self.objects.upload(&key, file, size).await?;
        let path = self.path(&key);
        let stamp = blocking(move || {
            let stored = File::open(path).inspect(|stored| touch(stored, Some(now)));
            Ok(stored.and_then(|stored| stored.metadata()).ok())
        });
        if let Some(metadata) = stamp.await? {
            self.checked.insert(digest, Stamp::of(&metadata));
        }
        Ok(())
    }

    /// The half-written `NAME#N` files that a crash leaves, which object_store does not list.
    pub async fn abandoned_writes(&self, now: Time) -> Result<Vec<(PathBuf, u64)>> {
        let root = self.root.clone();
        blocking(move || {
            let mut folders =
                ["files", "pins", "documents", "kept"].map(|area| root.join(area)).to_vec();
            let mut found = Vec::new();
            while let Some(folder) = folders.pop() {
                for entry in std::fs::read_dir(folder).into_iter().flatten().flatten() {
                    if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                        folders.push(entry.path());
                    } else if entry.file_name().as_encoded_bytes().contains(&b'#') {
                        found.extend(if_abandoned(&entry, now));
                    }
                }
            }
            Ok(found)
        })
        .await
    }
}

pub fn if_abandoned(entry: &std::fs::DirEntry, now: Time) -> Option<(PathBuf, u64)> {
    let metadata = entry.metadata().ok()?;
    (now.since(metadata.modified().ok()?.into()) > ABANDONED_AFTER)
        .then(|| (entry.path(), metadata.len()))
}

/// Returns the file, its size, and whether `stamp` still vouches for its contents.
fn open_and_touch(
    path: &Path,
    stamp: Option<Stamp>,
    used: Option<Time>,
) -> io::Result<(Arc<File>, u64, bool)> {
    let file = File::open(path)?;
    let metadata = file.metadata()?;
    let known = stamp.is_some_and(|stamp| stamp.vouches_for(Stamp::of(&metadata)));
    if known {
        touch(&file, used);
    }
    Ok((Arc::new(file), metadata.len(), known))
}

/// The modification time is the last use, which eviction reads. A read-only store still serves.
fn touch(file: &File, used: Option<Time>) {
    if let Some(time) = used {
        file.set_modified(time.into()).ok();
    }
}

//! The store's folder on the local disk. Without a bucket it is the whole store. With one it is the
//! **tier**: a local cache in front of the bucket.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use moka::sync::Cache;
use object_store::local::LocalFileSystem;
use parking_lot::RwLock;

use super::Key;
use super::health::{Health, WriteProblem};
use super::last_use::UseMarkers;
use super::local::{LocalFolder, with_remedy, write_file};
use super::objects::{Objects, StoredObject};
use super::owner::{Inherit, create_folders};
use super::room::{Room, device_of};
use super::walk::{is_folder, walk};
use crate::archive::PositionedReader;
use crate::base::{Clock, Error, Flights, Result, Time, blocking};
use crate::verify::{Digest, Receipt, Unverified, Verified};

/// Anything this old and unfinished belongs to no live process.
pub const ABANDONED_AFTER: Duration = Duration::from_secs(3600);
/// The folders of the store in which a crash can leave a half-written object.
const AREAS: [&str; 13] = [
    "alarms",
    "documents",
    "evicted",
    "files",
    "irreplaceable",
    "kept",
    "keys",
    "pins",
    "purges",
    "refs",
    "served",
    "unsent",
    "unsigned",
];

pub struct Disk {
    pub objects: Objects,
    pub markers: UseMarkers,
    pub room: Arc<Room>,
    root: PathBuf,
    /// A receipt for each file that this process has verified, so that it is not hashed again.
    receipts: Cache<Digest, Receipt>,
    checks: Flights<Opened>,
    health: Health,
}

#[derive(Clone)]
pub enum Opened {
    Intact(Verified),
    Missing,
    Damaged(String),
}

impl Disk {
    /// Blocks.
    pub fn new(root: &Path, data_dir: &Path, is_tier: bool, max_record_len: u64) -> Result<Disk> {
        let failure = |cause: &dyn std::fmt::Display| {
            Error::store(format!(
                "cannot use {} for the store: {cause}; choose a writable folder with --data-dir",
                root.display()
            ))
        };
        let top = if root.starts_with(data_dir) { data_dir } else { root };
        create_folders(top, Inherit::Owner)
            .and_then(|()| create_folders(root, Inherit::OwnerAndAccess))
            .map_err(|cause| failure(&cause))?;
        let reader = LocalFileSystem::new_with_prefix(root).map_err(|cause| failure(&cause))?;
        let room = Arc::new(Room::new(data_dir.join("unpacked"), is_tier.then(|| root.to_owned())));
        let backend = LocalFolder {
            reader: reader.with_fsync(true),
            root: root.to_owned(),
            room: Arc::clone(&room),
        };
        Ok(Disk {
            objects: Objects {
                backend: Arc::new(RwLock::new(Arc::new(backend))),
                is_bucket: false,
                place: root.display().to_string().into(),
                part_size: 1 << 20,
                max_record_len,
                max_key_len: usize::MAX,
            },
            markers: UseMarkers::of_store(root),
            room,
            root: root.to_owned(),
            receipts: Cache::new(50_000),
            checks: Flights::default(),
            health: Health::default(),
        })
    }

    pub fn path(&self, key: &Key) -> PathBuf {
        self.root.join(key.as_str())
    }

    pub async fn write_problem(&self, clock: &Clock) -> Option<WriteProblem> {
        self.health.check(&self.root, clock).await
    }

    /// Opens a stored file and checks its size. Its digest is checked too, unless this process has
    /// verified it before. If `used` is given, it is recorded as the file's last use.
    pub async fn open(&self, digest: Digest, size: u64, used: Option<Time>) -> Result<Opened> {
        let path = self.path(&Key::file(digest));
        let failure = move |cause: io::Error| {
            Error::store(format!("cannot read the stored file {digest}: {cause}"))
        };
        let (receipt, markers) = (self.receipts.get(&digest), self.markers.clone());
        let open = move || {
            let file = Arc::new(File::open(path)?);
            let metadata = file.metadata()?;
            let verified = receipt.and_then(|receipt| receipt.redeem(&file, &metadata));
            if verified.is_some() {
                markers.touch(&file, digest, used);
            }
            io::Result::Ok((file, metadata.len(), verified))
        };
        let (file, actual_size, verified) = match blocking(move || Ok(open())).await? {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(Opened::Missing),
            opened => opened.map_err(failure)?,
        };
        if actual_size != size {
            return Ok(Opened::Damaged(format!("expected {size} bytes, found {actual_size}")));
        }
        if let Some(verified) = verified {
            return Ok(Opened::Intact(verified));
        }
        let (receipts, markers) = (self.receipts.clone(), self.markers.clone());
        let check = blocking(move || {
            let file = Unverified::hash(file).map_err(failure)?;
            let Ok(verified) = file.verify_digest(digest) else {
                let actual = file.digest();
                return Ok(Opened::Damaged(format!("expected SHA-256 {digest}, found {actual}")));
            };
            markers.touch(file.file(), digest, used);
            receipts.insert(digest, verified.receipt(&file.file().metadata().map_err(failure)?));
            Ok(Opened::Intact(verified))
        });
        self.checks.join(digest.to_string(), check).await
    }

    /// Records a use of the file. Returns whether a file of this size is there.
    pub async fn touch(&self, digest: Digest, size: u64, now: Time) -> bool {
        let (path, markers) = (self.path(&Key::file(digest)), self.markers.clone());
        let touched = blocking(move || {
            let found = File::open(path).and_then(|file| Ok((file.metadata()?, file))).ok();
            let Some((metadata, file)) = found.filter(|(own, _)| own.len() == size) else {
                return Ok(false);
            };
            // `touch` sets whole milliseconds. A finer time shows a write, which receipts must see.
            if metadata.mtime_nsec() % 1_000_000 == 0 {
                markers.touch(&file, digest, Some(now));
            } else {
                markers.mark(digest, now);
            }
            Ok(true)
        });
        touched.await.unwrap_or_default()
    }

    pub async fn put(&self, verified: &Verified, now: Time) -> Result<()> {
        let key = Key::file(verified.digest());
        let (path, root, own) = (self.path(&key), self.root.clone(), verified.clone());
        let (target, source) = (path.clone(), Arc::clone(verified.file()));
        let copy = move |mut to: &File| {
            let mut from = io::BufReader::with_capacity(1 << 20, PositionedReader::new(&source));
            io::copy(&mut from, &mut to).map(drop)
        };
        let room = Arc::clone(&self.room);
        let write = move || {
            let write =
                || move_in(&own, &target, &root).or_else(|_| write_file(&target, true, &copy));
            room.retry(|| device_of(&target), own.size(), write)
        };
        blocking(move || Ok(write())).await?.map_err(|cause| {
            let (place, why) = (&self.objects.place, with_remedy(&cause));
            Error::store(format!("cannot write {key} in the store at {place}: {why}")).transient()
        })?;
        let (digest, markers) = (verified.digest(), self.markers.clone());
        let metadata = blocking(move || {
            let stored =
                File::open(path).inspect(|stored| markers.touch(stored, digest, Some(now)));
            Ok(stored.and_then(|stored| stored.metadata()).ok())
        });
        if let Some(metadata) = metadata.await? {
            self.receipts.insert(verified.digest(), verified.receipt(&metadata));
        }
        Ok(())
    }

    /// Sets the time of each of the disk's `files` to its last use by any user.
    pub async fn apply_marked_uses(&self, files: &mut [StoredObject]) -> Result<()> {
        let markers = self.markers.clone();
        let marked = blocking(move || Ok(markers.read())).await?;
        for file in files {
            let time = file.key.digest().and_then(|digest| marked.get(&digest));
            file.modified = time.map_or(file.modified, |time| file.modified.max(*time));
        }
        Ok(())
    }

    /// The entries of `folder` that are named after a file which has left the disk, or that are
    /// half-written.
    pub async fn orphans_in(&self, folder: &Path, now: Time) -> Result<Vec<(PathBuf, u64)>> {
        let (folder, root) = (folder.to_owned(), self.root.clone());
        blocking(move || {
            let has_file = |entry: &std::fs::DirEntry| {
                let name = entry.file_name().to_string_lossy().into_owned();
                let digest = Key::raw(&name).digest().filter(|_| !name.contains('#'));
                digest.is_some_and(|digest| root.join(Key::file(digest).as_str()).exists())
            };
            let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
            let unused = entries.filter(|entry| !has_file(entry));
            Ok(unused.filter_map(|entry| if_abandoned(&entry, now)).collect())
        })
        .await
    }

    /// The half-written `NAME#N` files that a crash leaves, which object_store does not list.
    pub async fn abandoned_writes(&self, now: Time) -> Result<Vec<(PathBuf, u64)>> {
        let root = self.root.clone();
        blocking(move || {
            let entries = AREAS.iter().flat_map(|area| walk(&root.join(area)));
            let staged = entries.filter(|entry| {
                !is_folder(entry) && entry.file_name().as_encoded_bytes().contains(&b'#')
            });
            Ok(staged.filter_map(|entry| if_abandoned(&entry, now)).collect())
        })
        .await
    }
}

/// Moves a download into the store at `root`, in a way that survives a power cut. Blocks.
fn move_in(verified: &Verified, path: &Path, root: &Path) -> io::Result<()> {
    let name = verified.name().ok_or(io::ErrorKind::Unsupported)?;
    verified.file().sync_all()?;
    create_folders(path.parent().unwrap_or(root), Inherit::OwnerAndAccess)?;
    std::fs::rename(name, path)?;
    let mut folders = path.ancestors().skip(1).take_while(|folder| folder.starts_with(root));
    folders.try_for_each(|folder| File::open(folder)?.sync_all())
}

pub fn if_abandoned(entry: &std::fs::DirEntry, now: Time) -> Option<(PathBuf, u64)> {
    let metadata = entry.metadata().ok()?;
    (now.since(metadata.modified().ok()?.into()) > ABANDONED_AFTER)
        .then(|| (entry.path(), metadata.len()))
}

//! The unpacked copies of archives, which this machine keeps beside the store.
//!
//! The copies are not part of the store, and a lost or changed copy is made again. Their files are
//! linked into projects, where anything may write to them. So each file is given a time in the
//! past, and a copy counts only while all its files still have that time.

use std::collections::HashSet;
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::owner::{Inherit, create_folders, inherit};
use super::walk::{is_folder, remove, remove_all, walk};
use super::{Key, Store, record};
use crate::base::{Error, Result, Time, blocking, tasks};
use crate::verify::Digest;

const CONTENTS: &str = "contents.json";
/// The folder of the files themselves, in a copy and in one that is being made.
pub const TREE: &str = "tree";

/// What an archive unpacks to.
#[derive(Serialize, Deserialize)]
pub struct Contents {
    /// The `h1:` hash of the files.
    pub h1: String,
    pub files: Vec<UnpackedFile>,
    /// The folders that the archive has entries for.
    pub folders: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct UnpackedFile {
    pub path: String,
    pub size: u64,
    pub mode: u32,
    pub sha256: Digest,
}

#[derive(Serialize, Deserialize)]
struct UnpackedRecord {
    archive: Digest,
    /// The modification time of every file. It is a whole second, which any archiver keeps.
    written: Time,
    contents: Contents,
}

#[derive(Clone)]
pub struct Unpacked {
    folder: PathBuf,
    record: Arc<UnpackedRecord>,
}

/// What [`Store::trim_unpacked`] has removed, and the size of the rest.
#[derive(Default)]
pub struct Trimmed {
    pub removed: Vec<(PathBuf, u64)>,
    pub size: u64,
}

/// Whether a path stays inside its folder, and means the same to every tool and system.
pub fn is_plain_path(path: &str) -> bool {
    !path.contains(|letter: char| letter == '\\' || letter.is_control())
        && path.split('/').all(|part| !matches!(part, "" | "." | ".."))
}

impl Unpacked {
    /// Blocks.
    fn read(folder: PathBuf) -> Option<Unpacked> {
        let sealed = std::fs::read(folder.join(CONTENTS)).ok()?;
        let record: UnpackedRecord = record::open(&Key::raw(CONTENTS), &sealed).ok()?;
        let Contents { files, folders, .. } = &record.contents;
        let is_sound = folder.ends_with(record.archive.to_string())
            && files.iter().map(|file| &file.path).chain(folders).all(|path| is_plain_path(path));
        is_sound.then(|| Unpacked { folder, record: Arc::new(record) })
    }

    pub fn archive(&self) -> Digest {
        self.record.archive
    }

    pub fn contents(&self) -> &Contents {
        &self.record.contents
    }

    pub(super) fn written(&self) -> SystemTime {
        self.record.written.into()
    }

    pub(super) fn tree(&self) -> PathBuf {
        self.folder.join(TREE)
    }

    fn size(&self) -> u64 {
        self.contents().files.iter().fold(0, |sum, file| sum.saturating_add(file.size))
    }

    /// Whether `tree` has this copy's files, judged by size, mode and time alone. Blocks.
    pub(super) fn is_unchanged_in(&self, tree: &Path) -> bool {
        self.contents().files.iter().all(|file| {
            let is_same = |found: Metadata| {
                found.is_file()
                    && (found.len(), found.mode() & 0o7777) == (file.size, file.mode)
                    && found.modified().ok() == Some(self.written())
            };
            tree.join(&file.path).symlink_metadata().is_ok_and(is_same)
        })
    }

    /// Lets all who share the store remove this new copy. Its files keep their modes. Blocks.
    fn inherit(&self) -> io::Result<()> {
        for path in [self.folder.clone(), self.folder.join(CONTENTS), self.tree()] {
            inherit(&path, Inherit::OwnerAndAccess)?;
        }
        walk(&self.tree()).try_for_each(|entry| {
            let what = if is_folder(&entry) { Inherit::OwnerAndAccess } else { Inherit::Owner };
            inherit(&entry.path(), what)
        })
    }

    /// Hashes every file. Blocks.
    pub fn is_intact(&self) -> bool {
        let digest = |path: &str| Digest::of_file(&File::open(self.tree().join(path))?);
        let mut files = self.contents().files.iter();
        files.all(|file| digest(&file.path).is_ok_and(|found| found == (file.sha256, file.size)))
    }
}

impl Store {
    /// The copy of the stored archive, if both are there and nothing has written to the copy. This
    /// counts as a use of both.
    pub async fn open_unpacked(&self, archive: Digest, size: u64) -> Option<Unpacked> {
        let (folder, now) = (self.unpacked_folder.join(archive.to_string()), self.clock.now());
        let markers = self.disk.markers.clone();
        let opened = blocking(move || {
            let copy = Unpacked::read(folder).filter(|copy| copy.is_unchanged_in(&copy.tree()));
            if let Some(Ok(record)) = copy.as_ref().map(|it| File::open(it.folder.join(CONTENTS))) {
                markers.touch(&record, archive, Some(now));
            }
            Ok(copy)
        });
        let copy = opened.await.ok()??;
        self.touch_file(archive, size).await.then_some(copy)
    }

    /// Keeps what has been unpacked to [`TREE`] in `staged`, in place of any earlier copy.
    pub async fn keep_unpacked(
        &self,
        archive: Digest,
        staged: PathBuf,
        contents: Contents,
    ) -> Result<Unpacked> {
        let folder = self.unpacked_folder.join(archive.to_string());
        let written = Time::from(self.clock.system_time() - Duration::from_secs(2)).whole_seconds();
        let copy =
            Unpacked { folder, record: Arc::new(UnpackedRecord { archive, written, contents }) };
        let (sealed, own) = (record::seal(&*copy.record)?, copy.clone());
        let keep = move || -> io::Result<()> {
            for file in &own.contents().files {
                File::open(staged.join(TREE).join(&file.path))?.set_modified(own.written())?;
            }
            std::fs::write(staged.join(CONTENTS), sealed)?;
            remove(&own.folder);
            create_folders(own.folder.parent().unwrap_or(&own.folder), Inherit::OwnerAndAccess)?;
            std::fs::rename(&staged, &own.folder)?;
            own.inherit().inspect_err(|_| _ = remove(&own.folder))
        };
        blocking(move || Ok(keep())).await?.map_err(|cause| {
            Error::store(format!("cannot write in {}: {cause}", self.unpacked_folder.display()))
        })?;
        self.has_grown.store(true, Ordering::Relaxed);
        Ok(copy)
    }

    pub async fn forget_unpacked(&self, archive: Digest) {
        let folder = self.unpacked_folder.join(archive.to_string());
        let forget = move || {
            // Without its record a copy is never used, even if this user cannot remove its files.
            std::fs::remove_file(folder.join(CONTENTS)).ok();
            remove(&folder)
        };
        tasks::spawn_blocking(forget).await.ok();
    }

    /// Every copy whose record can be read, the most recently used first, and the other folders.
    pub async fn all_unpacked(&self) -> Result<(Vec<Unpacked>, Vec<PathBuf>)> {
        let (top, markers) = (self.unpacked_folder.clone(), self.disk.markers.clone());
        blocking(move || {
            let (mut copies, mut others) = (Vec::new(), Vec::new());
            for entry in std::fs::read_dir(top).into_iter().flatten().flatten() {
                match Unpacked::read(entry.path()) {
                    Some(copy) => copies.push(copy),
                    None => others.push(entry.path()),
                }
            }
            let marked = markers.read();
            copies.sort_by_cached_key(|copy| {
                let own =
                    copy.folder.join(CONTENTS).metadata().and_then(|record| record.modified());
                std::cmp::Reverse(
                    own.ok().map(Time::from).max(marked.get(&copy.archive()).copied()),
                )
            });
            Ok((copies, others))
        })
        .await
    }

    /// Keeps as many copies as fit under the disk's size cap beside the stored files. No archive is
    /// evicted for a copy, since a copy can be made again offline. Call this after
    /// [`Store::evict`].
    ///
    /// With `dry_run_gone` nothing is removed, and the files in that set count as already gone.
    pub async fn trim_unpacked(&self, dry_run_gone: Option<&HashSet<Key>>) -> Result<Trimmed> {
        let (copies, damaged) = self.all_unpacked().await?;
        if copies.is_empty() && damaged.is_empty() {
            return Ok(Trimmed::default());
        }
        let mut files = self.disk.objects.list(&Key::raw("files")).await?;
        files.retain(|file| dry_run_gone.is_none_or(|gone| !gone.contains(&file.key)));
        let cap = if self.has_bucket() { Some(self.settings.local_size) } else { self.max_size() };
        let capacity =
            cap.unwrap_or(u64::MAX).saturating_sub(files.iter().map(|file| file.size).sum());
        let held: HashSet<Digest> = files.iter().filter_map(|file| file.key.digest()).collect();
        let mut trimmed =
            Trimmed { removed: damaged.into_iter().map(|path| (path, 0)).collect(), size: 0 };
        for copy in copies {
            if held.contains(&copy.archive()) && copy.size() <= capacity - trimmed.size {
                trimmed.size += copy.size();
            } else {
                trimmed.removed.push((copy.folder.clone(), copy.size()));
            }
        }
        let is_dry_run = dry_run_gone.is_some();
        let trimmed = blocking(move || {
            // A copy that is another user's, or on a read-only disk, goes on taking its space.
            let total = |copies: &[(PathBuf, u64)]| {
                copies.iter().fold(0, |sum: u64, (_, size)| sum.saturating_add(*size))
            };
            let chosen = total(&trimmed.removed);
            remove_all(&mut trimmed.removed, is_dry_run);
            trimmed.size = trimmed.size.saturating_add(chosen - total(&trimmed.removed));
            Ok(trimmed)
        });
        let trimmed = trimmed.await?;
        if is_dry_run {
            return Ok(trimmed);
        }
        // Until the disk is measured again, a new file that crowds a copy out prompts another pass.
        self.tier_size.fetch_add(trimmed.size, Ordering::Relaxed);
        if !self.has_bucket() {
            self.metrics.store_size.add(trimmed.size.cast_signed());
        }
        Ok(trimmed)
    }
}

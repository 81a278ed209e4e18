//! Size caps: least recently used files go first. Records are small, and stay.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::atomic::Ordering;

use super::disk::if_abandoned;
use super::{Key, Store, StoredObject, record};
use crate::base::blocking;
use crate::base::clock::Time;
use crate::base::error::Result;
use crate::verify::Digest;

type Uses = HashMap<Digest, Time>;

pub struct Eviction {
    pub evicted: Vec<StoredObject>,
    /// What the files take afterwards.
    pub size: u64,
}

/// Chooses files to evict, least recently used first, until the rest fit in `cap`.
fn choose(mut files: Vec<StoredObject>, cap: u64, spared: &HashSet<Digest>) -> Eviction {
    let mut size: u64 = files.iter().map(|file| file.size).sum();
    let is_spared =
        |file: &StoredObject| file.key.digest().is_none_or(|digest| spared.contains(&digest));
    let room =
        cap.saturating_sub(files.iter().filter(|file| is_spared(file)).map(|file| file.size).sum());
    // A file too large ever to fit is evicted first. Otherwise all the older files would be evicted
    // in a vain attempt to make room for it.
    files.sort_by(|a, b| {
        (a.size <= room, a.modified, &a.key).cmp(&(b.size <= room, b.modified, &b.key))
    });
    files.retain(|file| {
        let goes = size > cap && !is_spared(file);
        size -= if goes { file.size } else { 0 };
        goes
    });
    Eviction { evicted: files, size }
}

impl Store {
    /// Prompts an eviction pass if a size cap may have been passed. It is called after each new
    /// file. Between passes, the sizes that it goes by are this process's own estimates.
    pub fn check_caps(&self) {
        self.has_grown.store(true, Ordering::Relaxed);
        let on_disk = self.tier_size.load(Ordering::Relaxed);
        let over = match self.bucket {
            // The bucket's size is known only by listing it.
            Some(_) => on_disk > self.settings.local_size || self.settings.max_size.is_some(),
            None => {
                self.metrics.store_size.set(on_disk.cast_signed());
                self.settings.max_size.is_some_and(|cap| on_disk > cap)
            }
        };
        if over {
            self.over_cap.notify_one();
        }
    }

    pub async fn may_be_over_cap(&self) {
        self.over_cap.notified().await;
    }

    /// Whether this process has stored a file, and so may have taken the store over a size cap.
    pub fn needs_eviction(&self) -> bool {
        self.has_grown.load(Ordering::Relaxed)
            && self.is_reachable()
            && (self.has_bucket() || self.max_size().is_some())
    }

    /// When a pin moves to a new file, spares that file from eviction if the earlier one was
    /// spared. The earlier file's `kept` mark is left for `gc` to remove.
    pub async fn keep_in_place_of(&self, earlier: Digest, new: Digest, pin: &Key) -> Result<()> {
        if self.is_reachable() && self.primary().size(&Key::kept(earlier, pin)).await?.is_some() {
            self.mark(&Key::kept(new, pin)).await?;
        }
        Ok(())
    }

    pub fn max_size(&self) -> Option<u64> {
        self.settings.max_size
    }

    /// Measures the primary and brings it down to `cap`. An open file stays readable to its end.
    ///
    /// With `rehearsal` nothing is removed, and the files in it count as already gone.
    pub async fn evict(
        &self,
        cap: Option<u64>,
        rehearsal: Option<&[StoredObject]>,
    ) -> Result<Eviction> {
        let added_before = self.tier_size.load(Ordering::Relaxed);
        let mut files = self.list("files").await?;
        let gone: HashSet<&Key> =
            rehearsal.into_iter().flatten().map(|object| &object.key).collect();
        files.retain(|file| !gone.contains(&file.key));
        let (dry_run, mut spared) = (rehearsal.is_some(), HashSet::new());
        if cap.is_some() {
            spared = self.spared().await?;
            self.apply_recorded_uses(&mut files, dry_run).await?;
        }
        let mut eviction = choose(files, cap.unwrap_or(u64::MAX), &spared);
        if dry_run {
            return Ok(eviction);
        }
        // A `prefetch` may mark a chosen file as kept while this runs, so the marks are listed
        // again before each batch. More marks make larger batches, so the work stays linear.
        let chosen = std::mem::take(&mut eviction.evicted);
        for batch in chosen.chunks((spared.len() / 16).max(16)) {
            let spared = self.spared().await?;
            for file in batch {
                if file.key.digest().is_some_and(|digest| spared.contains(&digest)) {
                    eviction.size += file.size;
                    continue;
                }
                self.delete(&file.key).await?;
                self.metrics.evictions.inc();
                eviction.evicted.push(file.clone());
            }
        }
        let mut size = eviction.size;
        if self.bucket.is_none() {
            size = self.measured_disk(size, added_before);
        }
        self.metrics.store_size.set(size.cast_signed());
        Ok(eviction)
    }

    async fn spared(&self) -> Result<HashSet<Digest>> {
        Ok(self.list("kept").await?.iter().filter_map(|mark| mark.key.digest()).collect())
    }

    /// Replaces the estimate of the disk's size with the measured `size`, plus what has been added
    /// since the estimate was `before`. Files that arrived during the pass may be counted twice,
    /// which only prompts another pass.
    fn measured_disk(&self, size: u64, before: u64) -> u64 {
        let corrected = |now: u64| size + now.saturating_sub(before);
        let estimate = self
            .tier_size
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |now| Some(corrected(now)));
        corrected(estimate.unwrap_or(before))
    }

    /// Brings the tier in front of a bucket down to `local_size`.
    pub async fn trim_tier(&self) -> Result<()> {
        if self.bucket.is_none() {
            return Ok(());
        }
        let added_before = self.tier_size.load(Ordering::Relaxed);
        let files = self.disk.objects.list(&Key::raw("files")).await?;
        let eviction = choose(files, self.settings.local_size, &HashSet::new());
        for file in &eviction.evicted {
            self.disk.objects.delete(&file.key).await?;
        }
        self.measured_disk(eviction.size, added_before);
        Ok(())
    }

    /// Writes a journal of the files that this replica has used. Eviction needs it because an
    /// object in a bucket, unlike a file on disk, cannot have its modification time updated.
    pub async fn record_uses(&self) -> Result<()> {
        let uses = self.uses.lock().clone();
        if uses.is_empty() || !self.is_reachable() {
            return Ok(());
        }
        // They are forgotten only once they are written. Otherwise a write that fails, or that a
        // shutdown interrupts, would make the files just used look like the oldest.
        self.write_uses(&uses).await?;
        self.uses.lock().retain(|digest, time| uses.get(digest) != Some(time));
        Ok(())
    }

    async fn write_uses(&self, uses: &Uses) -> Result<()> {
        let key = Key::raw(format!("uses/{:016x}.json", fastrand::u64(..)));
        self.primary().put(&key, record::seal(uses)?).await
    }

    /// Moves each file's time up to its last recorded use, and folds the journals into one.
    async fn apply_recorded_uses(&self, files: &mut [StoredObject], dry_run: bool) -> Result<()> {
        if self.bucket.is_none() {
            return Ok(());
        }
        let mut latest = self.uses.lock().clone();
        let journals = self.list("uses").await?;
        for journal in &journals {
            let bytes = self.primary().get(&journal.key).await?.unwrap_or_default();
            for (digest, time) in record::open::<Uses>(&journal.key, &bytes).unwrap_or_default() {
                latest.entry(digest).and_modify(|known| *known = time.max(*known)).or_insert(time);
            }
        }
        let mut current = Uses::new();
        for file in files {
            if let Some((digest, time)) =
                file.key.digest().and_then(|digest| latest.remove_entry(&digest))
            {
                file.modified = file.modified.max(time);
                current.insert(digest, time);
            }
        }
        if journals.len() > 1 && !dry_run {
            self.write_uses(&current).await?;
            for journal in &journals {
                self.primary().delete(&journal.key).await?;
            }
        }
        Ok(())
    }

    /// Removes the half-written files and scratch folders that crashes left on the disk.
    pub async fn sweep(&self, dry_run: bool) -> Result<Vec<(PathBuf, u64)>> {
        let now = self.clock.now();
        let mut leftovers = self.disk.abandoned_writes(now).await?;
        leftovers.extend(self.unused_indexes(now).await?);
        let claims = self.sweep_claims(dry_run).await;
        let local = self.sweep_with_spool(leftovers, dry_run).await?;
        let leases = self.sweep_leases(dry_run).await?.into_iter();
        Ok([local, claims, leases.map(|lease| (lease.key.as_str().into(), lease.size)).collect()]
            .concat())
    }

    /// Removes `leftovers`, and the scratch folders that crashes left.
    pub(super) async fn sweep_with_spool(
        &self,
        mut leftovers: Vec<(PathBuf, u64)>,
        dry_run: bool,
    ) -> Result<Vec<(PathBuf, u64)>> {
        let (spool_folder, now) = (self.spool_folder.clone(), self.clock.now());
        blocking(move || {
            let scratch = std::fs::read_dir(spool_folder).into_iter().flatten().flatten();
            let old = scratch.filter_map(|entry| if_abandoned(&entry, now));
            leftovers.extend(old.filter(|(path, _)| !super::scratch::is_in_use(path)));
            if !dry_run {
                leftovers.retain(|(path, _)| {
                    std::fs::remove_file(path).or_else(|_| std::fs::remove_dir_all(path)).is_ok()
                });
            }
            Ok(leftovers)
        })
        .await
    }
}

//! Size caps: least recently used files go first, and last copies go last. Records are small, and
//! stay.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Key, Store, StoredObject};
use crate::base::Result;
use crate::verify::Digest;

pub struct Eviction {
    pub evicted: Vec<StoredObject>,
    /// The total size of the files that remain.
    pub size: u64,
    /// The remaining files that may be evicted, the least recently used first.
    pub(super) next: Vec<StoredObject>,
}

pub fn total_size<'a>(files: impl IntoIterator<Item = &'a StoredObject>) -> u64 {
    files.into_iter().fold(0, |sum, file| sum.saturating_add(file.size))
}

/// Chooses files to evict, least recently used first, until the rest fit in `cap`. The files in
/// `last` go after all others, one set after the other.
fn choose(
    mut files: Vec<StoredObject>,
    cap: u64,
    spared: &HashSet<Digest>,
    last: &[HashSet<Digest>],
) -> Eviction {
    let mut size = total_size(&files);
    let is_spared =
        |file: &StoredObject| file.key.digest().is_none_or(|digest| spared.contains(&digest));
    let capacity = cap.saturating_sub(total_size(files.iter().filter(|file| is_spared(file))));
    // A file too large ever to fit is evicted first. Otherwise all the older files would be evicted
    // to free space for it, to no effect.
    files.sort_by_cached_key(|file| {
        let digest = file.key.digest();
        let turn = last.iter().rposition(|set| digest.is_some_and(|digest| set.contains(&digest)));
        (file.size <= capacity, turn, file.modified, digest)
    });
    files.retain(|file| !is_spared(file));
    let goes = |file: &StoredObject| {
        let goes = size > cap;
        size -= if goes { file.size } else { 0 };
        goes
    };
    let (evicted, next) = files.into_iter().partition(goes);
    Eviction { evicted, size, next }
}

impl Store {
    /// Prompts an eviction pass if a size cap may have been passed. Call this after each new file.
    /// Between passes, the sizes are this process's own estimates.
    pub fn check_caps(&self) {
        self.has_grown.store(true, Relaxed);
        let on_disk = self.tier_size.load(Relaxed);
        let over = match self.bucket {
            // Other replicas add to the bucket too, so its census has to be read.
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
        self.has_grown.load(Relaxed)
            && self.is_reachable()
            && (self.has_bucket() || self.max_size().is_some())
    }

    /// When a pin moves to a new file, spares that file from eviction if the earlier one was
    /// spared. The earlier file's `kept` marker is left for `gc` to remove.
    pub async fn keep_in_place_of(&self, earlier: Digest, new: Digest, pin: &Key) -> Result<()> {
        if self.is_reachable() && self.primary().size(&Key::kept(earlier, pin)).await?.is_some() {
            self.put_marker(&Key::kept(new, pin)).await?;
        }
        Ok(())
    }

    pub fn max_size(&self) -> Option<u64> {
        self.settings.max_size
    }

    /// Measures the primary and brings it down to `cap`. An open file stays readable to its end.
    ///
    /// With `dry_run_gone` nothing is removed, and the files in that list count as already gone.
    pub async fn evict(
        &self,
        cap: Option<u64>,
        dry_run_gone: Option<&[StoredObject]>,
    ) -> Result<Eviction> {
        let added_before = self.tier_size.load(Relaxed);
        let began = self.clock.now();
        let mut files = self.list("files").await?;
        if let Some(bucket) = &self.bucket {
            let listed: HashSet<&Key> = files.iter().map(|file| &file.key).collect();
            bucket.uncounted.lock().retain(|file| !listed.contains(&file.key));
        }
        let gone: HashSet<&Key> =
            dry_run_gone.into_iter().flatten().map(|object| &object.key).collect();
        files.retain(|file| !gone.contains(&file.key));
        let dry_run = dry_run_gone.is_some();
        if cap.is_some() {
            self.apply_recorded_uses(&mut files, !dry_run).await?;
        }
        let eviction = self.evict_among(files, cap, dry_run).await?;
        if dry_run {
            return Ok(eviction);
        }
        let size = match &self.bucket {
            Some(bucket) => {
                self.take_census(&eviction, began).await;
                eviction.size + total_size(&*bucket.uncounted.lock())
            }
            None => self.measured_disk(eviction.size, added_before),
        };
        self.metrics.store_size.set(size.cast_signed());
        Ok(eviction)
    }

    /// Brings `files` down to `cap`, taking each file's `modified` as its last use.
    pub(super) async fn evict_among(
        &self,
        files: Vec<StoredObject>,
        cap: Option<u64>,
        dry_run: bool,
    ) -> Result<Eviction> {
        let (spared, last) = match cap {
            Some(_) => (self.spared().await?, self.irreplaceable_files().await?),
            None => Default::default(),
        };
        let mut eviction = choose(files, cap.unwrap_or(u64::MAX), &spared, &[last]);
        if dry_run {
            return Ok(eviction);
        }
        // A `prefetch` may mark a chosen file as kept while this runs, so the markers are listed
        // again before each batch. More markers make larger batches, so the work stays linear.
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
        Ok(eviction)
    }

    /// Evicts the files that nobody has used for `period`, even those that were prefetched or
    /// imported. Also returns the unused files that stay, because upstream no longer has them.
    pub async fn evict_unused(
        &self,
        period: Duration,
        dry_run: bool,
    ) -> Result<[Vec<StoredObject>; 2]> {
        let (uses, now) = (self.last_uses().await?, self.clock.now());
        let last_use = |file: StoredObject| {
            Some(StoredObject { modified: *uses.get(&file.key.digest()?)?, ..file })
        };
        let mut unused: Vec<_> =
            self.list("files").await?.into_iter().filter_map(last_use).collect();
        unused.retain(|file| now.since(file.modified) > period);
        unused.sort_by_key(|file| file.modified);
        let irreplaceable = self.irreplaceable_files().await?;
        let (staying, evicted): (Vec<_>, Vec<_>) = unused
            .into_iter()
            .partition(|file| file.key.digest().is_some_and(|it| irreplaceable.contains(&it)));
        if !dry_run {
            let digests: HashSet<Digest> =
                evicted.iter().filter_map(|file| file.key.digest()).collect();
            for marker in self.list("kept").await? {
                if marker.key.digest().is_some_and(|digest| digests.contains(&digest)) {
                    self.delete(&marker.key).await?;
                }
            }
            for digest in digests {
                self.put_marker(&Key::evicted(digest)).await?;
                self.delete(&Key::file(digest)).await?;
            }
        }
        Ok([evicted, staying])
    }

    async fn spared(&self) -> Result<HashSet<Digest>> {
        Ok(self.list("kept").await?.iter().filter_map(|marker| marker.key.digest()).collect())
    }

    /// Replaces the estimate of the disk's size with the measured `size`, plus what has been added
    /// since the estimate was `before`. Files that arrived during the pass may be counted twice,
    /// which only prompts another pass.
    fn measured_disk(&self, size: u64, before: u64) -> u64 {
        let corrected = |now: u64| size + now.saturating_sub(before);
        let update = |now| Some(corrected(now));
        let estimate = self.tier_size.fetch_update(Relaxed, Relaxed, update);
        corrected(estimate.unwrap_or(before))
    }

    /// Brings the size in the metrics up to date with what other processes have done to a store on
    /// the disk. A large store takes long to list, so this takes at most a twentieth of the time.
    pub async fn refresh_size_metric(&self) {
        let mut due = self.next_measure.lock().await;
        let started = self.clock.instant();
        if self.has_bucket() || started < *due {
            return;
        }
        let files = self.list("files").await;
        let copies = self.trim_unpacked(Some(&HashSet::new())).await;
        if let (Ok(files), Ok(copies)) = (files, copies) {
            self.metrics.store_size.set((total_size(&files) + copies.size).cast_signed());
        }
        *due = started + self.clock.elapsed(started) * 20;
    }

    /// Brings the tier in front of a bucket down to `local_size`.
    pub async fn trim_tier(&self) -> Result<()> {
        if self.bucket.is_none() {
            return Ok(());
        }
        let added_before = self.tier_size.load(Relaxed);
        let mut files = self.disk.objects.list(&Key::raw("files")).await?;
        self.disk.apply_marked_uses(&mut files).await?;
        let cap = self.settings.local_size;
        let last = if total_size(&files) > cap {
            vec![self.irreplaceable_here().await?, self.unsent_files().await?]
        } else {
            Vec::new()
        };
        let eviction = choose(files, cap, &HashSet::new(), &last);
        for file in &eviction.evicted {
            self.disk.objects.delete(&file.key).await?;
        }
        self.measured_disk(eviction.size, added_before);
        Ok(())
    }
}

//! Keeps a bucket under its cap without listing it for every new file.
//!
//! Listing takes a request for each thousand files. So one replica does it every so often, and
//! leaves a census: the bucket's size, and the files that are next to go. In between, each replica
//! adds its new files to that, and evicts from it. If two write at once, the next listing corrects
//! the census.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::evict::{Eviction, total_size};
use super::{Key, Store, StoredObject, record};
use crate::base::{Clock, Result, Time};
use crate::verify::Digest;

const CENSUS: &str = "census.json";
/// A little less than the time between one replica's periodic passes.
const CENSUS_TTL: Duration = Duration::from_secs(590);
const MAX_NEXT: usize = 2000;

#[derive(Serialize, Deserialize)]
struct Census {
    listed: Time,
    /// The size cap for which `next` was chosen.
    cap: Option<u64>,
    size: u64,
    /// Each file's digest, size and last use, the least recently used first.
    next: Vec<(Digest, u64, Time)>,
    /// Whether there were more candidates for eviction than `next` holds.
    has_more: bool,
}

fn rows<'a>(files: impl IntoIterator<Item = &'a StoredObject>) -> Vec<(Digest, u64, Time)> {
    let row = |file: &StoredObject| Some((file.key.digest()?, file.size, file.modified));
    files.into_iter().filter_map(row).take(MAX_NEXT).collect()
}

impl Store {
    /// Records the outcome of a listing. Without the record the next pass lists again, so a failure
    /// is only logged.
    pub(super) async fn take_census(&self, eviction: &Eviction, listed: Time) {
        let cap = self.max_size();
        let next = rows(eviction.next.iter().filter(|_| cap.is_some()));
        let has_more = eviction.next.len() > MAX_NEXT;
        self.write_census(&Census { listed, cap, size: eviction.size, next, has_more }).await.ok();
    }

    async fn write_census(&self, census: &Census) -> Result<()> {
        let key = Key::raw(CENSUS);
        let sealed = record::seal(census)?;
        let mut written = self.primary().put(&key, sealed.clone()).await;
        // Another replica may just have written it, and GCS takes only one write a second.
        if written.as_ref().is_err_and(|error| error.transient) {
            // The bucket counts that second in real time, whatever the mirror's clock says.
            Clock::default().pause(Duration::from_millis(fastrand::u64(1100..1500))).await;
            written = self.primary().put(&key, sealed).await;
        }
        written.inspect_err(|error| tracing::debug!(%error, "cannot write the census"))
    }

    /// Deletes the census after a command has removed files, so that nobody evicts by the old size.
    pub async fn forget_census(&self) -> Result<()> {
        if self.has_bucket() { self.primary().delete(&Key::raw(CENSUS)).await } else { Ok(()) }
    }

    /// Brings the primary down to `cap`. A bucket is listed if it has no census, or if `may_list`
    /// and the census is due.
    pub async fn keep_within(&self, cap: Option<u64>, may_list: bool) -> Result<()> {
        let Some(bucket) = &self.bucket else { return self.evict(cap, None).await.map(drop) };
        if cap.is_none() && !may_list {
            return Ok(());
        }
        let _guard = self.census_lock.lock().await;
        let key = Key::raw(CENSUS);
        let now = self.clock.now();
        let sealed = bucket.objects.get(&key).await?;
        let census = sealed.and_then(|sealed| record::open::<Census>(&key, &sealed).ok());
        let is_due = |it: &Census| now.since(it.listed) > CENSUS_TTL || it.cap != self.max_size();
        let Some(mut census) = census.filter(|census| !may_list || !is_due(census)) else {
            return self.evict(cap, None).await.map(drop);
        };
        let file =
            |(digest, size, modified)| StoredObject { key: Key::file(digest), size, modified };
        let mut files: Vec<StoredObject> = census.next.iter().copied().map(file).collect();
        let uncounted = bucket.uncounted.lock().clone();
        let is_new = |file: &&StoredObject| {
            file.modified >= census.listed && files.iter().all(|known| known.key != file.key)
        };
        let new: Vec<StoredObject> = uncounted.iter().filter(is_new).cloned().collect();
        let mut is_changed = !new.is_empty();
        census.size = census.size.saturating_add(total_size(&new));
        files.extend(new);
        if let Some(cap) = cap.filter(|cap| census.size > *cap && !files.is_empty()) {
            // A file that was used since the listing may be newer than the files not in `next`.
            self.apply_recorded_uses(&mut files, false).await?;
            files.retain(|file| !census.has_more || file.modified < census.listed);
            let others = census.size.saturating_sub(total_size(&files));
            let eviction = self.evict_among(files, Some(cap.saturating_sub(others)), false).await?;
            (census.size, files, is_changed) = (others + eviction.size, eviction.next, true);
        }
        self.metrics.store_size.set(census.size.cast_signed());
        census.has_more |= files.len() > MAX_NEXT;
        census.next = rows(files.iter().filter(|_| census.cap.is_some()));
        if !is_changed || self.write_census(&census).await.is_ok() {
            bucket.uncounted.lock().retain(|file| uncounted.iter().all(|it| it.key != file.key));
        }
        Ok(())
    }
}

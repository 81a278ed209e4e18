//! Keeps documents in memory and in the store. Every change to a document goes through here.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::de::IgnoredAny;

use super::cached::{Cached, DocumentId};
use super::stored::{self, StoredDocument};
use crate::base::{Error, Flights, Result, blocking};
use crate::service::{Backoff, Lookup, Memory, Package, Remembered, Schedule};
use crate::store::{Store, record};

/// An unchanged document is written to the bucket at most this often, because GCS takes only one
/// write a second to an object, from all replicas together.
const SHARE_INTERVAL: Duration = Duration::from_secs(60);

pub struct Cache {
    pub store: Arc<Store>,
    memory: Arc<Memory>,
    /// The refreshes that have failed.
    pub failures: Backoff<Error>,
    /// The documents that the bucket did not have. Without this record, each request would ask the
    /// bucket again while the mirror is offline or upstream fails.
    misses: Backoff<()>,
    loads: Flights<Option<Arc<Cached>>>,
}

fn with_size(cached: &Arc<Cached>) -> Remembered {
    Remembered::new(cached, size_of::<Cached>() + cached.size)
}

impl Cache {
    pub fn new(store: &Arc<Store>, memory: &Arc<Memory>) -> Cache {
        Cache {
            store: Arc::clone(store),
            memory: Arc::clone(memory),
            failures: Backoff::new(memory, "refresh"),
            misses: Backoff::new(memory, "miss"),
            loads: Flights::default(),
        }
    }

    pub fn in_memory(&self, id: &DocumentId) -> Option<Arc<Cached>> {
        self.memory.get(&id.key)
    }

    /// The copy in memory, or else the store's.
    pub async fn nearest(
        self: &Arc<Self>,
        id: &DocumentId,
        schedule: Schedule,
        is_offline: bool,
        lookup: &Lookup,
    ) -> Result<Option<Arc<Cached>>> {
        if let Some(cached) = self.in_memory(id) {
            return Ok(Some(cached));
        }
        let now = lookup.now();
        // A refresh overwrites the bucket's copy, so the bucket is skipped only if none can follow.
        let can_refresh = !is_offline && self.failures.pause(&id.key, schedule, now).is_none();
        if !can_refresh && let Some(((), left)) = self.misses.pause(&id.key, schedule, now) {
            lookup.trace.expire_at(now + left);
            return Ok(None);
        }
        let (cache, own_id) = (Arc::clone(self), id.clone());
        let load = async move {
            let sealed = cache.store.read_nearest(&own_id.key).await;
            let cached = cache.decode(&own_id, sealed, |_| true).await?;
            match &cached {
                Some(cached) => cache.memory.remember_if_new(own_id.key, with_size(cached)),
                None if cache.store.has_bucket() => {
                    cache.misses.note_failure(&own_id.key, (), schedule, now)
                }
                None => {}
            }
            Ok(cached)
        };
        // A refresh may have ended while the store was being read, and must not be repeated.
        Ok(self.loads.join(id.key.to_string(), load).await?.or_else(|| self.in_memory(id)))
    }

    /// The copy that all replicas write to, if it `is_wanted`. That is asked before the value is
    /// parsed, since the copy is usually the one that is in memory already.
    pub async fn shared(
        &self,
        id: &DocumentId,
        is_wanted: impl FnOnce(&Cached) -> bool + Send + 'static,
    ) -> Result<Option<Arc<Cached>>> {
        self.decode(id, self.store.read_shared(&id.key).await, is_wanted).await
    }

    /// Offline nothing refreshes a copy in memory, yet an import may have brought a later one. So the
    /// store is asked again once in each `ttl`.
    pub async fn with_imports(
        &self,
        id: &DocumentId,
        ours: Arc<Cached>,
        ttl: Duration,
        lookup: &Lookup,
    ) -> Arc<Cached> {
        if ours.rechecked.is_some_and(|asked| lookup.now() < asked + ttl) {
            return ours;
        }
        let as_rechecked =
            |cached: &Cached| Arc::new(Cached { rechecked: Some(lookup.now()), ..cached.clone() });
        // The time is recorded first, so that concurrent requests do not all ask the store.
        self.memory.remember(id.key.clone(), with_size(&as_rechecked(&ours)));
        if ours.rechecked.is_none() {
            return ours;
        }
        let shared = self.shared(id, |_| true);
        let Some(Ok(Some(theirs))) = lookup.with_short_deadline().wait_for(shared).await else {
            return ours;
        };
        self.replace(id, &as_rechecked(&theirs));
        theirs
    }

    /// A damaged record counts as missing, so that the document is fetched again.
    async fn decode(
        &self,
        id: &DocumentId,
        sealed: Result<Option<Bytes>>,
        is_wanted: impl FnOnce(&Cached) -> bool + Send + 'static,
    ) -> Result<Option<Arc<Cached>>> {
        let sealed = sealed.inspect_err(|error| self.store.note_failure(error))?;
        let Some(sealed) = sealed else { return Ok(None) };
        let key = id.key.clone();
        let decode_value = id.decode;
        let decode = move || {
            let stored: StoredDocument<IgnoredAny> = record::open(&key, &sealed)?;
            let mut cached = Cached {
                is_absence_stored: stored.absent.is_some(),
                absence: stored.absent,
                is_reserved: stored.reserved,
                denial: stored.denied,
                checked: stored.checked,
                changed: stored.changed,
                validators: stored.validators,
                source: stored.source,
                is_provisional: stored.provisional,
                ..Cached::default()
            };
            if !is_wanted(&cached) {
                return Ok(None);
            }
            cached.value = decode_value(&key, &sealed);
            cached.measure_value();
            Ok((cached.value.is_some() || cached.is_absence_stored).then(|| Arc::new(cached)))
        };
        let decoded = blocking(decode).await.inspect_err(|error| self.store.note_failure(error));
        Ok(decoded.unwrap_or_default())
    }

    /// Makes `cached` the copy in memory. Cached responses are invalidated if the content differs.
    pub fn replace(&self, id: &DocumentId, cached: &Arc<Cached>) {
        let changes_nothing = self.in_memory(id).is_some_and(|earlier| {
            cached.says_the_same_as(&earlier) && cached.checked >= earlier.checked
        });
        if changes_nothing {
            self.memory.remember(id.key.clone(), with_size(cached))
        } else {
            self.memory.write(&id.package, id.key.clone(), Some(with_size(cached)))
        }
    }

    /// Like [`Cache::replace`]. `store_it` also writes the copy for other replicas and later runs.
    pub async fn save(
        &self,
        id: &DocumentId,
        mut cached: Cached,
        store_it: bool,
    ) -> Result<Arc<Cached>> {
        let is_recent = |shared| (shared..shared + SHARE_INTERVAL).contains(&cached.checked);
        let lately_shared = self
            .in_memory(id)
            .filter(|earlier| earlier.shared.is_some_and(is_recent) && !earlier.is_expired_early());
        let (cached, sealed, is_local) = blocking(move || {
            let earlier_digest = cached.digest;
            cached.measure_value();
            let unchanged_since = cached.changed.filter(|_| cached.digest == earlier_digest);
            cached.changed = unchanged_since.or(Some(cached.checked));
            let is_repeat = lately_shared.is_some_and(|earlier| {
                cached.says_the_same_as(&earlier) && cached.source == earlier.source
            });
            // A provisional copy must not overwrite the earlier dates in the bucket's copy.
            let is_local = cached.is_provisional || is_repeat;
            if !is_local {
                cached.shared = store_it.then_some(cached.checked);
            }
            let stored = StoredDocument {
                checked: cached.checked,
                changed: cached.changed,
                absent: cached.absence.clone(),
                reserved: cached.is_reserved && cached.absence.is_some(),
                denied: cached.denial.clone(),
                validators: cached.validators.clone(),
                source: cached.source,
                provisional: cached.is_provisional,
                value: (),
            };
            let sealed = store_it.then(|| match cached.value.as_deref() {
                Some(value) => value.seal_in(stored),
                None => record::seal(&stored),
            });
            Ok((Arc::new(cached), sealed.transpose()?, is_local))
        })
        .await?;
        let written = match sealed {
            Some(sealed) if is_local => self.store.write_locally(&id.key, sealed).await,
            Some(sealed) => self.store.write(&id.key, sealed).await,
            None => Ok(()),
        };
        written.unwrap_or_else(|error| self.store.note_failure(&error));
        self.replace(id, &cached);
        Ok(cached)
    }

    pub async fn expire(&self, package: &Package) -> Result<()> {
        let folder = package.document_folder();
        stored::expire_folder(&self.store, &folder).await?;
        let prefix = format!("{folder}/");
        self.memory.forget_where(|key, _: &Cached| key.as_str().starts_with(&prefix));
        self.memory.write(package, folder, None);
        Ok(())
    }

    pub fn forget_failures_and_absences(&self) {
        self.failures.forget_all();
        self.memory.forget_where(|_, cached: &Cached| {
            cached.failure.is_some() || cached.absence.is_some()
        });
    }
}

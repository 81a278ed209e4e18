//! The document service.

use std::fmt::Display;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio_util::sync::CancellationToken;

use super::cache::Cache;
use super::cached::{AnyValue, Cached, DocumentId};
use super::fetch::{Fetch, Miss};
use super::freshness::{Ttls, can_serve_stale, fresh_until, suffices};
use super::known::{Known, UnstoredAbsence};
use super::page::Page;
use super::refresh::{Loader, Refresh, refresh_timeout, schedule};
use crate::base::{Code, Error, Flight, Flights, Result, Time};
use crate::config::Upstream;
use crate::service::{Freshness, Lookup, Package, Resources};
use crate::telemetry::Outcome;
use crate::upstream::{CDN_LOOP, Request};

/// Clones share everything.
#[derive(Clone)]
pub struct Documents {
    resources: Arc<Resources>,
    cache: Arc<Cache>,
    refreshes: Arc<Flights<Arc<Cached>, RefreshStatus>>,
}

/// A copy of a document, and why it could not be refreshed if it is past its TTL.
type Served = Option<(Arc<Cached>, Option<Error>)>;

/// A refresh under way.
#[derive(Clone)]
struct RefreshStatus {
    began: Time,
    /// Fires once the refresh has taken over what other replicas have stored.
    caught_up: CancellationToken,
}

/// One read of a document, as a lookup's trace keeps it.
struct Read {
    id: DocumentId,
    wanted: Freshness,
    found: Result<Served>,
}

impl Documents {
    /// With `earlier`, the same cache goes on under new settings. Failures and 404s are forgotten,
    /// since the new settings may cure them.
    pub fn new(resources: &Resources, earlier: Option<&Documents>) -> Documents {
        let resources = Arc::new(resources.clone());
        if let Some(earlier) = earlier {
            earlier.cache.forget_failures_and_absences();
            return Documents { resources, ..earlier.clone() };
        }
        let cache = Arc::new(Cache::new(&resources.store, &resources.memory));
        Documents { resources, cache, refreshes: Arc::default() }
    }

    /// Reads the document `name` of `package`.
    ///
    /// `load` fetches and validates it, in a task that outlives this request. Only what it
    /// returns is cached, so a bad answer never replaces a good one.
    pub async fn read<T, Loading>(
        &self,
        lookup: &Lookup,
        package: &Package,
        name: &str,
        load: impl FnOnce(Fetch) -> Loading + Send + 'static,
    ) -> Result<Known<T>>
    where
        T: Serialize + DeserializeOwned + Send + Sync + 'static,
        Loading: Future<Output = Result<T, Miss>> + Send + 'static,
    {
        let id = DocumentId::new::<T>(package, name);
        let loader: Loader = Box::new(|fetch| {
            Box::pin(async { Ok(Arc::new(load(fetch).await?) as Arc<dyn AnyValue>) })
        });
        let found = self.read_once(lookup, &id, loader).await?;
        Ok(found.map_or(Known::of(None), |(cached, stale)| Known::from_cached(id, cached, stale)))
    }

    /// The cached copy of a document, and whether it is fresh. Upstream is not asked.
    pub async fn peek<T>(
        &self,
        lookup: &Lookup,
        package: &Package,
        name: &str,
    ) -> Option<(Arc<T>, bool)>
    where
        T: Serialize + DeserializeOwned + Send + Sync + 'static,
    {
        let id = DocumentId::new::<T>(package, name);
        let schedule = schedule(&self.resources);
        let nearest = self.cache.nearest(&id, schedule, true, lookup).await.ok()?;
        let cached =
            nearest.filter(|cached| cached.absence.is_none() && cached.denial.is_none())?;
        let now = lookup.now();
        let ttls = Ttls::of(&id, self.resources.config.cache);
        Some((cached.value()?, now < fresh_until(&cached, &ttls, now)))
    }

    /// Stores a 404, because a later upstream has supplied the name.
    pub async fn store_absence(&self, absence: &UnstoredAbsence) -> Result<()> {
        let UnstoredAbsence { id, cached } = absence;
        let latest = self.cache.in_memory(id);
        if latest.is_none_or(|latest| latest.absence.is_some() && !latest.is_absence_stored) {
            let stored = Cached { is_absence_stored: true, ..(**cached).clone() };
            self.cache.save(id, stored, true).await?;
        }
        Ok(())
    }

    /// Makes a package's documents due for a refresh, on every replica that reads them next.
    /// They stay available as stale answers.
    pub async fn expire(&self, package: &Package) -> Result<()> {
        self.cache.expire(package).await
    }

    /// Makes the documents that `lookup` read due for a refresh, as they led to a bad download.
    pub fn distrust(&self, lookup: &Lookup) {
        for read in lookup.trace.reads::<Read>() {
            if let Some(cached) = self.cache.in_memory(&read.id) {
                let expired = Cached { checked: Time::default(), ..(*cached).clone() };
                self.cache.replace(&read.id, &Arc::new(expired));
            }
        }
    }

    /// Sends a client's write upstream, once, and returns whatever it answers. Nothing is cached.
    pub async fn forward(
        &self,
        lookup: &Lookup,
        upstream: &Upstream,
        request: Request,
    ) -> Result<Page> {
        let request = Request { anonymous: true, ..request }.with(CDN_LOOP, &lookup.passed_mirrors);
        lookup.trace.note_outcome(Outcome::Miss);
        let response = self.resources.client.send(upstream, &request).await?;
        Page::read(response, self.resources.config.limits.document).await
    }

    /// The error for something that no document lists. Offline no upstream was asked, so all
    /// that is known is that it is not held.
    pub fn not_found(&self, subject: &dyn Display, reason: &str) -> Error {
        if !self.resources.config.offline {
            return Error::not_found(format!("{subject}: {reason}"));
        }
        if self.cache.store.is_reachable() {
            return Error::not_held(subject);
        }
        Error::store(format!(
            "{subject} is not on this replica's disk; the mirror is offline, and its bucket is unreachable"
        ))
    }

    /// Returns what this lookup has read before, unless the lookup now wants something fresher.
    async fn read_once(&self, lookup: &Lookup, id: &DocumentId, loader: Loader) -> Result<Served> {
        let is_reusable = |earlier: &Arc<Read>| match (lookup.freshness, &earlier.found) {
            (Freshness::AnyAge, _) => true,
            (Freshness::Usual, found) => found.is_err() || earlier.wanted != Freshness::AnyAge,
            (Freshness::Recheck, Err(error)) => error.code != Code::Timeout,
            (Freshness::Recheck, Ok(found)) => {
                found.as_ref().is_none_or(|(cached, _)| cached.checked > lookup.started)
            }
            (Freshness::WithLinks | Freshness::FetchedNow, _) => false,
        };
        if let Some(earlier) = lookup.trace.earlier_read(&id.key).filter(is_reusable) {
            return earlier.found.clone();
        }
        let found = self.find(lookup, id, loader).await;
        let read = Read { id: id.clone(), wanted: lookup.freshness, found: found.clone() };
        lookup.trace.note_read(id.key.clone(), Arc::new(read));
        found
    }

    async fn find(&self, lookup: &Lookup, id: &DocumentId, loader: Loader) -> Result<Served> {
        let wanted = lookup.freshness;
        let name = &id.package.name;
        let ttls = &Ttls::of(id, self.resources.config.cache);
        lookup.trace.depend_on(self.resources.memory.generation(&id.package));
        let config = &self.resources.config;
        let nearest =
            self.cache.nearest(id, schedule(&self.resources), config.offline, lookup).await;
        if config.offline {
            let Some(cached) = nearest? else { return Ok(None) };
            let latest = self.cache.with_imports(id, cached, config.cache.ttl, lookup);
            let latest = Box::pin(latest).await;
            return id.denial_in(&latest).map_or(Ok(Some((latest, None))), Err);
        }
        let cached = nearest.clone().ok().flatten();
        if let Some(cached) = &cached
            && !id.has_moved_since(cached)
            && suffices(cached, wanted, [&name.spelling, &name.path], ttls, lookup.now())
        {
            if wanted != Freshness::AnyAge {
                lookup.trace.expire_at(fresh_until(cached, ttls, lookup.now()));
            }
            return Ok(Some((Arc::clone(cached), None)));
        }

        let can_serve =
            |cached: &Arc<Cached>| can_serve_stale(cached, wanted, id.has_moved_since(cached));
        let stale_copy = cached.clone().filter(can_serve);
        let refreshed = self.refresh(lookup, id, nearest, stale_copy.as_deref(), loader).await;
        // Even a refresh that failed may have found a later copy, stored by another replica.
        let latest = self.cache.in_memory(id);
        let denial = latest.as_ref().or(cached.as_ref()).and_then(|copy| id.denial_in(copy));
        match (refreshed, latest.filter(can_serve).or(stale_copy)) {
            (Ok(fresh), _) => {
                let is_same = cached.is_some_and(|cached| cached.says_the_same_as(&fresh));
                let outcome = if is_same { Outcome::Revalidated } else { Outcome::Miss };
                lookup.trace.note_outcome(outcome);
                lookup.trace.expire_at(fresh_until(&fresh, ttls, lookup.now()));
                Ok(Some((fresh, None)))
            }
            // A parent's refusal by policy is no outage, so an older copy must not hide it. Nor must
            // the parent's outage end the refusal.
            (Err(error), _)
                if !error.code.is_policy()
                    && let Some(denial) = denial =>
            {
                Err(denial)
            }
            (Err(error), Some(stale_copy)) if !error.code.is_policy() => {
                lookup.trace.note_outcome(Outcome::Stale);
                Ok(Some((stale_copy, Some(error))))
            }
            (Err(error), _) => Err(error),
        }
    }

    /// Waits for a refresh until the deadline, or for less if the request has a fallback.
    async fn refresh(
        &self,
        lookup: &Lookup,
        id: &DocumentId,
        nearest: Result<Option<Arc<Cached>>>,
        stale_copy: Option<&Cached>,
        loader: Loader,
    ) -> Result<Arc<Cached>> {
        let upstream = &id.package.upstream;
        let failure = stale_copy.and_then(|cached| cached.failure.as_ref());
        if let Some((_, error)) = failure.filter(|(until, _)| lookup.now() < *until) {
            return Err(error.clone());
        }
        let schedule = schedule(&self.resources);
        if let Some((error, left)) = self.cache.failures.pause(&id.key, schedule, lookup.now()) {
            return Err(error.with_retry_after(left));
        }
        // An older list cannot answer for a version that it lacks, so a recheck waits in full.
        let has_fallback = (stale_copy.is_some() || lookup.has_short_deadline())
            && lookup.freshness != Freshness::Recheck;
        let known_down = self.resources.client.known_down(upstream).filter(|_| has_fallback);
        if known_down.is_none() {
            self.await_earlier_refresh(lookup, id).await?;
        }
        // The upstream may be failing for one package only, so the refresh starts all the same.
        let (refresh, RefreshStatus { began, caught_up }) =
            self.start_refresh(lookup, id, nearest, loader)?;
        if let Some(error) = known_down {
            lookup.with_short_deadline().wait_for(caught_up.cancelled()).await;
            return Err(error);
        }
        let deadline = if has_fallback {
            lookup.deadline.min(began.min(lookup.started) + lookup.stale_timeout)
        } else {
            lookup.deadline
        };
        if let Some(refreshed) = lookup.clock().before(deadline, refresh).await {
            return refreshed;
        }
        let waited = lookup.now().since(began);
        let error = Error::timeout(format!(
            "{} has not answered after {:.1} s; the mirror keeps waiting for it, so try again",
            upstream.url,
            waited.as_secs_f32()
        ));
        // The request started a moment before its refresh, so a full wait measures a little less.
        if waited >= lookup.stale_timeout * 3 / 4 {
            tracing::warn!(upstream = upstream.name, %error, "upstream is slow");
            self.resources.client.report(upstream, Some(&error));
        }
        Err(error)
    }

    /// For a document that must be current, waits out a refresh that is under way: upstream may have
    /// answered it before this request arrived. All who wait then share the next refresh.
    async fn await_earlier_refresh(&self, lookup: &Lookup, id: &DocumentId) -> Result<()> {
        let must_be_current = Ttls::of(id, self.resources.config.cache).must_be_current;
        if must_be_current
            && let Some((earlier, status)) =
                self.refreshes.get(&id.package.upstream.lane(), &refresh_key(lookup, id))
        {
            tracing::debug!(subject = %id.package.name, "waiting for an earlier refresh");
            let deadline = lookup.deadline.min(status.began + lookup.stale_timeout);
            lookup.clock().before(deadline, earlier).await.transpose()?;
        }
        Ok(())
    }

    /// Joins the refresh under way, or starts one.
    fn start_refresh(
        &self,
        lookup: &Lookup,
        id: &DocumentId,
        nearest: Result<Option<Arc<Cached>>>,
        loader: Loader,
    ) -> Result<(Flight<Arc<Cached>>, RefreshStatus)> {
        let refresh = Refresh {
            id: id.clone(),
            store_failed: nearest.is_err(),
            ours: nearest.ok().flatten(),
            wanted: lookup.freshness,
            lookup: lookup.detached(refresh_timeout(&id.package)),
            cache: Arc::clone(&self.cache),
            resources: Arc::clone(&self.resources),
        };
        let status = RefreshStatus { began: lookup.now(), caught_up: CancellationToken::new() };
        let refresh = refresh.run(loader, status.caught_up.clone().drop_guard());
        self.refreshes.join_noting(
            id.package.upstream.lane(),
            refresh_key(lookup, id),
            status,
            refresh,
        )
    }
}

/// Requests with the same key share a refresh. The usual refresh may end without links, or with
/// another replica's copy, so a request that needs more gets a separate refresh.
fn refresh_key(lookup: &Lookup, id: &DocumentId) -> String {
    let group = match lookup.freshness {
        Freshness::AnyAge | Freshness::Usual => "usual",
        Freshness::Recheck => "recheck",
        Freshness::WithLinks | Freshness::FetchedNow => "links",
    };
    format!("{} {group} {} {}", id.key, id.package.name.spelling, id.source())
}

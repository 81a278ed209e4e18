//! The document service.

use std::fmt::Display;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio_util::sync::CancellationToken;

use super::cache::Cache;
use super::cached::{AnyValue, Cached, DocumentId};
use super::fetch::{Fetch, Miss};
use super::freshness::{can_stand_in, fresh_until, suffices};
use super::known::{Known, UnstoredAbsence};
use super::page::Page;
use super::refresh::{Loader, Refresh, longest_refresh, schedule};
use crate::base::clock::Time;
use crate::base::error::{Code, Error, Result};
use crate::base::flight::{Flight, Flights};
use crate::config::Upstream;
use crate::service::lookup::{Freshness, Lookup};
use crate::service::package::Package;
use crate::service::resources::Resources;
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
type Found = Option<(Arc<Cached>, Option<Error>)>;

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
    found: Result<Found>,
}

impl Documents {
    /// With `earlier`, the same cache goes on under new settings. The new settings may be the cure
    /// for a failure or a 404, so those are forgotten.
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
        Ok(match self.read_once(lookup, &id, loader).await? {
            Some((cached, stale)) => Known::from_cached(id, cached, stale),
            None => Known::of(None),
        })
    }

    /// The copy of a document that is at hand, and whether it is fresh. Upstream is not asked.
    pub async fn peek<T>(
        &self,
        lookup: &Lookup,
        package: &Package,
        name: &str,
    ) -> Option<(Arc<T>, bool)>
    where
        T: Serialize + DeserializeOwned + Send + Sync + 'static,
    {
        let (id, schedule) = (DocumentId::new::<T>(package, name), schedule(&self.resources));
        let nearest = self.cache.nearest(&id, schedule, true, lookup).await.ok()?;
        let cached = nearest.filter(|cached| cached.absence.is_none())?;
        let now = lookup.now();
        Some((
            cached.value()?,
            now < fresh_until(&cached, &package.ttls(self.resources.config.cache), now),
        ))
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
        Page::read(
            self.resources.client.send(upstream, &request).await?,
            self.resources.config.limits.document,
        )
        .await
    }

    /// The error for something that no document lists. Offline no upstream was asked, so all
    /// that is known is that it is not held.
    pub fn not_found(&self, subject: &dyn Display, reason: &str) -> Error {
        match self.resources.config.offline {
            true if !self.cache.store.is_reachable() => Error::store(format!(
                "{subject} is not on this replica's disk; the mirror is offline, and its bucket is unreachable"
            )),
            true => Error::not_held(subject),
            false => Error::not_found(format!("{subject}: {reason}")),
        }
    }

    /// Repeats what this lookup has read before, unless it now wants something fresher.
    async fn read_once(&self, lookup: &Lookup, id: &DocumentId, loader: Loader) -> Result<Found> {
        let will_do = |earlier: &Arc<Read>| match (lookup.freshness, &earlier.found) {
            (Freshness::AnyAge, _) => true,
            (Freshness::Usual, found) => found.is_err() || earlier.wanted != Freshness::AnyAge,
            (Freshness::Recheck, Err(error)) => error.code != Code::Timeout,
            (Freshness::Recheck, Ok(found)) => {
                found.as_ref().is_none_or(|(cached, _)| cached.checked > lookup.started)
            }
            (Freshness::WithLinks | Freshness::FetchedNow, _) => false,
        };
        if let Some(earlier) = lookup.trace.earlier_read(&id.key).filter(will_do) {
            return earlier.found.clone();
        }
        let found = self.find(lookup, id, loader).await;
        let read = Read { id: id.clone(), wanted: lookup.freshness, found: found.clone() };
        lookup.trace.note_read(id.key.clone(), Arc::new(read));
        found
    }

    async fn find(&self, lookup: &Lookup, id: &DocumentId, loader: Loader) -> Result<Found> {
        let (wanted, name, ttls) =
            (lookup.freshness, &id.package.name, &id.package.ttls(self.resources.config.cache));
        lookup.trace.depend_on(self.cache.mark(&id.package));
        let nearest = self
            .cache
            .nearest(id, schedule(&self.resources), self.resources.config.offline, lookup)
            .await;
        if self.resources.config.offline {
            let Some(cached) = nearest? else { return Ok(None) };
            let ttl = self.resources.config.cache.ttl;
            return Ok(Some((
                Box::pin(self.cache.with_imports(id, cached, ttl, lookup)).await,
                None,
            )));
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

        let stands_in =
            |cached: &Arc<Cached>| can_stand_in(cached, wanted, id.has_moved_since(cached));
        let stand_in = cached.clone().filter(stands_in);
        let refreshed = self.refresh(lookup, id, nearest, stand_in.as_deref(), loader).await;
        // Even a refresh that failed may have found a later copy, stored by another replica.
        match (refreshed, self.cache.in_memory(id).filter(stands_in).or(stand_in)) {
            (Ok(fresh), _) => {
                let is_same = cached.is_some_and(|cached| cached.says_the_same_as(&fresh));
                let outcome = if is_same { Outcome::Revalidated } else { Outcome::Miss };
                lookup.trace.note_outcome(outcome);
                lookup.trace.expire_at(fresh_until(&fresh, ttls, lookup.now()));
                Ok(Some((fresh, None)))
            }
            // A parent's refusal by policy is no outage, so an older copy must not hide it.
            (Err(error), Some(stand_in)) if !error.code.is_policy() => {
                lookup.trace.note_outcome(Outcome::Stale);
                Ok(Some((stand_in, Some(error))))
            }
            (Err(error), _) => Err(error),
        }
    }

    /// Repeats the latest failure, if it is too early to try again.
    fn check_pause(&self, lookup: &Lookup, id: &DocumentId) -> Result<()> {
        let pause = self.cache.failures.pause(&id.key, schedule(&self.resources), lookup.now());
        pause.map_or(Ok(()), |(error, left)| Err(error.repeated(left)))
    }

    /// Waits for a refresh for as long as that is worth it to this request.
    async fn refresh(
        &self,
        lookup: &Lookup,
        id: &DocumentId,
        nearest: Result<Option<Arc<Cached>>>,
        stand_in: Option<&Cached>,
        loader: Loader,
    ) -> Result<Arc<Cached>> {
        let upstream = &id.package.upstream;
        let failure = stand_in.and_then(|cached| cached.failure.as_ref());
        if let Some((_, error)) = failure.filter(|(until, _)| lookup.now() < *until) {
            return Err(error.clone());
        }
        self.check_pause(lookup, id)?;
        // An older list cannot answer for a version that it lacks, so a recheck waits in full.
        let can_go_without =
            (stand_in.is_some() || lookup.is_brief()) && lookup.freshness != Freshness::Recheck;
        let known_down = self.resources.client.known_down(upstream).filter(|_| can_go_without);
        // The upstream may be failing for one package only, so the refresh starts all the same.
        let (refresh, RefreshStatus { began, caught_up }) =
            self.start_refresh(lookup, id, nearest, loader)?;
        if let Some(error) = known_down {
            lookup.briefly().wait_for(caught_up.cancelled()).await;
            return Err(error);
        }
        let deadline = match can_go_without {
            true => lookup.deadline.min(began.min(lookup.started) + lookup.brief_wait),
            false => lookup.deadline,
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
        if waited >= lookup.brief_wait * 3 / 4 {
            tracing::warn!(upstream = upstream.name, %error, "upstream is slow");
            self.resources.client.report(upstream, Some(&error));
        }
        Err(error)
    }

    /// Joins the refresh under way, or starts one.
    fn start_refresh(
        &self,
        lookup: &Lookup,
        id: &DocumentId,
        nearest: Result<Option<Arc<Cached>>>,
        loader: Loader,
    ) -> Result<(Flight<Arc<Cached>>, RefreshStatus)> {
        // The usual refresh may end without links, or with another replica's copy. So those who
        // want more cannot share it.
        let sort = match lookup.freshness {
            Freshness::AnyAge | Freshness::Usual => "usual",
            Freshness::Recheck => "recheck",
            Freshness::WithLinks | Freshness::FetchedNow => "links",
        };
        let key = format!("{} {sort} {} {}", id.key, id.package.name.spelling, id.source());
        let refresh = Refresh {
            id: id.clone(),
            store_failed: nearest.is_err(),
            ours: nearest.ok().flatten(),
            wanted: lookup.freshness,
            lookup: lookup.detached(longest_refresh(&id.package)),
            cache: Arc::clone(&self.cache),
            resources: Arc::clone(&self.resources),
        };
        let status = RefreshStatus { began: lookup.now(), caught_up: CancellationToken::new() };
        let refresh = refresh.run(loader, status.caught_up.clone().drop_guard());
        self.refreshes.join_noting(id.package.upstream.lane(), key, status, refresh)
    }
}

//! Brings one document up to date. A refresh runs in a task of its own, which all who want the
//! document share.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio_util::sync::DropGuard;

use super::cache::Cache;
use super::cached::{AnyValue, Cached, DocumentId};
use super::fetch::{Fetch, Miss};
use super::freshness::{Ttls, fresh_until};
use super::stored::{Denial, Validators};
use crate::base::{Code, Error, Result};
use crate::config::{MAX_SEQUENTIAL_REQUESTS, Role};
use crate::service::{Freshness, Lookup, Package, Resources, Schedule};
use crate::upstream::git;

/// A refresh goes on after its clients have left, but not for ever.
pub fn refresh_timeout(package: &Package) -> Duration {
    // A parent lists a repository's refs only once it has fetched the repository.
    let may_clone = package.name.kind.is_repository() && package.upstream.role == Role::Parent;
    let usual = if may_clone { git::CLONE_TIMEOUT } else { Duration::from_secs(60) };
    usual + package.upstream.users.request_timeout * MAX_SEQUENTIAL_REQUESTS
}

/// The ecosystem's code that fetches and validates a document.
pub type Loader =
    Box<dyn FnOnce(Fetch) -> BoxFuture<'static, Result<Arc<dyn AnyValue>, Miss>> + Send>;

/// The backoff for a document that fails to load. A transient failure should not cost a build, so
/// the first attempts are immediate, and the delay stays short.
pub fn schedule(Resources { config, client, .. }: &Resources) -> Schedule {
    Schedule { at_once: 5, max_delay: config.cache.not_found_ttl.min(client.cooldown) }
}

pub struct Refresh {
    pub id: DocumentId,
    /// The copy that did not suffice.
    pub ours: Option<Arc<Cached>>,
    /// The store could not be asked for a copy.
    pub store_failed: bool,
    pub wanted: Freshness,
    /// Detached from the request that started the refresh.
    pub lookup: Lookup,
    pub cache: Arc<Cache>,
    pub resources: Arc<Resources>,
}

impl Refresh {
    /// `catching_up` is dropped once the store has been read, and before upstream is asked.
    pub async fn run(self, loader: Loader, catching_up: DropGuard) -> Result<Arc<Cached>> {
        let id = &self.id;
        let package = &self.id.package;
        let newer = self.newer_copy().await;
        let store = &self.cache.store;
        let missed_bucket = store.has_bucket() && (newer.is_err() || !store.is_reachable());
        let newer = newer.ok().flatten();
        if let Some(theirs) = newer.as_ref().filter(|theirs| self.makes_fetch_needless(theirs)) {
            self.cache.replace(id, theirs);
            return Ok(Arc::clone(theirs));
        }
        // If upstream fails, the other replica's copy is the better stale answer.
        let ours_checked = self.cache.in_memory(id).map(|ours| ours.checked);
        if let Some(theirs) = newer.as_ref().filter(|theirs| ours_checked < Some(theirs.checked)) {
            self.cache.replace(id, theirs);
        }
        drop(catching_up);
        let mut previous = newer.or_else(|| self.ours.clone());
        if let Some(moved) = previous.as_mut().filter(|cached| id.has_moved_since(cached)) {
            let moved = Arc::make_mut(moved);
            (moved.validators, moved.has_links) = (Validators::default(), false);
        }
        let is_provisional =
            missed_bucket && previous.as_ref().is_none_or(|cached| cached.is_provisional);

        let (loaded, validators) = self.load(loader, previous.clone()).await;
        let now = self.lookup.now();
        let previous = previous.as_deref().cloned().unwrap_or_default();
        let unchanged = Cached {
            checked: now,
            refresh_began: self.lookup.started,
            rechecked: (self.wanted == Freshness::Recheck).then_some(now).or(previous.rechecked),
            is_provisional,
            source: Some(id.source()),
            failure: None,
            denial: None,
            ..previous.clone()
        };
        // Refreshes for different degrees of freshness can overlap, and the later one counts.
        let later = self.cache.in_memory(id).filter(|latest| {
            latest.refresh_began > self.lookup.started && !id.has_moved_since(latest)
        });
        let refreshed = match loaded {
            Ok(value) => Cached {
                value: Some(value),
                absence: None,
                is_absence_stored: false,
                validators,
                has_links: true,
                ..unchanged
            },
            Err(Miss::Unchanged) => Cached { absence: None, is_absence_stored: false, ..unchanged },
            Err(Miss::Absent(how)) => {
                tracing::info!(upstream = package.upstream.name, subject = %package.name, answer = how.text, "upstream does not have it");
                let absent_spelling = package.name.spelling.clone();
                let is_reserved = how.is_reserved;
                Cached { absence: Some(how.text), absent_spelling, is_reserved, ..unchanged }
            }
            Err(Miss::Failed(error)) => {
                self.report_failure(&error, &previous);
                let schedule = schedule(&self.resources);
                self.cache.failures.note_failure(&id.key, error.clone(), schedule, now);
                // A name that was never served needs no record of its denial.
                if error.code.is_policy() && previous.value.is_some() && previous.denial.is_none() {
                    let (denial, source) = (Some(Denial::of(&error)), Some(id.source()));
                    let denied = Cached { denial, source, checked: now, ..previous.clone() };
                    self.cache.save(id, denied, true).await?;
                }
                // After a bad signature the next requests try afresh, as far as the schedule allows.
                if self.ours.is_some() && later.is_none() && error.code != Code::Verification {
                    self.remember_failure(&error, previous);
                }
                return Err(error);
            }
        };
        self.resources.client.report(&package.upstream, None);
        self.cache.failures.note_success(&id.key);
        match later {
            Some(later) if later.has_links => Ok(later),
            Some(_) => Ok(Arc::new(refreshed)),
            None => {
                // A stored absence lets the walk go on in an outage, unless the name is reserved.
                // So a change to the reservation must be stored too, as must the end of a denial.
                let is_outdated = previous.denial.is_some()
                    || refreshed.is_absence_stored && refreshed.is_reserved != previous.is_reserved;
                let store_it = refreshed.absence.is_none() || is_outdated;
                self.cache.save(id, refreshed, store_it).await
            }
        }
    }

    /// What another replica has stored since our copy was read.
    async fn newer_copy(&self) -> Result<Option<Arc<Cached>>> {
        let Some(ours) = &self.ours else {
            // The store has just been asked, so it is asked again only if that failed.
            let shared = self.cache.shared(&self.id, |_| true);
            return if self.store_failed { shared.await } else { Ok(None) };
        };
        // A copy that was expired early is distrusted, and the store has that same copy.
        if ours.is_expired_early() && !ours.is_provisional {
            return Ok(None);
        }
        // No other replica's copy could spare this refresh, so the store is not asked each time.
        if self.ttls().must_be_current && ours.absence.is_none() && !ours.is_provisional {
            return Ok(None);
        }
        let ours = Arc::clone(ours);
        let is_newer = move |theirs: &Cached| {
            ours.is_provisional
                || theirs.checked > ours.checked
                || (theirs.is_absence_stored && ours.absence.is_some() && !ours.is_absence_stored)
        };
        self.cache.shared(&self.id, is_newer).await
    }

    fn ttls(&self) -> Ttls {
        Ttls::of(&self.id, self.resources.config.cache)
    }

    fn makes_fetch_needless(&self, theirs: &Cached) -> bool {
        let now = self.lookup.now();
        matches!(self.wanted, Freshness::AnyAge | Freshness::Usual)
            && theirs.absence.is_none()
            && theirs.denial.is_none()
            && !self.id.has_moved_since(theirs)
            && now < fresh_until(theirs, &self.ttls(), now)
    }

    async fn load(
        &self,
        loader: Loader,
        previous: Option<Arc<Cached>>,
    ) -> (Result<Arc<dyn AnyValue>, Miss>, Validators) {
        let package = &self.id.package;
        let fetch = Fetch {
            lookup: self.lookup.clone(),
            package: package.clone(),
            max_document_size: self.resources.config.limits.document,
            client: Arc::clone(&self.resources.client),
            wanted: self.wanted,
            previous,
            validators: Arc::default(),
        };
        let load = async {
            match loader(fetch.clone()).await {
                Err(Miss::Absent(how)) => Err(fetch.confirm(how).await),
                loaded => loaded,
            }
        };
        let limit = refresh_timeout(package);
        let loaded = self.lookup.clock().within(limit, load).await;
        let late = || {
            let url = &package.upstream.url;
            Err(Error::timeout(format!("{url} did not answer within {limit:?}")).into())
        };
        (loaded.unwrap_or_else(late), fetch.validators.lock().clone())
    }

    fn report_failure(&self, error: &Error, previous: &Cached) {
        let package = &self.id.package;
        // Git hosts ask for a credential for any repository that they do not have, which says
        // nothing about their health. Nor does a refusal after which a command tries its user's
        // token.
        let is_unknown_repository = package.name.kind.is_repository() && previous.value.is_none();
        if error.needs_credential
            && (is_unknown_repository || package.upstream.users.may_have_token())
        {
            return tracing::info!(upstream = package.upstream.name, subject = %package.name, %error, "upstream wants a credential");
        }
        tracing::warn!(upstream = package.upstream.name, subject = %package.name, %error, stale_copy = previous.value.is_some(), "cannot refresh a document");
        match error.code {
            Code::Verification => {
                self.resources.metrics.failed_verification(&package.upstream.name)
            }
            code if code.is_policy() => {}
            _ => self.resources.client.report(&package.upstream, Some(error)),
        }
    }

    /// Spares the next requests the wait for the same failure.
    fn remember_failure(&self, error: &Error, previous: Cached) {
        let latest = self.cache.in_memory(&self.id).filter(|latest| {
            latest.checked >= previous.checked
                && latest.is_absence_stored == previous.is_absence_stored
        });
        let failure = Some((self.lookup.now() + self.resources.client.cooldown, error.clone()));
        let kept = latest.as_deref().cloned().unwrap_or(previous);
        self.cache.replace(&self.id, &Arc::new(Cached { failure, ..kept }));
    }
}

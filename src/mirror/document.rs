//! Reading a document: memory, then the store, then upstream, and stale when upstream fails.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::lookup::PATIENCE;
use super::{Fetch, Lookup, Miss, Need, Package};
use crate::base::clock::Time;
use crate::base::error::{Code, Error, Result};
use crate::base::json::Json;
use crate::store::Key;
use crate::telemetry::Outcome;
use crate::verify::Digest;

/// Replicas' clocks differ a little. A document from further ahead than this is not trusted.
const CLOCK_SKEW: Duration = Duration::from_secs(60);

/// A document's value, whose type only its protocol knows.
pub(super) trait Content: Any + Send + Sync {
    fn to_json(&self) -> Json;
}

impl<T: Serialize + Any + Send + Sync> Content for T {
    fn to_json(&self) -> Json {
        Json::of(self)
    }
}

pub(super) type Loader =
    Box<dyn FnOnce(Fetch) -> BoxFuture<'static, Result<Arc<dyn Content>, Miss>> + Send>;

/// Which document this is, and how its stored form is read.
#[derive(Clone)]
pub(super) struct Identity {
    pub package: Package,
    pub key: Key,
    pub decode: fn(&Json) -> Option<Arc<dyn Content>>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Validators {
    pub etag: Option<String>,
    pub last_modified: Option<String>,
}

impl Identity {
    /// Stands for the upstream's URL, which may change while its name and cache stay.
    pub fn source(&self) -> Digest {
        Digest::of(self.package.upstream.url.to_string())
    }

    /// A document from an earlier URL may be shown, but nothing in it may be followed: the
    /// credential is now another host's.
    pub fn has_moved_since(&self, entry: &Entry) -> bool {
        entry.source.is_some_and(|source| source != self.source())
    }
}

/// What is known of a document.
#[derive(Clone, Default)]
pub(super) struct Entry {
    /// The last good value. A later 404 does not remove it.
    pub value: Option<Arc<dyn Content>>,
    /// Set while upstream says that there is no such document: how it said so.
    pub absent: Option<String>,
    /// A later upstream supplied the name, so this absence is stored, and holds through outages.
    pub settled: bool,
    pub checked: Time,
    /// When the refresh that made this began. One that began earlier must not replace it.
    pub asked: Time,
    pub rechecked: Option<Time>,
    /// The spelling of the name that upstream did not have. It may have another.
    pub absent_as: String,
    /// Made while the bucket was down, so without what other replicas know of its history.
    pub provisional: bool,
    pub validators: Validators,
    pub source: Option<Digest>,
    pub has_links: bool,
    /// The latest refresh failed, and is not repeated before this time.
    pub failure: Option<(Time, Error)>,
    pub digest: Option<Digest>,
    pub size: usize,
}

impl Entry {
    pub fn value<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        let value: Arc<dyn Any + Send + Sync> = self.value.clone()?;
        value.downcast().ok()
    }
}

#[derive(Clone)]
pub(super) struct Read {
    entry: Option<Arc<Entry>>,
    stale: Option<Error>,
}

/// A document as upstream last gave it.
pub struct Known<T> {
    /// `None` if upstream has none or, offline, if the store has none.
    pub value: Option<Arc<T>>,
    /// What it was before upstream began to answer 404.
    pub withdrawn: Option<Arc<T>>,
    /// Why this could not be refreshed, if it is past its TTL.
    pub stale: Option<Error>,
    pub checked: Option<Time>,
    /// Whether it came from an earlier URL of its upstream, if the store has recorded that.
    pub has_moved: Option<bool>,
    pub(super) absence: Option<String>,
    /// The absence is in memory only; this is what it takes to store it.
    pub(super) unsettled: Option<(Identity, Arc<Entry>)>,
}

impl<T> Known<T> {
    /// Something that was put together from documents.
    pub fn of(value: Option<Arc<T>>) -> Known<T> {
        Known {
            value,
            withdrawn: None,
            stale: None,
            checked: None,
            has_moved: None,
            absence: None,
            unsettled: None,
        }
    }

    /// Something that is read out of this document, such as one package out of an index.
    pub fn part<U>(self, pick: impl Fn(&T) -> Option<Arc<U>>) -> Known<U> {
        let unlisted = self.value.as_ref().map(|_| "it is not listed".to_owned());
        Known {
            value: self.value.as_deref().and_then(&pick),
            withdrawn: self.withdrawn.as_deref().and_then(&pick),
            stale: self.stale,
            checked: self.checked,
            has_moved: self.has_moved,
            absence: self.absence.or(unlisted),
            unsettled: self.unsettled,
        }
    }

    /// The value, or the certainty that there is none. A stale absence is upstream's failure.
    pub fn certain(self) -> Result<Option<Arc<T>>> {
        match (self.value, self.stale) {
            (None, Some(error)) => Err(error),
            (value, _) => Ok(value),
        }
    }
}

impl Lookup {
    /// Reads the document `name` of `package`. `load` fetches and validates it, in a task that
    /// outlives this request; what it returns is cached, and nothing else is.
    pub async fn document<T, Load>(
        &self,
        package: &Package,
        name: &str,
        load: impl FnOnce(Fetch) -> Load + Send + 'static,
    ) -> Result<Known<T>>
    where
        T: Serialize + DeserializeOwned + Send + Sync + 'static,
        Load: Future<Output = Result<T, Miss>> + Send + 'static,
    {
        let identity = Identity {
            package: package.clone(),
            key: package.documents().record(name),
            decode: |json| Some(Arc::new(json.parse::<T>()?)),
        };
        let loader: Loader = Box::new(|fetch| {
            Box::pin(async { Ok(Arc::new(load(fetch).await?) as Arc<dyn Content>) })
        });
        let Read { entry, stale } = self.read_once(&identity, loader).await?;
        let value = entry.as_ref().and_then(|entry| entry.value::<T>());
        let absence = entry.as_ref().and_then(|entry| entry.absent.clone());
        let (value, withdrawn) = if absence.is_some() { (None, value) } else { (value, None) };
        let checked = entry.as_ref().map(|entry| entry.checked);
        let has_moved = entry.as_ref().and_then(|entry| Some(entry.source? != identity.source()));
        let unsettled = entry
            .filter(|entry| entry.absent.is_some() && !entry.settled)
            .map(|entry| (identity, entry));
        Ok(Known { value, withdrawn, stale, checked, has_moved, absence, unsettled })
    }

    async fn read_once(&self, identity: &Identity, loader: Loader) -> Result<Read> {
        let earlier = self.trace().documents.get(&identity.key).map(|(_, read)| read.clone());
        let answers_the_need = |read: &Result<Read>| match (self.need, read) {
            (Need::AnyAge | Need::Usual, _) => true,
            (Need::Recheck, Err(error)) => error.code != Code::Timeout,
            (Need::Recheck, Ok(read)) => {
                read.entry.as_ref().is_none_or(|entry| entry.checked > self.started)
            }
            (Need::Links | Need::Fresh, _) => false,
        };
        if let Some(read) = earlier.filter(answers_the_need) {
            return read;
        }
        let read = self.read(identity, loader).await;
        self.trace()
            .documents
            .insert(identity.key.clone(), (identity.package.clone(), read.clone()));
        read
    }

    pub(super) fn fresh_until(&self, entry: &Entry) -> Time {
        let cache = &self.config().cache;
        match entry.absent {
            _ if entry.checked > self.now() + CLOCK_SKEW => Time::default(),
            Some(_) => entry.checked + cache.not_found_ttl,
            None => entry.checked + cache.ttl,
        }
    }

    fn suffices(&self, entry: &Entry, identity: &Identity) -> bool {
        if identity.has_moved_since(entry) {
            return false;
        }
        let (now, name) = (self.now(), &identity.package.name);
        let is_about_it =
            entry.absent.is_none() || [&entry.absent_as, &name.path].contains(&&name.spelling);
        let fresh = is_about_it && now < self.fresh_until(entry);
        match self.need {
            Need::AnyAge => fresh || entry.absent.is_none(),
            Need::Usual => fresh,
            // An absence is asked about again as often as a recheck would, anyway.
            Need::Recheck if entry.absent.is_some() => fresh,
            Need::Recheck => {
                fresh
                    && entry
                        .rechecked
                        .is_some_and(|last| now < last + self.config().cache.not_found_ttl)
            }
            Need::Links => fresh && entry.has_links,
            Need::Fresh => false,
        }
    }

    async fn read(&self, identity: &Identity, loader: Loader) -> Result<Read> {
        let upstream = &identity.package.upstream;
        self.watch(&identity.package.scope());
        let cached = self.cached(identity).await?;
        if self.is_offline() {
            return Ok(Read { entry: cached, stale: None });
        }
        if let Some(entry) = cached.as_ref().filter(|entry| self.suffices(entry, identity)) {
            if self.need != Need::AnyAge {
                self.expires(self.fresh_until(entry));
            }
            return Ok(Read { entry: cached, stale: None });
        }

        let fallback = cached.clone().filter(|entry| match self.need {
            Need::Fresh => false,
            Need::Links => {
                entry.has_links && entry.absent.is_none() && !identity.has_moved_since(entry)
            }
            _ => entry.value.is_some() || entry.settled,
        });
        // A request that can do without this document waits no longer than one with a stale copy.
        let is_optional = self.deadline <= self.started + PATIENCE;
        let failed_lately = fallback
            .as_ref()
            .and_then(|entry| entry.failure.clone())
            .filter(|(until, _)| self.now() < *until);
        // An older list cannot answer for a version that it lacks, so a recheck waits in full.
        let can_go_without = (fallback.is_some() || is_optional) && self.need != Need::Recheck;
        let known_down = self.mirror.client.known_down(upstream).filter(|_| can_go_without);
        let refreshed = match (failed_lately, known_down) {
            (Some((_, error)), _) => Err(error),
            // It may be one package that fails, so this one is still refreshed, in the background.
            (None, Some(error)) => {
                self.start_refresh(identity, cached.clone(), loader).and(Err(error))
            }
            (None, None) => {
                self.await_refresh(identity, cached.clone(), loader, can_go_without).await
            }
        };
        match (refreshed, fallback) {
            (Ok(entry), _) => {
                let unchanged = cached.is_some_and(|old| {
                    old.digest == entry.digest && old.absent.is_some() == entry.absent.is_some()
                });
                self.note(if unchanged { Outcome::Revalidated } else { Outcome::Miss });
                self.expires(self.fresh_until(&entry));
                Ok(Read { entry: Some(entry), stale: None })
            }
            (Err(error), None) => Err(error),
            // A parent's policy is no outage.
            (Err(error), _) if error.code.is_policy() => Err(error),
            (Err(error), entry) => {
                self.note(Outcome::Stale);
                Ok(Read { entry, stale: Some(error) })
            }
        }
    }

    async fn await_refresh(
        &self,
        identity: &Identity,
        cached: Option<Arc<Entry>>,
        loader: Loader,
        can_go_without: bool,
    ) -> Result<Arc<Entry>> {
        let upstream = &identity.package.upstream;
        let (flight, began) = self.start_refresh(identity, cached, loader)?;
        let deadline = match can_go_without {
            true => self.deadline.min(began.min(self.started) + PATIENCE),
            false => self.deadline,
        };
        if let Some(outcome) = self.shared().clock.before(deadline, flight).await {
            return outcome;
        }
        let waited = self.now().since(began);
        let error = Error::timeout(format!(
            "{} has not answered after {:.1} s; the mirror keeps waiting for it, so try again",
            upstream.url,
            waited.as_secs_f32()
        ));
        // With some slack, since the request started a moment before its refresh.
        if waited >= PATIENCE * 3 / 4 {
            tracing::warn!(upstream = upstream.name, %error, "upstream is slow");
            self.mirror.client.report(upstream, Some(&error));
        }
        Err(error)
    }
}

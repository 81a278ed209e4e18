//! Bringing a document up to date, and keeping it in memory and in the store.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::document::{Entry, Identity, Loader, Validators};
use super::memory::Item;
use super::{Fetch, Lookup, Miss, Need, Package, Shared};
use crate::base::blocking;
use crate::base::clock::Time;
use crate::base::error::{Code, Error, Result};
use crate::base::flight::Flight;
use crate::base::json::Json;
use crate::store::{Key, record};
use crate::verify::Digest;

/// A refresh goes on after its clients have left, but not for ever.
const LONGEST_REFRESH: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
pub(super) struct Stored {
    pub checked: Time,
    pub absent: Option<String>,
    pub validators: Validators,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<Digest>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub provisional: bool,
    pub value: Json,
}

/// A stored document, made due for a whole refresh.
pub(super) fn expired(key: &Key, sealed: &[u8]) -> Result<bytes::Bytes> {
    record::seal(&Stored {
        checked: Time::default(),
        validators: Validators::default(),
        ..record::open(key, sealed)?
    })
}

impl Shared {
    fn recall(&self, key: &Key) -> Option<Arc<Entry>> {
        match self.memory.get(key)? {
            Item::Document(entry) => Some(entry),
            _ => None,
        }
    }

    fn remember(&self, key: &Key, entry: &Arc<Entry>) {
        // Parsed values take about half as much again as their JSON.
        self.memory.insert(key.clone(), Item::Document(Arc::clone(entry)), entry.size * 3 / 2);
    }

    /// A document that cannot be read is one that has to be fetched again.
    async fn decode(
        &self,
        identity: &Identity,
        bytes: Result<Option<bytes::Bytes>>,
    ) -> Option<Arc<Entry>> {
        let (key, decode) = (identity.key.clone(), identity.decode);
        let decode = move || {
            let Some(bytes) = bytes? else { return Ok(None) };
            let Stored { checked, absent, validators, source, provisional, value: json } =
                record::open(&key, &bytes)?;
            let value = decode(&json);
            let digest = value.as_ref().map(|_| Digest::of(json.text()));
            let entry = Entry {
                settled: absent.is_some(),
                size: bytes.len(),
                value,
                absent,
                checked,
                validators,
                source,
                provisional,
                digest,
                ..Entry::default()
            };
            Ok(Some(Arc::new(entry)).filter(|entry| entry.value.is_some() || entry.settled))
        };
        blocking(decode).await.inspect_err(|error| self.store.note_failure(error)).ok()?
    }

    pub(super) async fn expire(&self, folder: &Key) -> Result<()> {
        for key in self.store.keys(folder).await? {
            let bytes = self.store.read_nearest(&key).await?.unwrap_or_default();
            let expired = blocking({
                let key = key.clone();
                move || expired(&key, &bytes)
            });
            if let Ok(sealed) = expired.await {
                self.store.write(&key, sealed).await?;
            }
        }
        self.memory.remove_folder(folder);
        Ok(())
    }

    /// Fills in the entry's digest and size, and stores it unless it is a passing 404.
    async fn keep(&self, key: &Key, mut entry: Entry, store_it: bool) -> Result<Arc<Entry>> {
        let (entry, sealed) = blocking(move || {
            let value = entry.value.as_deref().map(|value| value.to_json()).unwrap_or_default();
            entry.digest = entry.value.as_ref().map(|_| Digest::of(value.text()));
            entry.size = value.text().len();
            let stored = Stored {
                checked: entry.checked,
                absent: entry.absent.clone(),
                validators: entry.validators.clone(),
                source: entry.source,
                provisional: entry.provisional,
                value,
            };
            Ok((Arc::new(entry), store_it.then(|| record::seal(&stored)).transpose()?))
        })
        .await?;
        if let Some(sealed) = sealed
            && let Err(error) = self.store.write(key, sealed).await
        {
            self.store.note_failure(&error);
        }
        self.remember(key, &entry);
        Ok(entry)
    }
}

impl Lookup {
    pub(super) async fn cached(&self, identity: &Identity) -> Result<Option<Arc<Entry>>> {
        if let Some(entry) = self.shared().recall(&identity.key) {
            return Ok(Some(entry));
        }
        let (shared, identity) = (Arc::clone(self.shared()), identity.clone());
        let key = identity.key.to_string();
        let load = async move {
            let entry =
                shared.decode(&identity, shared.store.read_nearest(&identity.key).await).await;
            if let Some(entry) = &entry {
                shared.memory.insert_if_missing(
                    identity.key,
                    Item::Document(Arc::clone(entry)),
                    entry.size * 3 / 2,
                );
            }
            Ok(entry)
        };
        self.shared().loads.join(key, load).await
    }

    /// Joins the refresh under way, or starts one. Also returns when it began.
    pub(super) fn start_refresh(
        &self,
        identity: &Identity,
        cached: Option<Arc<Entry>>,
        loader: Loader,
    ) -> Result<(Flight<Arc<Entry>>, Time)> {
        // The usual refresh may end without links, or with another replica's copy.
        let sort = match self.need {
            Need::AnyAge | Need::Usual => "usual",
            Need::Recheck => "recheck",
            Need::Links | Need::Fresh => "links",
        };
        let work =
            refresh(self.detached(LONGEST_REFRESH), self.need, identity.clone(), cached, loader);
        self.shared().refreshes.join_noting(
            format!(
                "{} {sort} {} {}",
                identity.key,
                identity.package.name.spelling,
                identity.source()
            ),
            self.now(),
            work,
        )
    }

    /// Stores a 404, because a later upstream has supplied the name.
    pub(super) async fn settle(&self, identity: &Identity, entry: &Entry) -> Result<()> {
        let is_still_absent = self
            .shared()
            .recall(&identity.key)
            .is_none_or(|latest| latest.absent.is_some() && !latest.settled);
        if is_still_absent {
            self.shared()
                .keep(&identity.key, Entry { settled: true, ..entry.clone() }, true)
                .await?;
        }
        Ok(())
    }

    /// Makes a package's documents due for a refresh, on every replica that reads them next.
    /// They stay available as stale answers.
    pub async fn expire(&self, package: &Package) -> Result<()> {
        self.shared().expire(&package.documents()).await?;
        self.shared().memory.changed(&package.scope());
        Ok(())
    }

    /// Makes the documents that this lookup read due for a refresh: they led to a bad download.
    pub(super) fn distrust_documents(&self) {
        let shared = self.shared();
        for (key, (package, _)) in &self.trace().documents {
            if let Some(entry) = shared.recall(key) {
                shared.remember(
                    key,
                    &Arc::new(Entry { checked: Time::default(), ..(*entry).clone() }),
                );
                shared.memory.changed(&package.scope());
            }
        }
    }
}

async fn refresh(
    lookup: Lookup,
    need: Need,
    identity: Identity,
    cached: Option<Arc<Entry>>,
    loader: Loader,
) -> Result<Arc<Entry>> {
    let (shared, client) = (lookup.shared(), &lookup.mirror.client);
    let Identity { package, key, .. } = &identity;
    let announce = |entry: Arc<Entry>| {
        let state = |entry: &Entry| (entry.digest, entry.absent.is_some());
        if cached.as_deref().map(state) != Some(state(&entry)) {
            shared.memory.changed(&package.scope());
        }
        Ok(entry)
    };

    let mut previous = cached.clone();
    if let Some(theirs) = newer_copy(&lookup, &identity, cached.as_deref()).await {
        if matches!(need, Need::AnyAge | Need::Usual)
            && theirs.absent.is_none()
            && !identity.has_moved_since(&theirs)
            && lookup.now() < lookup.fresh_until(&theirs)
        {
            shared.remember(key, &theirs);
            return announce(theirs);
        }
        previous = Some(theirs);
    }
    if let Some(entry) = previous.as_mut().filter(|entry| identity.has_moved_since(entry)) {
        let entry = Arc::make_mut(entry);
        (entry.validators, entry.has_links) = (Validators::default(), false);
    }
    let provisional =
        previous.as_ref().is_none_or(|entry| entry.provisional) && !shared.store.is_whole();

    let fetch = Fetch::new(lookup.clone(), package.clone(), previous.clone(), need);
    let late = || {
        Miss::Failed(Error::timeout(format!(
            "{} did not answer within {LONGEST_REFRESH:?}",
            package.upstream.url
        )))
    };
    let loaded = shared
        .clock
        .within(LONGEST_REFRESH, loader(fetch.clone()))
        .await
        .unwrap_or_else(|| Err(late()));
    let now = lookup.now();
    let previous = previous.as_deref().cloned().unwrap_or_default();
    let rechecked = if need == Need::Recheck { Some(now) } else { previous.rechecked };
    let base = Entry {
        checked: now,
        asked: lookup.started,
        rechecked,
        provisional,
        source: Some(identity.source()),
        failure: None,
        ..previous.clone()
    };
    // Refreshes for different needs can overlap.
    let overtaken = shared
        .recall(key)
        .filter(|latest| latest.asked > lookup.started && !identity.has_moved_since(latest));
    let entry = match loaded {
        Ok(value) => Entry {
            value: Some(value),
            absent: None,
            settled: false,
            validators: fetch.validators(),
            has_links: true,
            ..base
        },
        Err(Miss::Unchanged) => Entry { absent: None, settled: false, ..base },
        Err(Miss::Absent(how)) => {
            tracing::info!(upstream = package.upstream.name, subject = %package.name, answer = how.text, "upstream does not have it");
            Entry { absent: Some(how.text), absent_as: package.name.spelling.clone(), ..base }
        }
        Err(Miss::Failed(error)) => {
            tracing::warn!(upstream = package.upstream.name, subject = %package.name, %error, stale_copy = previous.value.is_some(), "cannot refresh a document");
            match error.code {
                Code::Verification => shared.metrics.failed_verification(&package.upstream.name),
                code if code.is_policy() => {}
                _ => client.report(&package.upstream, Some(&error)),
            }
            // A bad signature is not remembered: the next request tries afresh.
            if cached.is_some() && overtaken.is_none() && error.code != Code::Verification {
                let latest = shared.recall(key).filter(|latest| {
                    latest.checked >= previous.checked && latest.settled == previous.settled
                });
                let failure = Some((now + client.cool_off, error.clone()));
                shared.remember(
                    key,
                    &Arc::new(Entry { failure, ..latest.as_deref().cloned().unwrap_or(previous) }),
                );
            }
            return Err(error);
        }
    };
    client.report(&package.upstream, None);
    if let Some(latest) = overtaken {
        return Ok(if latest.has_links { latest } else { Arc::new(entry) });
    }
    let store_it = entry.absent.is_none();
    announce(shared.keep(key, entry, store_it).await?)
}

/// What another replica has stored since `ours` was read.
async fn newer_copy(
    lookup: &Lookup,
    identity: &Identity,
    ours: Option<&Entry>,
) -> Option<Arc<Entry>> {
    // Without one the store has just been asked. One that was distrusted is in the store too.
    let ours = ours.filter(|ours| ours.checked != Time::default())?;
    let shared = lookup.shared();
    shared.decode(identity, shared.store.read_shared(&identity.key).await).await.filter(|theirs| {
        ours.provisional
            || theirs.checked > ours.checked
            || (theirs.settled && ours.absent.is_some() && !ours.settled)
    })
}

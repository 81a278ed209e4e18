//! A repository's list of refs in the store. Every change to such a list goes through here.
//!
//! Each change is a new record with the next number, created only if there is none. So of two
//! writers who start from the same list, one fails and starts again. The winner then deletes the
//! older records.
//!
//! A replica that could not reach its bucket writes records without seeing the others. So a reader
//! merges all the records that no other record replaces, less what has been purged since each.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::ref_list::{RefList, TagPin};
use super::stored::{self, Leftover, Records, Sealed};
use crate::base::{Code, Error, InUse, Result, Time, blocking};
use crate::service::Package;
use crate::store::{Key, MAX_WRITE_ATTEMPTS, PinName, Purge, Store, record};
use crate::verify::Digest;

#[derive(Serialize, Deserialize)]
struct Record<List = RefList> {
    id: String,
    replaces: Vec<String>,
    /// The time of the latest purge that the writer knew of.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    after: Option<Time>,
    list: List,
}

/// Parses a record, unless it is large and some request or update holds it parsed already.
fn open_record(key: &Key, sealed: &[u8]) -> Result<Arc<Record>> {
    type Records = InUse<Digest, Record>;
    static PARSED: Records = InUse::new();
    if sealed.len() < Records::MIN_SIZE {
        return record::open(key, sealed);
    }
    let digest = Digest::of(sealed);
    PARSED.get(&digest).map_or_else(|| Ok(PARSED.share(digest, record::open(key, sealed)?)), Ok)
}

/// A record that a list was read from.
struct Source {
    key: Key,
    /// The list shares its large parts.
    record: Arc<Record>,
    is_shared: bool,
}

/// What the store has of one repository's refs. The list is empty if it has nothing.
pub struct HeldRefs {
    pub list: RefList,
    /// The repository. Its version and variant are empty.
    pub name: PinName,
    /// The oldest comes first.
    sources: Vec<Source>,
    /// The ids of the records that those replace.
    replaced: Vec<String>,
    listed: Vec<Key>,
    purge: Purge,
}

/// A repository's name in the store, which has no version and no variant.
pub fn repository_name(package: &Package) -> PinName {
    package.pin_name("", "")
}

fn busy(name: &PinName) -> Error {
    let message = format!("other writers keep changing the refs of {}; try again", name.package);
    Error::new(Code::Overloaded, message)
}

impl HeldRefs {
    /// Reads the list of the repository that the pin `name` belongs to.
    pub async fn read(store: &Store, name: &PinName) -> Result<HeldRefs> {
        let name = name.beside("", "");
        for _ in 0..MAX_WRITE_ATTEMPTS {
            let (records, purge) = tokio::join!(
                Box::pin(stored::read(store, &name)),
                Box::pin(store.read_purge(&name))
            );
            let Some(Records { current, leftovers, listed }) = records? else { continue };
            let (name, purge) = (name.clone(), purge?);
            let mut held = blocking(move || HeldRefs::open(name, current, listed, purge)).await?;
            let mut has_grown = false;
            for leftover in leftovers {
                match Box::pin(held.salvage(store, leftover)).await {
                    Ok(is_needed) => has_grown |= is_needed,
                    Err(error) => store.note_failure(&error),
                }
            }
            if !has_grown {
                return Ok(held);
            }
        }
        Err(busy(&name))
    }

    fn open(
        name: PinName,
        sealed: Vec<Sealed>,
        listed: Vec<Key>,
        purge: Purge,
    ) -> Result<HeldRefs> {
        let records = sealed.iter().map(|sealed| open_record(&sealed.key, &sealed.bytes));
        let records = records.collect::<Result<Vec<_>>>().map_err(|error| {
            let remedy =
                "restore it from a backup, or forget the repository with `plugmirror purge`";
            Error::store(format!("cannot read the refs of {}: {error}; {remedy}", name.package))
        })?;
        let replaced = records.iter().flat_map(|one| one.replaces.clone()).collect();
        let mut held = HeldRefs {
            list: RefList::default(),
            name,
            sources: Vec::new(),
            replaced,
            listed,
            purge,
        };
        for (Sealed { key, is_shared, .. }, record) in sealed.into_iter().zip(records) {
            if !held.replaced.contains(&record.id)
                && let Some(list) = record.list.clone().without_purged(&held.purge, record.after)
            {
                held.list.merge(list);
            }
            held.sources.push(Source { key, record, is_shared });
        }
        Ok(held)
    }

    /// The list in one record, or `None` if the repository has been purged since.
    pub async fn open_one(key: &Key, bytes: Bytes, purge: Purge) -> Result<Option<RefList>> {
        let key = key.clone();
        let record = blocking(move || open_record(&key, &bytes)).await?;
        Ok(record.list.clone().without_purged(&purge, record.after))
    }

    /// Removes a copy from the tier. Usually another record has replaced it. But if it has pins
    /// that the bucket has lost or never got, it is set aside to be sent, and this returns true.
    async fn salvage(&mut self, store: &Store, leftover: Leftover) -> Result<bool> {
        let (key, bytes) = (leftover.key.clone(), leftover.bytes.clone());
        let header = blocking(move || record::open::<Record<serde::de::IgnoredAny>>(&key, &bytes));
        let is_replaced = header.await.map_or(true, |header| self.replaced.contains(&header.id));
        let (key, bytes) = (&leftover.key, &leftover.bytes);
        let mut is_needed = !is_replaced && leftover.is_unsent();
        if !is_replaced
            && !is_needed
            && let Some(list) = HeldRefs::open_one(key, bytes.clone(), self.purge.clone()).await?
        {
            let is_missing = |(tag, pin)| {
                self.list.pins.get(tag).is_none_or(|ours| TagPin::prevails_over(pin, ours))
            };
            if self.sources.is_empty() || list.pins.iter().any(is_missing) {
                let packs: Vec<_> = list.held_packs().map(|pack| pack.sha256).collect();
                // While that cannot be told, the copy counts, but is not sent.
                let Ok(was_purged) = store.may_be_old_purge(&packs, false).await else {
                    self.list.merge(list);
                    return Ok(false);
                };
                is_needed = !was_purged;
                if is_needed {
                    tracing::warn!(%key, "the bucket has lost pinned tags, and gets this replica's copy");
                }
            }
        }
        let aside = match is_needed {
            true => Some(stored::set_aside(store, &self.name, key, bytes.clone()).await?),
            false => None,
        };
        if aside.as_ref() != Some(key) {
            leftover.remove(store).await?;
        }
        Ok(is_needed)
    }

    /// Whether the list is the bucket's, and so the one that other replicas see.
    pub fn is_shared(&self) -> bool {
        self.sources.iter().all(|source| source.is_shared)
    }

    /// Whether the repository has been fetched. Until then, the list has at most the tags that
    /// registry modules have pinned.
    pub fn exists(&self) -> bool {
        self.list.as_of != Time::default() || !self.list.packs.is_empty()
    }

    /// A text that changes whenever the stored list does.
    pub fn state(&self) -> String {
        let purged = self.purge.latest().map(|time| time.to_string());
        self.sources
            .iter()
            .map(|source| source.record.id.as_str())
            .chain(purged.as_deref())
            .collect()
    }

    /// Whether another writer has replaced the list, as far as the store can tell.
    pub async fn is_outdated(&self, store: &Store) -> bool {
        matches!(stored::keys(store, &self.name).await, Ok((keys, None)) if keys != self.listed)
    }

    /// Puts `list` in the place of this one. Returns false, and changes nothing, if another writer
    /// has come first.
    pub async fn replace(&self, store: &Store, mut list: RefList) -> Result<bool> {
        let has_new_pins = list.pins.keys().any(|tag| !self.list.pins.contains_key(tag));
        if has_new_pins && store.check_bucket().await? {
            return Ok(false);
        }
        let (listed, failure) = stored::keys(store, &self.name).await?;
        // A record that could not be listed may have pinned the same tags.
        if let Some(failure) = failure.filter(|_| has_new_pins) {
            return Err(failure);
        }
        if listed != self.listed {
            return Ok(false);
        }
        let latest = self.sources.iter().filter_map(|source| stored::number(&source.key)).max();
        let number = latest.unwrap_or(0).saturating_add(1);
        let key = self.name.refs_folder().record(&format!("{number:012}"));
        list.tidy();
        if !self.is_shared() {
            let sent = Box::pin(stored::send_packs(store, &self.name, &list)).await;
            sent.map(drop).unwrap_or_else(|error| store.note_failure(&error));
        }
        self.mark_irreplaceable(store, &list).await;
        let replaces = self.sources.iter().map(|source| source.record.id.clone()).collect();
        let id = format!("{:016x}", fastrand::u64(..));
        let ours = Record { id, replaces, after: self.purge.latest(), list };
        let ours = blocking(move || record::seal(&ours)).await?;
        let committed = store.commit_sealed(&key, ours.clone(), false).await;
        let is_sent = store.is_sent(&key).await;
        if !is_sent {
            stored::move_aside(store, &self.name, &key).await?;
        }
        if committed? != ours {
            return Ok(false);
        }
        // While the new record waits for the bucket, other replicas still need the old ones.
        for Source { key, is_shared, .. } in self.sources.iter().filter(|_| is_sent) {
            // The bucket may have another record under the key of one that only the tier had.
            let deleted =
                if *is_shared { store.delete(key).await } else { store.delete_locally(key).await };
            deleted.unwrap_or_else(|error| store.note_failure(&error));
        }
        Ok(true)
    }

    /// Marks the packs if they have a pinned tag that upstream has moved or deleted.
    async fn mark_irreplaceable(&self, store: &Store, list: &RefList) {
        let is_irreplaceable = list.has_changed_upstream();
        for pack in list.held_packs() {
            let pin = pack.pin_name(&self.name).key();
            store.mark_irreplaceable(pack.sha256, &pin, is_irreplaceable).await;
        }
    }

    /// Changes the stored list, starting again whenever another writer comes first. Returns what
    /// `change` returned in the last attempt.
    pub async fn edit<T>(
        store: &Store,
        name: &PinName,
        change: impl Fn(&mut RefList) -> T,
    ) -> Result<T> {
        for _ in 0..MAX_WRITE_ATTEMPTS {
            let held = HeldRefs::read(store, name).await?;
            let mut list = held.list.clone();
            let outcome = change(&mut list);
            if list == held.list || held.replace(store, list).await? {
                return Ok(outcome);
            }
        }
        Err(busy(name))
    }

    /// Forgets these tags and commits.
    pub async fn purge(store: &Store, name: &PinName, revisions: &[&str]) -> Result<()> {
        let pins = HeldRefs::read(store, name).await?.list.pins;
        let pinned = revisions.iter().filter_map(|tag| Some(pins.get(*tag)?.pinned));
        let at_least = pinned.fold(store.clock.now(), Time::max);
        let add = |purge: &mut Purge| {
            let time = purge.next_time(at_least);
            purge.revisions.extend(revisions.iter().map(|revision| ((*revision).to_owned(), time)));
        };
        store.write_purge(name, add).await?;
        // A replica of release 0.2.0 reads only the list.
        for _ in 0..MAX_WRITE_ATTEMPTS {
            let held = HeldRefs::read(store, name).await?;
            if held.replace(store, held.list.clone()).await? {
                return Ok(());
            }
        }
        Err(busy(name))
    }

    /// Forgets all of a repository's refs, with their alarms. It works on a damaged list too.
    pub async fn delete(store: &Store, name: &PinName) -> Result<()> {
        let created = HeldRefs::read(store, name).await.map(|held| held.list.created);
        let at_least = store.clock.now().max(created.unwrap_or_default());
        store.write_purge(name, |purge| purge.time = Some(purge.next_time(at_least))).await?;
        for folder in [name.refs_folder()].into_iter().chain(name.side_record_folders()) {
            for key in store.keys(&folder).await? {
                store.delete(&key).await?;
            }
        }
        Ok(())
    }
}

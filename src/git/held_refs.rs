//! A repository's list of refs in the store. Every change to such a list goes through here.
//!
//! Stores can create an object only if it does not exist, but not all can replace one only if it
//! is unchanged. So each change is a new record with the next number, and of two writers who start
//! from the same list, one fails and starts again. The winner then deletes the older records.
//!
//! A replica that could not reach its bucket writes records without seeing the others. So a reader
//! merges all the records that no other record replaces.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::ref_list::RefList;
use crate::base::{Code, Error, InUse, Result, Time, blocking};
use crate::service::Package;
use crate::store::{Key, PinName, Store, record};
use crate::verify::Digest;

/// Each failed attempt means that another writer has succeeded.
const MAX_ATTEMPTS: usize = 20;

#[derive(Serialize, Deserialize)]
struct Record {
    id: String,
    replaces: Vec<String>,
    list: RefList,
}

/// A record that is written, and of which only the id is read back.
#[derive(Serialize, Deserialize)]
struct NewRecord {
    id: String,
    replaces: Vec<String>,
    #[serde(skip_deserializing)]
    list: RefList,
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

/// What the store has of one repository's refs. The list is empty if it has nothing.
pub struct HeldRefs {
    pub list: RefList,
    /// The repository. Its version and variant are empty.
    pub name: PinName,
    /// The records that were read, the oldest first. `list` shares their large parts.
    records: Vec<(Key, Arc<Record>)>,
}

/// A repository's name in the store, which has no version and no variant.
pub fn repository_name(package: &Package) -> PinName {
    package.pin_name("", "")
}

fn busy(name: &PinName) -> Error {
    let message = format!("other writers keep changing the refs of {}; try again", name.package);
    Error::new(Code::Overloaded, message)
}

async fn keys(store: &Store, name: &PinName) -> Result<Vec<Key>> {
    let (mut keys, failure) = store.available_keys(&name.refs_folder()).await?;
    keys.sort();
    failure.filter(|_| keys.is_empty()).map_or(Ok(keys), Err)
}

impl HeldRefs {
    /// Reads the list of the repository that the pin `name` belongs to.
    pub async fn read(store: &Store, name: &PinName) -> Result<HeldRefs> {
        'listing: for _ in 0..MAX_ATTEMPTS {
            let (keys, mut sealed) = (keys(store, name).await?, Vec::new());
            for key in &keys {
                // A record that has gone was replaced a moment ago.
                let Some(bytes) = store.read_agreed(key).await? else { continue 'listing };
                sealed.push((key.clone(), bytes));
            }
            let name = name.beside("", "");
            if keys.is_empty() {
                return HeldRefs::open(name, &[]);
            }
            let trimmed = store.trim_copies(&name.refs_folder(), &keys).await;
            trimmed.unwrap_or_else(|error| store.note_failure(&error));
            return blocking(move || HeldRefs::open(name, &sealed)).await;
        }
        Err(busy(name))
    }

    fn open(name: PinName, sealed: &[(Key, bytes::Bytes)]) -> Result<HeldRefs> {
        let records = sealed.iter().map(|(key, bytes)| open_record(key, bytes));
        let records = records.collect::<Result<Vec<_>>>().map_err(|error| {
            let remedy =
                "restore it from a backup, or forget the repository with `plugmirror purge`";
            Error::store(format!("cannot read the refs of {}: {error}; {remedy}", name.package))
        })?;
        let replaced: Vec<_> = records.iter().flat_map(|one| one.replaces.clone()).collect();
        let mut held = HeldRefs { list: RefList::default(), name, records: Vec::new() };
        for ((key, _), record) in sealed.iter().zip(records) {
            if !replaced.contains(&record.id) {
                held.list.merge(record.list.clone());
            }
            held.records.push((key.clone(), record));
        }
        Ok(held)
    }

    /// Whether the repository has been fetched. Until then, the list has at most the tags that
    /// registry modules have pinned.
    pub fn exists(&self) -> bool {
        self.list.as_of != Time::default() || !self.list.packs.is_empty()
    }

    /// A text that changes whenever the stored list does.
    pub fn state(&self) -> String {
        self.records.iter().map(|(_, record)| record.id.as_str()).collect()
    }

    /// Puts `list` in the place of this one. Returns false, and changes nothing, if another writer
    /// has come first.
    pub async fn replace(&self, store: &Arc<Store>, mut list: RefList) -> Result<bool> {
        if !keys(store, &self.name).await?.iter().eq(self.records.iter().map(|(key, _)| key)) {
            return Ok(false);
        }
        let number = |key: &Key| key.segments()?.pop()?.parse::<u64>().ok();
        let latest = self.records.iter().filter_map(|(key, _)| number(key)).max().unwrap_or(0);
        let key = self.name.refs_folder().record(&format!("{:012}", latest.saturating_add(1)));
        list.tidy();
        let replaces = self.records.iter().map(|(_, record)| record.id.clone()).collect();
        let ours = NewRecord { id: format!("{:016x}", fastrand::u64(..)), replaces, list };
        if store.commit(&key, &ours, None, false).await?.id != ours.id {
            return Ok(false);
        }
        // While the new record waits for the bucket, other replicas still need the old ones.
        if store.is_sent(&key).await {
            for (key, _) in &self.records {
                store.delete(key).await.unwrap_or_else(|error| store.note_failure(&error));
            }
        }
        Ok(true)
    }

    /// Changes the stored list, starting again whenever another writer comes first. Returns what
    /// `change` returned in the last attempt.
    pub async fn edit<T>(
        store: &Arc<Store>,
        name: &PinName,
        change: impl Fn(&mut RefList) -> T,
    ) -> Result<T> {
        for _ in 0..MAX_ATTEMPTS {
            let held = HeldRefs::read(store, name).await?;
            let mut list = held.list.clone();
            let outcome = change(&mut list);
            if list == held.list || held.replace(store, list).await? {
                return Ok(outcome);
            }
        }
        Err(busy(name))
    }

    /// Merges in a record that lost its key to another replica's while it waited for the bucket.
    pub async fn merge_conflict(
        store: &Arc<Store>,
        name: &PinName,
        sealed: [&[u8]; 2],
    ) -> Result<()> {
        for bytes in sealed {
            let Record { list, .. } = record::open(&name.refs_folder(), bytes)?;
            HeldRefs::edit(store, name, |ours| ours.merge(list.clone())).await?;
        }
        Ok(())
    }

    /// Forgets all of a repository's refs, with their alarms. It works on a damaged list too.
    pub async fn delete(store: &Store, name: &PinName) -> Result<()> {
        for folder in [name.refs_folder()].into_iter().chain(name.side_record_folders()) {
            for key in store.keys(&folder).await? {
                store.delete(&key).await?;
            }
        }
        Ok(())
    }
}

//! The records of a repository's list of refs, in the bucket and in the tier.
//!
//! A record is never changed, and a reader merges all that it finds. So a record that the bucket
//! lacks can be sent at any time, under a name that no other record has.

use bytes::Bytes;
use serde::Deserialize;

use super::ref_list::{Pack, RefList};
use crate::artifacts::{Offer, Pin};
use crate::base::{Error, Result, blocking};
use crate::store::{Copies, Key, PinName, Shared, Store, UnsentNote, record};
use crate::verify::Verified;

pub struct Sealed {
    pub key: Key,
    pub bytes: Bytes,
    /// It was read from the bucket, or there is no bucket.
    pub is_shared: bool,
}

/// A copy in the tier that the bucket does not have under that key.
pub struct Leftover {
    pub key: Key,
    pub bytes: Bytes,
    copies: Copies,
    /// What the bucket has in its place.
    successor: Option<Bytes>,
}

#[derive(Default)]
pub struct Records {
    pub current: Vec<Sealed>,
    pub leftovers: Vec<Leftover>,
    /// The keys that the listing had.
    pub listed: Vec<Key>,
}

/// The keys of the records in order, and the error because of which some may be missing.
pub async fn keys(store: &Store, name: &PinName) -> Result<(Vec<Key>, Option<Error>)> {
    let (mut keys, failure) = store.available_keys(&name.refs_folder()).await?;
    keys.sort();
    match failure {
        Some(failure) if keys.is_empty() => Err(failure),
        failure => Ok((keys, failure)),
    }
}

/// The number in a record's name.
pub fn number(key: &Key) -> Option<u64> {
    key.segments()?.pop()?.split('-').next()?.parse().ok()
}

async fn is_intact(bytes: &Bytes) -> Result<bool> {
    let bytes = bytes.clone();
    blocking(move || Ok(record::is_intact(&bytes))).await
}

/// Returns `None` if a record was replaced while they were being read.
pub async fn read(store: &Store, name: &PinName) -> Result<Option<Records>> {
    let (listed, failure) = keys(store, name).await?;
    let is_complete = failure.is_none() && store.is_reachable();
    let mut all = listed.clone();
    if store.has_bucket() {
        all.extend(store.local_keys(&name.refs_folder()).await?);
        all.sort();
        all.dedup();
    }
    let mut records = Records { listed, ..Records::default() };
    for key in all {
        let copies = store.copies(&key).await?;
        let (bytes, is_shared) = match (&copies.shared, copies.local.clone()) {
            (Shared::Read(Some(shared)), Some(local)) if shared.bytes == local => (local, true),
            (Shared::Read(Some(shared)), None) => {
                if is_intact(&shared.bytes).await? {
                    store.update_tier(&key, &copies, Some(shared.bytes.clone()), None).await;
                }
                (shared.bytes.clone(), true)
            }
            (Shared::Read(Some(shared)), Some(local)) => {
                let shared = shared.bytes.clone();
                if !is_intact(&shared).await?
                    && copies.note.as_ref().is_none_or(|note| note.replaces)
                {
                    let note = UnsentNote { replaces: true, ..UnsentNote::default() };
                    store.update_tier(&key, &copies, Some(local.clone()), Some(note)).await;
                    (local, true)
                } else {
                    let successor = Some(shared.clone());
                    records.leftovers.push(Leftover {
                        key: key.clone(),
                        bytes: local,
                        copies,
                        successor,
                    });
                    (shared, true)
                }
            }
            (Shared::Read(None), Some(bytes)) if copies.note.is_none() && is_complete => {
                if records.listed.contains(&key) {
                    return Ok(None);
                }
                records.leftovers.push(Leftover { key, bytes, copies, successor: None });
                continue;
            }
            (_, Some(local)) => (local, !store.has_bucket()),
            (Shared::Unknown(Some(error)), None) => return Err(error.clone()),
            (_, None) => return Ok(None),
        };
        records.current.push(Sealed { key, bytes, is_shared });
    }
    Ok(Some(records))
}

impl Leftover {
    pub fn is_unsent(&self) -> bool {
        self.copies.note.is_some()
    }

    /// Gives the tier what the bucket has under the key.
    pub async fn remove(self, store: &Store) -> Result<()> {
        store.swap_local(&self.key, &self.copies, self.successor, None).await.map(drop)
    }
}

/// Copies a record to a key of its own in the tier, from where it is sent. Returns that key.
pub async fn set_aside(store: &Store, name: &PinName, key: &Key, bytes: Bytes) -> Result<Key> {
    #[derive(Deserialize)]
    struct Header {
        id: String,
    }
    let (own_key, own_bytes) = (key.clone(), bytes.clone());
    let Header { id } = blocking(move || record::open(&own_key, &own_bytes)).await?;
    let aside = name.refs_folder().record(&format!("{:012}-{id}", number(key).unwrap_or(0)));
    let copies = store.local_copies(&aside).await?;
    store.swap_local(&aside, &copies, Some(bytes), Some(UnsentNote::default())).await?;
    Ok(aside)
}

/// Moves an unsent record away from its number, which another replica may take meanwhile. Returns
/// its new key.
pub async fn move_aside(store: &Store, name: &PinName, key: &Key) -> Result<Key> {
    let copies = store.local_copies(key).await?;
    let is_new = copies.note.as_ref().is_some_and(|note| !note.replaces);
    let Some(bytes) = copies.local.clone().filter(|_| is_new) else { return Ok(key.clone()) };
    let aside = set_aside(store, name, key, bytes).await?;
    if aside != *key {
        store.swap_local(key, &copies, None, None).await?;
    }
    Ok(aside)
}

/// Pins a pack anew, so that it counts as recent until a list has it.
pub async fn pin_pack(store: &Store, name: &PinName, file: &Verified) -> Result<()> {
    let sha256 = file.digest();
    let offer =
        Offer { filename: Pack::file_name(sha256), sha256: Some(sha256), ..Offer::default() };
    let earlier = Pin::read(store, name).await.unwrap_or_default();
    let pin = Pin::new(sha256, file.size(), offer, store.clock.now());
    let pin = Pin { after: earlier.map(|earlier| earlier.end_time()), ..pin };
    pin.create(store, name, Some(file)).await.map(drop)
}

/// Sends the packs of a list that the bucket has not had, since it may have lost or removed them.
/// Returns whether none is still waiting to be sent.
pub async fn send_packs(store: &Store, name: &PinName, list: &RefList) -> Result<bool> {
    let mut are_sent = true;
    for pack in list.held_packs() {
        let pin = pack.pin_name(name);
        if Pin::read(store, &pin).await?.is_none()
            && let Some(file) = store.open_file(pack.sha256, pack.size).await?
        {
            pin_pack(store, &pin, &file).await?;
        }
        are_sent &= store.is_sent(&pin.key()).await;
    }
    Ok(are_sent)
}

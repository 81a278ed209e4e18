//! Reads and writes pins in the store.
//!
//! A pin can be in the bucket and in each replica's tier. Every read and write merges this
//! replica's copy into the bucket's, and writes only on the condition that the copy which it has
//! read is still there. So a write can come at any time, however late, and loses nothing.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::merge::{History, merge};
use super::pin::Pin;
use crate::base::{Error, Kind, Result};
use crate::store::{
    Copies, Key, MAX_WRITE_ATTEMPTS, PinName, Purge, Shared, Store, UnsentNote, contended, record,
};
use crate::verify::Verified;

const MAX_CONCURRENT_READS: usize = 16;

/// A pin, and its text in the store.
#[derive(Clone)]
struct Sealed {
    pin: Arc<Pin>,
    bytes: Bytes,
}

/// What the copies of a pin come to.
struct Resolved {
    copies: Copies,
    in_force: Option<Sealed>,
    /// The note that the tier's copy has to have.
    note: Option<UnsentNote>,
    /// All is known that a write to the bucket depends on.
    can_send: bool,
}

fn seal(pin: Pin) -> Result<Sealed> {
    Ok(Sealed { bytes: record::seal(&pin)?, pin: Arc::new(pin) })
}

fn unreadable(name: &PinName, error: &Error, remedy: &str) -> Error {
    let PinName { kind, package, version, .. } = name;
    let subject = format!("cannot read the pin of {}:{package}@{version}", kind.name());
    Error::new(error.code, format!("{subject}: {error}; {remedy}"))
}

/// Opens a copy. A pin that has been purged counts as none.
fn open(
    store: &Store,
    name: &PinName,
    bytes: Option<&Bytes>,
    purge: &Purge,
) -> Result<Option<Sealed>> {
    let Some(bytes) = bytes.cloned() else { return Ok(None) };
    let remedy = "restore it from a backup, or forget it with `plugmirror purge`";
    let pin: Arc<Pin> =
        store.open_record(&name.key(), &bytes).map_err(|error| unreadable(name, &error, remedy))?;
    Ok((!pin.is_ended_by(purge.time)).then_some(Sealed { pin, bytes }))
}

fn history(note: Option<&UnsentNote>) -> History {
    match note {
        None => History::Copied,
        Some(note) if note.replaces || note.is_lost => History::Changed,
        Some(_) => History::New,
    }
}

/// Reads both copies and the purges, and decides which pin is in force and what has to be sent.
async fn resolve(store: &Store, name: &PinName) -> Result<Resolved> {
    let key = name.key();
    let failed = |error| unreadable(name, &error, "try again shortly");
    let (copies, purge) =
        tokio::join!(Box::pin(store.copies(&key)), Box::pin(store.read_purge(name)));
    let (copies, purge) = (copies.map_err(failed)?, purge.map_err(failed)?);
    let ours = open(store, name, copies.local.as_ref(), &purge);
    // While the bucket cannot say, the tier's copy is in force and stays as it is.
    let undecided = |copies: Copies, ours| {
        Ok(Resolved { note: copies.note.clone(), copies, in_force: ours, can_send: false })
    };
    let shared = match &copies.shared {
        Shared::Read(shared) => shared.as_ref().map(|shared| &shared.bytes),
        Shared::Unknown(Some(error)) if matches!(ours, Ok(None)) => {
            return Err(failed(error.clone()));
        }
        Shared::Unknown(_) => return undecided(copies, ours?),
    };
    let is_same = shared == copies.local.as_ref();
    let theirs = if is_same { ours.clone() } else { open(store, name, shared, &purge) };
    let Some(ours) = ours.ok().flatten() else {
        // Without a copy in the tier, a garbled pin is an error, since new bytes must not pass.
        return Ok(Resolved { in_force: theirs?, note: None, can_send: true, copies });
    };
    let history = history(copies.note.as_ref());
    let is_garbled = shared.is_some_and(|shared| theirs.is_err() && !record::is_intact(shared));
    // Only a pin that the bucket has had may overwrite a garbled one. An intact record that cannot
    // be opened is a later release's.
    let theirs = match theirs {
        Ok(theirs) => theirs,
        Err(_) if is_garbled && history != History::New => None,
        Err(_) => return undecided(copies, Some(ours)),
    };
    let change = match &theirs {
        _ if is_same => None,
        Some(theirs) => merge(&ours.pin, history, &theirs.pin).map(seal).transpose()?,
        None => Some(ours.clone()),
    };
    // A rival has other bytes, and neither pin has replaced the other. The loser gets an alarm.
    let rival = theirs.as_ref().filter(|theirs| {
        theirs.pin.identity() != ours.pin.identity()
            && !theirs.pin.is_ended_by(ours.pin.after)
            && !ours.pin.is_ended_by(theirs.pin.after)
    });
    let mut note = copies.note.clone();
    let Some(change) = change else {
        if let Some((note, _)) = note.as_mut().zip(rival).filter(|_| history == History::New) {
            (note.displaced, note.replaces) = (Some(ours.pin.identity()), true);
        }
        return Ok(Resolved { in_force: theirs, note, can_send: true, copies });
    };
    // The bucket needs a write. If it has had our pin and lacks it now, that may be on purpose.
    let is_lost = history != History::New
        && theirs.as_ref().is_none_or(|it| it.pin.sha256 != ours.pin.sha256);
    if is_lost && !is_garbled && note.as_ref().is_none_or(|note| !note.is_lost) {
        // A pack that has been merged into another is deleted without a record.
        let was_deleted = if name.kind.is_repository() {
            store.were_deleted(&[ours.pin.sha256]).await
        } else {
            store.may_be_old_purge(&[ours.pin.sha256], theirs.is_some()).await
        };
        match was_deleted {
            Ok(true) => {
                if !name.kind.is_repository() {
                    tracing::warn!(%key, "a pin has gone from the bucket as if release 0.2.0 had purged or replaced it; this replica drops its copy");
                }
                return Ok(Resolved { in_force: theirs, note: None, can_send: true, copies });
            }
            Ok(false) if !purge.is_partial => {
                tracing::warn!(%key, "the bucket has lost a pin, and gets this replica's copy")
            }
            _ => return undecided(copies, Some(ours)),
        }
    }
    let mut note = note.unwrap_or(UnsentNote { replaces: true, ..UnsentNote::default() });
    note.is_lost |= is_lost;
    note.replaces |= theirs.as_ref().is_some_and(|it| it.pin.sha256 == ours.pin.sha256);
    note.file = Some((change.pin.sha256, change.pin.size));
    note.displaced = rival.map(|rival| rival.pin.identity()).or(note.displaced);
    Ok(Resolved { in_force: Some(change), note: Some(note), can_send: !purge.is_partial, copies })
}

impl Resolved {
    fn pin(&self) -> Option<Arc<Pin>> {
        self.in_force.as_ref().map(|sealed| Arc::clone(&sealed.pin))
    }

    fn bytes(&self) -> Option<Bytes> {
        self.in_force.as_ref().map(|sealed| sealed.bytes.clone())
    }

    /// Makes the tier's copy the one in force. Returns false if another task has changed it.
    async fn update_tier(&self, store: &Store, key: &Key) -> bool {
        !store.has_bucket()
            || store.update_tier(key, &self.copies, self.bytes(), self.note.clone()).await
    }
}

impl Pin {
    /// Reads the pin that is in force, bypassing this process's cache.
    pub async fn read(store: &Store, name: &PinName) -> Result<Option<Arc<Pin>>> {
        for _ in 0..MAX_WRITE_ATTEMPTS {
            let resolved = Box::pin(resolve(store, name)).await?;
            if resolved.update_tier(store, &name.key()).await {
                return Ok(resolved.pin());
            }
        }
        Err(contended(&name.key()))
    }

    /// Adds to `keys`, which the bucket has listed in `folder`, the pins that it has lost. The
    /// tier's copies of purged pins are removed on the way.
    pub async fn add_lost(
        store: &Store,
        kinds: &[Kind],
        folder: &Key,
        keys: &mut Vec<Key>,
    ) -> Result<()> {
        if !store.has_bucket() {
            return Ok(());
        }
        keys.sort();
        let mut unlisted = store.local_keys(folder).await?;
        unlisted.retain(|key| keys.binary_search(key).is_err());
        let names: Vec<PinName> = unlisted.iter().filter_map(|key| key.pin_name(kinds)).collect();
        let if_lost = |name: PinName| async move {
            (!matches!(Pin::read(store, &name).await, Ok(None))).then(|| name.key())
        };
        let lost: Vec<_> =
            stream::iter(names).map(if_lost).buffered(MAX_CONCURRENT_READS).collect().await;
        keys.extend(lost.into_iter().flatten());
        Ok(())
    }

    /// Like [`Pin::write`], for a new pin. The purges that the latest read has seen do not end it.
    pub async fn create(
        mut self,
        store: &Store,
        name: &PinName,
        file: Option<&Verified>,
    ) -> Result<Arc<Pin>> {
        self.after = self.after.max(store.known_purge(name).await?.time);
        self.write(store, name, file).await
    }

    /// Stores `file`, and then merges this pin into the stored one. Returns the pin in force.
    pub async fn write(
        self,
        store: &Store,
        name: &PinName,
        file: Option<&Verified>,
    ) -> Result<Arc<Pin>> {
        if let Some(file) = file {
            store.put_on_disk(file).await?;
        }
        let mut in_force = Some(self.write_to_disk(store, name).await?);
        if store.has_bucket() {
            in_force = Box::pin(Pin::send(store, name, file)).await?.0;
        }
        // Eviction is prompted only after the send, so that the bucket gets the file first.
        store.check_caps();
        in_force.ok_or_else(purged_meanwhile)
    }

    async fn write_to_disk(&self, store: &Store, name: &PinName) -> Result<Arc<Pin>> {
        for _ in 0..MAX_WRITE_ATTEMPTS {
            let copies = store.local_copies(&name.key()).await?;
            let purge = store.known_purge(name).await?;
            let stored = open(store, name, copies.local.as_ref(), &purge)?;
            let in_force = match &stored {
                _ if self.is_ended_by(purge.time) => return Err(purged_meanwhile()),
                Some(stored) => {
                    merge(self, History::New, &stored.pin).map_or(Ok(stored.clone()), seal)?
                }
                None => seal(self.clone())?,
            };
            let is_change = stored.is_some_and(|stored| stored.pin.sha256 == in_force.pin.sha256);
            let earlier = copies
                .note
                .clone()
                .unwrap_or(UnsentNote { replaces: true, ..UnsentNote::default() });
            let file = Some((in_force.pin.sha256, in_force.pin.size));
            let note =
                UnsentNote { file, ..if is_change { earlier } else { UnsentNote::default() } };
            if store.swap_local(&name.key(), &copies, Some(in_force.bytes), Some(note)).await? {
                return Ok(in_force.pin);
            }
        }
        Err(contended(&name.key()))
    }

    /// Sends the tier's copy to the bucket, after its file, if it is waiting for that. Returns the
    /// pin in force, and any other bytes that were served in its place.
    ///
    /// `file` is the pin's file, in case the tier has evicted it already.
    pub async fn send(
        store: &Store,
        name: &PinName,
        file: Option<&Verified>,
    ) -> Result<(Option<Arc<Pin>>, Option<String>)> {
        let key = name.key();
        for _ in 0..MAX_WRITE_ATTEMPTS {
            let mut resolved = resolve(store, name).await?;
            let mut displaced = None;
            if let (Some(note), Some(Sealed { pin, bytes }), Shared::Read(shared)) =
                (&resolved.note, &resolved.in_force, &resolved.copies.shared)
                && resolved.can_send
            {
                let file = match file.filter(|file| file.digest() == pin.sha256) {
                    Some(file) => Some(file.clone()),
                    None => store.open_file(pin.sha256, pin.size).await?,
                };
                let send_file = async || match &file {
                    Some(file) => store.send_file(&key, file).await,
                    None => Ok(true),
                };
                let mut is_sent = send_file().await?;
                if is_sent && shared.as_ref().is_none_or(|shared| shared.bytes != *bytes) {
                    let swapped = store.swap_shared(&key, shared.as_ref(), bytes.clone()).await?;
                    if swapped == Some(false) {
                        continue;
                    }
                    // Until now no pin has named the file, so `purge` or `gc` may have removed it.
                    is_sent = swapped.is_some() && send_file().await?;
                }
                displaced = note.displaced.clone();
                resolved.note.take_if(|_| is_sent);
            }
            if resolved.update_tier(store, &key).await {
                return Ok((resolved.pin(), displaced));
            }
        }
        Err(contended(&key))
    }
}

fn purged_meanwhile() -> Error {
    Error::store("it has just been purged; try again")
}

//! Removes from the store what crashes left behind, and what the operator purges.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use serde::Deserialize;

use super::inventory::{Item, MAX_CONCURRENT_READS, read_pins};
use super::repositories;
use crate::artifacts::Pin;
use crate::base::Result;
use crate::documents::stored::expire_folder;
use crate::git::HeldRefs;
use crate::mirror::Mirror;
use crate::store::{ABANDONED_AFTER, Key, PinName, Shared, StoredObject, record};
use crate::verify::Digest;

/// The digest that each pin names, in the bucket or on its way there. `None` if any pin cannot be
/// read, since that one could name any file.
async fn pinned_digests(mirror: &Mirror) -> Result<Option<HashMap<Key, Digest>>> {
    /// Pins of every kind have this, even of a kind that only a later release knows.
    #[derive(Deserialize)]
    struct AnyPin {
        sha256: Digest,
    }
    let store = &mirror.store;
    let read = |key: Key| async move {
        let copies = store.copies(&key).await.ok()?;
        let sealed = match copies.shared {
            Shared::Read(Some(shared)) => shared.bytes,
            _ => copies.local?,
        };
        let pin: AnyPin = record::open(&key, &sealed).ok()?;
        Some((key, pin.sha256))
    };
    let mut keys = store.keys(&Key::raw("pins")).await?;
    keys.retain(|key| key.segments().is_some_and(|segments| segments.len() == 6));
    Pin::add_lost(store, &mirror.config.kinds, &Key::raw("pins"), &mut keys).await?;
    let pins: Vec<_> = stream::iter(keys).map(read).buffered(MAX_CONCURRENT_READS).collect().await;
    Ok(pins.into_iter().collect())
}

/// Removes the files and markers that no pin refers to. A crash after a file is written, but
/// before its pin is, leaves such orphans.
pub async fn remove_orphans(mirror: &Mirror, dry_run: bool) -> Result<Vec<StoredObject>> {
    let store = &mirror.store;
    let now = mirror.clock.now();
    let mut orphans = Vec::new();
    for area in ["files", "evicted", "irreplaceable", "kept"] {
        orphans.extend(store.list(area).await?);
    }
    orphans.retain(|object| {
        now.since(object.modified) > ABANDONED_AFTER && object.key.digest().is_some()
    });
    let unreferenced =
        unreferenced(mirror, orphans.iter().map(|object| object.key.clone()).collect()).await?;
    orphans.retain(|object| unreferenced.contains(&object.key));
    for orphan in orphans.iter().filter(|_| !dry_run) {
        store.delete(&orphan.key).await?;
    }
    Ok(orphans)
}

/// Filters `keys` down to the files and markers that no pin refers to.
pub(super) async fn unreferenced(mirror: &Mirror, mut keys: HashSet<Key>) -> Result<HashSet<Key>> {
    let pins = if keys.is_empty() { None } else { pinned_digests(mirror).await? };
    let Some(pins) = pins else { return Ok(HashSet::new()) };
    for (pin, digest) in pins {
        for key in [
            Key::file(digest),
            Key::evicted(digest),
            Key::kept(digest, &pin),
            Key::irreplaceable(digest, &pin),
        ] {
            keys.remove(&key);
        }
    }
    // A list of refs needs its packs even if their pins have been lost.
    let repositories =
        if keys.is_empty() { BTreeSet::new() } else { repositories::all(mirror).await? };
    for name in repositories {
        let Ok(held) = HeldRefs::read(&mirror.store, &name).await else {
            return Ok(HashSet::new());
        };
        for pack in &held.list.packs {
            keys.remove(&Key::file(pack.sha256));
        }
    }
    Ok(keys)
}

/// Filters `names` down to the pins whose files nobody has used for `period`. A repository counts
/// as a whole. A pin without a file is left out, since it takes no space and still guards its
/// release.
pub async fn unused(
    mirror: &Mirror,
    mut names: Vec<PinName>,
    period: Duration,
) -> Result<Vec<PinName>> {
    let uses = mirror.store.last_uses().await?;
    let now = mirror.clock.now();
    let whole =
        |name: &PinName| if name.kind.is_repository() { name.beside("", "") } else { name.clone() };
    let files = names.iter().filter(|name| !repositories::is_ref(name)).cloned().collect();
    let mut pins = read_pins(&mirror.store, files);
    let mut latest = BTreeMap::new();
    while let Some((name, pin)) = pins.next().await {
        let used = pin.ok().and_then(|pin| uses.get(&pin.sha256).copied());
        let known = latest.entry(whole(&name)).or_insert(used);
        *known = used.max(*known);
    }
    names.retain(|name| {
        latest.get(&whole(name)).copied().flatten().is_some_and(|used| now.since(used) > period)
    });
    Ok(names)
}

/// The files of these pins that no other pin names, with their sizes. `None` if that is not known.
pub async fn freed_by(
    mirror: &Mirror,
    names: &[PinName],
    items: &[Item],
) -> Result<Option<HashMap<Digest, u64>>> {
    let Some(mut pins) = pinned_digests(mirror).await? else { return Ok(None) };
    for name in names {
        pins.remove(&name.key());
    }
    let still_referenced: HashSet<Digest> = pins.into_values().collect();
    let present = items.iter().filter(|item| item.state != "evicted");
    let files = present.filter_map(|item| item.sha256.zip(item.size));
    Ok(Some(files.filter(|(digest, _)| !still_referenced.contains(digest)).collect()))
}

/// Forgets these pins, and their files unless another pin names them. Returns the bytes freed,
/// or `None` if the files had to stay because another pin cannot be read.
pub async fn purge(mirror: &Mirror, names: &[PinName], items: &[Item]) -> Result<Option<u64>> {
    let store = &mirror.store;
    // Lists of refs go first, so that a crash cannot leave a list whose pack has no pin.
    repositories::purge(mirror, names).await?;
    let documents = |name: &PinName| Key::documents(&name.upstream, name.kind, &name.package);
    let mut folders: BTreeSet<Key> = repositories::of(names).iter().map(documents).collect();
    for name in names.iter().filter(|name| !repositories::is_ref(name)) {
        let key = name.key();
        let pin = Pin::read(store, name).await.unwrap_or_default();
        let at_least =
            mirror.clock.now().max(pin.as_ref().map(|pin| pin.end_time()).unwrap_or_default());
        // The record comes first, or a replica would take the pin for lost and put it back.
        store.write_purge(name, |purge| purge.time = Some(purge.next_time(at_least))).await?;
        store.delete(&key).await?;
        store.delete(&name.alarm_key()).await?;
        for marker in store.keys(&name.served_folder()).await? {
            store.delete(&marker).await?;
        }
        if let Some(pin) = pin {
            store.delete(&Key::kept(pin.sha256, &key)).await?;
            store.delete(&Key::irreplaceable(pin.sha256, &key)).await?;
        }
        // Expire the package's documents, and any index that lists it, so that they are fetched
        // from upstream again.
        let (scope, _) = name.kind.split_scope(&name.package);
        let index = scope.map(|scope| format!("{scope}/")).unwrap_or_default();
        let folder = |package| Key::documents(&name.upstream, name.kind, package);
        folders.extend([name.package.as_str(), &index, ""].map(folder));
    }
    for folder in &folders {
        expire_folder(store, folder).await?;
    }
    // The purged pins are gone, so any pin that still refers to a file must keep that file.
    let Some(freed) = freed_by(mirror, &[], items).await? else { return Ok(None) };
    for digest in freed.keys() {
        store.delete(&Key::file(*digest)).await?;
    }
    store.forget_census().await?;
    Ok(Some(freed.values().sum()))
}

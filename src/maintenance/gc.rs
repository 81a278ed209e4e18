//! Removes from the store what crashes left behind, and what the operator purges.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::time::Duration;

use futures_util::StreamExt;

use super::inventory::{Item, read_pins};
use super::repositories;
use crate::artifacts::Pin;
use crate::base::Result;
use crate::documents::stored::expire_folder;
use crate::mirror::Mirror;
use crate::store::{ABANDONED_AFTER, Key, PinName, StoredObject};
use crate::verify::Digest;

/// The digest that each pin names. `None` for a damaged pin.
async fn pinned_digests(mirror: &Mirror) -> Result<HashMap<Key, Option<Digest>>> {
    let keys = mirror.store.all_keys("pins").await?;
    let names = keys.iter().filter_map(|key| key.pin_name(&mirror.config.kinds)).collect();
    let pins = read_pins(&mirror.store, names);
    Ok(pins.map(|(name, pin)| (name.key(), pin.ok().map(|pin| pin.sha256))).collect().await)
}

/// Removes the files and `kept` markers that no pin refers to. A crash after a file is written, but
/// before its pin is, leaves such orphans.
pub async fn remove_orphans(mirror: &Mirror, dry_run: bool) -> Result<Vec<StoredObject>> {
    let store = &mirror.store;
    let now = mirror.clock.now();
    let mut orphans = [store.list("files").await?, store.list("kept").await?].concat();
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

/// Filters `keys` down to the files and `kept` markers that no pin refers to.
pub(super) async fn unreferenced(mirror: &Mirror, mut keys: HashSet<Key>) -> Result<HashSet<Key>> {
    let pins = if keys.is_empty() { HashMap::new() } else { pinned_digests(mirror).await? };
    for (pin, digest) in pins {
        // A damaged pin may yet be restored, and could name any of these keys, so all are spared.
        let Some(digest) = digest else { return Ok(HashSet::new()) };
        keys.remove(&Key::file(digest));
        keys.remove(&Key::kept(digest, &pin));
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

/// The files of these pins that no other pin names, with their sizes.
pub async fn freed_by(
    mirror: &Mirror,
    names: &[PinName],
    items: &[Item],
) -> Result<HashMap<Digest, u64>> {
    let mut pins = pinned_digests(mirror).await?;
    for name in names {
        pins.remove(&name.key());
    }
    let still_referenced: HashSet<Digest> = pins.into_values().flatten().collect();
    let present = items.iter().filter(|item| item.state != "evicted");
    let files = present.filter_map(|item| item.sha256.zip(item.size));
    Ok(files.filter(|(digest, _)| !still_referenced.contains(digest)).collect())
}

/// Forgets these pins, and their files unless another pin names them. Returns the bytes freed.
pub async fn purge(mirror: &Mirror, names: &[PinName], items: &[Item]) -> Result<u64> {
    let store = &mirror.store;
    // Lists of refs go first, so that a crash cannot leave a list whose pack has no pin.
    repositories::purge(mirror, names).await?;
    let documents = |name: &PinName| Key::documents(&name.upstream, name.kind, &name.package);
    let mut folders: BTreeSet<Key> = repositories::of(names).iter().map(documents).collect();
    for name in names.iter().filter(|name| !repositories::is_ref(name)) {
        let key = name.key();
        let digest = Pin::read(store, name).await.ok().flatten().map(|pin| pin.sha256);
        store.delete(&key).await?;
        store.delete(&name.alarm_key()).await?;
        for marker in store.keys(&name.served_folder()).await? {
            store.delete(&marker).await?;
        }
        if let Some(digest) = digest {
            store.delete(&Key::kept(digest, &key)).await?;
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
    let freed = freed_by(mirror, &[], items).await?;
    for digest in freed.keys() {
        store.delete(&Key::file(*digest)).await?;
    }
    store.forget_census().await?;
    Ok(freed.values().sum())
}

//! A repository in a bundle: its packs, which are ordinary pins, and then its list of refs.

use super::summary::Summary;
use crate::artifacts::Pin;
use crate::base::{Result, Time};
use crate::config::PERSONAL_SUFFIX;
use crate::git::HeldRefs;
use crate::git::ref_list::{Pack, RefList};
use crate::maintenance::{inventory, repositories};
use crate::mirror::Mirror;
use crate::store::{Key, PinName};
use crate::verify::Digest;

const PACK_PREFIX: &str = "pack-";

pub fn key(repository: &PinName) -> Key {
    repository.refs_folder().record("list")
}

/// The list of refs to export, or `None` if a pack was evicted, since a partial repository is
/// useless. The list is empty if only LFS objects are held, as when those alone needed a login.
pub async fn to_export(mirror: &Mirror, repository: &PinName) -> Result<Option<RefList>> {
    let mut list = HeldRefs::read(&mirror.store, repository).await?.list;
    if list.as_of == Time::default() && list.packs.is_empty() {
        return Ok(Some(list));
    }
    list.packs = list.held_packs().cloned().collect();
    for pack in &list.packs {
        if !mirror.store.has_file(pack.sha256, pack.size).await? {
            return Ok(None);
        }
    }
    Ok(Some(list).filter(|list| !list.packs.is_empty()))
}

/// The pins to export with `list`: its packs, and the repository's pins that are no packs. A pack
/// that the list lacks has been merged into another.
pub async fn pins(mirror: &Mirror, repository: &PinName, list: &RefList) -> Result<Vec<PinName>> {
    let keys = mirror.store.keys(&repository.version_folder()).await?;
    let all = keys.iter().filter_map(|key| key.pin_name(&[repository.kind]));
    let others = all.filter(|name| !name.variant.starts_with(PACK_PREFIX));
    Ok(list.packs.iter().map(|pack| pack.pin_name(repository)).chain(others).collect())
}

/// Whether a repository's pin has no version, and a variant such as `pack-` and its digest's start.
pub fn is_named_after_its_file(name: &PinName, digest: Digest) -> bool {
    let (_, start) = name.variant.split_once('-').unwrap_or_default();
    let fits = if name.variant.starts_with(PACK_PREFIX) {
        name.variant == Pack::variant(digest)
    } else {
        start.len() >= 16 && digest.to_string().starts_with(start)
    };
    fits && name.version.is_empty()
}

/// The listed packs whose files are gone, and the packs that depend on those.
async fn evicted_packs(mirror: &Mirror, repository: &PinName) -> Result<Vec<Digest>> {
    let mut evicted = Vec::new();
    for pack in HeldRefs::read(&mirror.store, repository).await?.list.held_packs() {
        if pack.needs.iter().any(|needed| evicted.contains(needed))
            || !mirror.store.has_file(pack.sha256, pack.size).await?
        {
            evicted.push(pack.sha256);
        }
    }
    Ok(evicted)
}

/// Merges an imported list into the store's, once its packs are pinned. The store's pinned tags
/// stay, and branches move only if the bundle's list is newer.
pub async fn import(
    mirror: &Mirror,
    repository: &PinName,
    mut theirs: RefList,
    summary: &mut Summary,
) -> Result<()> {
    let label = inventory::label(&mirror.config, repository);
    let now = mirror.clock.now();
    for pack in &theirs.packs {
        // Otherwise a list could name a private file that the store has, and so have it served.
        let pin = Pin::read(&mirror.store, &pack.pin_name(repository)).await?;
        if pin.is_none_or(|pin| (pin.sha256, pin.size) != (pack.sha256, pack.size)) {
            let problem = format!(
                "{label}: its refs were left out, as its pack {} is not pinned; if the bundle was made with --without, give that the `ls --json` of this store",
                pack.sha256
            );
            summary.failures.push(problem);
            return Ok(());
        }
    }
    for revision in repositories::named(&theirs) {
        summary.warn_if_denied(mirror, &repository.beside(revision, ""));
    }
    (theirs.as_of, theirs.is_kept) = (theirs.as_of.min(now), true);
    theirs.pins.values_mut().for_each(|pin| pin.date = pin.date.min(now));
    let evicted = evicted_packs(mirror, repository).await?;
    let conflicts = HeldRefs::edit(&mirror.store, repository, |ours| {
        let mut theirs = theirs.clone();
        let mut conflicts = Vec::new();
        for (tag, pin) in &ours.pins {
            let Some(other) = theirs.pins.remove(tag) else { continue };
            let held = ours.commit_of(&pin.id);
            let offered = theirs.commit_of(&other.id);
            conflicts.extend((held != offered).then(|| {
                format!("{label}@{tag}: the store's pin {held} stays, and {offered} was left out; purge the tag to replace it")
            }));
        }
        // A bundle must not change which commit a tag object in the store points to.
        let own = ours.objects();
        theirs.peeled.retain(|id, _| !own.contains(id));
        if !evicted.is_empty() {
            // With packs evicted, the store's refs cannot be served, so the bundle's refs win.
            (ours.as_of, ours.has_gaps) = (Time::default(), true);
            ours.packs.iter_mut().for_each(|pack| pack.is_lost |= evicted.contains(&pack.sha256));
        }
        ours.merge(theirs);
        conflicts
    });
    summary.failures.extend(conflicts.await?);
    // The bundle's packs may depend on the store's, so all are spared from eviction.
    for pack in HeldRefs::read(&mirror.store, repository).await?.list.held_packs() {
        mirror.store.put_marker(&Key::kept(pack.sha256, &pack.pin_name(repository).key())).await?;
    }
    if repository.upstream.ends_with(PERSONAL_SUFFIX) {
        summary.warn(format!(
            "{label} was fetched with a user's own credentials, so `exec` uses it but `serve` does not hand it out; to share it, give its upstream `auth` or `ssh` and prefetch it again"
        ));
    }
    let merged = mirror.repositories.merge_packs(repository, &mirror.clock).await;
    if let Err(error) = merged {
        summary.warn(format!("cannot merge the packs of {label}: {error}"));
    }
    Ok(())
}

//! Pins files that the operator imports, which no upstream has delivered to this mirror.

use std::path::PathBuf;
use std::sync::Arc;

use super::summary::Summary;
use crate::artifacts::{Artifact, Offer, Pin, check_signature, evidence, spooled, too_large};
use crate::base::{Error, Result, blocking};
use crate::mirror::Mirror;
use crate::store::{Key, PinName};
use crate::verify::Digest;

pub(super) fn conflict(held: &Pin, offered: Digest) -> Error {
    Error::verification(format!(
        "the store's pin sha256:{} stays, and sha256:{offered} was left out; purge the release to replace it",
        held.sha256
    ))
}

/// Pins a file that is in the store, and returns whether the pin is new. The inner error fails only
/// this pin; the outer error is the store's.
pub(super) async fn create_pin(mirror: &Mirror, name: &PinName, pin: &Pin) -> Result<Result<bool>> {
    let store = &mirror.store;
    // `gc` removes a file that has no pin once it is an hour old, so a slow import may have lost
    // it. Mark the file as kept, and then check that it is still there.
    store.put_marker(&Key::kept(pin.sha256, &name.key())).await?;
    if !store.has_file(pin.sha256, pin.size).await? {
        return Ok(Err(Error::store("its file was removed before it was pinned; import it again")));
    }
    if pin.offer.imported {
        store.put_marker(&Key::unsigned(&name.upstream).record(&name.package)).await?;
    }
    let (is_new, in_force) = match Pin::read(store, name).await? {
        Some(held) => (false, (*held).clone()),
        // What another store has purged says nothing about this one.
        None => {
            (true, (*Pin { after: None, ..pin.clone() }.create(store, name, None).await?).clone())
        }
    };
    if in_force.sha256 != pin.sha256 {
        return Ok(Err(conflict(&in_force, pin.sha256)));
    }
    add_evidence(mirror, name, in_force, pin).await?;
    Ok(Ok(is_new))
}

/// Adds to the store's pin any evidence that only the imported pin for the same bytes has.
async fn add_evidence(
    mirror: &Mirror,
    name: &PinName,
    mut held: Pin,
    imported: &Pin,
) -> Result<()> {
    let store = &mirror.store;
    let mut offers: Vec<_> = imported.offers().collect();
    offers.retain(|offer| evidence::has_new_evidence(&held, offer));
    if offers.is_empty() {
        return Ok(());
    }
    let mut siblings = Vec::new();
    for key in store.keys(&name.version_folder()).await? {
        if let Some(sibling) = key.pin_name(&[name.kind]) {
            siblings.extend(Pin::read(store, &sibling).await?);
        }
    }
    for offer in offers.into_iter().rev() {
        held = evidence::grown(&held, offer, &siblings, mirror.clock.now()).unwrap_or(held);
    }
    held.write(store, name, None).await.map(drop)
}

/// Pins the zip at `path` as `artifact`, unsigned. The zip must match any hashes in `offer`.
pub async fn adopt(
    mirror: &Mirror,
    artifact: &Artifact,
    offer: Offer,
    path: PathBuf,
    summary: &mut Summary,
) -> Result<()> {
    let store = Arc::clone(&mirror.store);
    let limit = mirror.config.limits.file;
    // Copy the file first, so that it cannot change between being hashed and being stored.
    let copy = move |mut out: &std::fs::File| {
        let unreadable = |cause: std::io::Error| Error::store(format!("cannot copy it: {cause}"));
        let mut source = std::fs::File::open(&path).map_err(unreadable)?;
        if source.metadata().map_err(unreadable)?.len() > limit {
            return Err(too_large(limit));
        }
        std::io::copy(&mut source, &mut out).map(drop).map_err(unreadable)
    };
    let (zip, h1) = blocking(move || {
        let zip = spooled(&store, copy)?;
        zip.h1().map(|h1| (zip, h1))
    })
    .await?;
    let zip = if offer.sha256.is_some() || !offer.h1.is_empty() {
        offer.verify(&zip, true).await?
    } else {
        zip.trust_on_first_use()
    };
    let offer = Offer { sha256: Some(zip.digest()), h1: Vec::new(), imported: true, ..offer };
    check_signature(&artifact.package.upstream, artifact.source.signing, &offer)?;

    let store = &mirror.store;
    let name = artifact.pin_name();
    summary.warn_if_denied(mirror, &name);
    let held = Pin::read(store, &name).await?;
    if let Some(held) = held.as_ref().filter(|held| held.sha256 != zip.digest()) {
        return Err(conflict(held, zip.digest()));
    }
    store.put_marker(&Key::kept(zip.digest(), &name.key())).await?;
    store.put_file(&zip).await?;
    if held.is_some() {
        summary.already_held += 1;
        return Ok(());
    }
    let pin = Pin {
        h1: Some(h1),
        listed: artifact.source.listed.clone(),
        ..Pin::new(zip.digest(), zip.size(), offer, mirror.clock.now())
    };
    create_pin(mirror, &name, &pin).await??;
    summary.count_file(&pin);
    Ok(())
}

//! Weighs what upstream offers now against what is pinned.

use std::sync::Arc;

use super::artifact::Artifact;
use super::dependencies::Dependencies;
use super::offer::Offer;
use super::pin::Pin;
use super::signatures::check_signature;
use crate::base::blocking;
use crate::base::error::{Error, Result};
use crate::documents::Known;
use crate::lookup::{Freshness, Lookup};
use crate::verify::{Digest, Evidence};

/// What a client is told about an artifact.
pub struct Description {
    /// The pinned offer if there is one, else upstream's.
    pub offer: Arc<Offer>,
    pub pin: Option<Arc<Pin>>,
    /// What upstream says now, where that is known and acceptable.
    pub current: Option<Arc<Offer>>,
}

impl Description {
    pub fn sha256(&self) -> Option<Digest> {
        self.pin.as_ref().map(|pin| pin.sha256).or(self.offer.sha256)
    }

    fn unpinned(offer: Arc<Offer>) -> Description {
        Description { current: Some(Arc::clone(&offer)), offer, pin: None }
    }
}

async fn read(deps: &Dependencies, lookup: Lookup, artifact: &Artifact) -> Result<Known<Offer>> {
    (artifact.source.read_offer)(deps.documents.clone(), lookup).await
}

/// Whether the context that asked for `artifact` accepts the signature on `offer`.
pub fn check_trust(artifact: &Artifact, offer: &Offer) -> Result<()> {
    check_signature(&artifact.package.upstream, artifact.source.signing, offer)
}

/// Like [`check_trust`], for a refusal that goes to the client, and so is counted.
pub fn require_trust(deps: &Dependencies, artifact: &Artifact, offer: &Offer) -> Result<()> {
    check_trust(artifact, offer).map_err(|error| {
        deps.metrics.failed_verification(&artifact.package.upstream.name);
        error.about(artifact)
    })
}

/// Whether `on_change: accept` lets upstream's new bytes replace the pinned ones.
pub fn may_change(deps: &Dependencies, artifact: &Artifact) -> bool {
    artifact.package.upstream.accepts_changes && !deps.config.offline
}

/// Whether upstream's bytes are younger than `min_age`. The pin's date has admitted the release,
/// but it says nothing for bytes that would replace the pinned ones.
pub fn is_too_young(lookup: &Lookup, artifact: &Artifact) -> bool {
    let min_age = lookup.context.policy.min_age;
    let published = artifact.source.listed.as_ref().and_then(|entry| entry.published);
    let opens = published.map(|date| date + min_age).filter(|_| !min_age.is_zero());
    opens
        .filter(|opens| lookup.now() < *opens)
        .inspect(|opens| lookup.trace.expire_at(*opens))
        .is_some()
}

pub async fn describe(
    deps: &Dependencies,
    lookup: &Lookup,
    artifact: &Artifact,
) -> Result<Description> {
    let pinned = |pin: Arc<Pin>, current| {
        require_trust(deps, artifact, &pin.offer)?;
        Ok(Description { offer: Arc::clone(&pin.offer), pin: Some(pin), current })
    };
    let pin = deps.pins.of(lookup, artifact).await?;
    if deps.config.offline {
        return pinned(pin.ok_or_else(|| deps.documents.not_found(artifact, ""))?, None);
    }
    let asking = match pin {
        Some(_) => lookup.briefly().with_freshness(Freshness::Usual),
        None => lookup.clone(),
    };
    let known = read(deps, asking, artifact).await;
    // If the offer has changed, the pins are listed again, and another replica's may show up.
    let Some(pin) = deps.pins.of(lookup, artifact).await? else {
        let known = known.map_err(|error| error.about(artifact))?;
        let reason = known.absence.clone().unwrap_or_default();
        let offer = known.certain().map_err(|error| error.about(artifact))?;
        let offer = offer.ok_or_else(|| deps.documents.not_found(artifact, &reason))?;
        require_trust(deps, artifact, &offer)?;
        return Ok(Description::unpinned(offer));
    };
    let known = match known {
        Err(error) if error.code.is_policy() => return Err(error),
        known => known.inspect_err(|error| lookup.go_without(artifact, error)).ok(),
    };
    let is_newer_than_pin = known.as_ref().is_some_and(|known| known.checked >= Some(pin.pinned));
    let current = known.and_then(|known| known.value);
    let Some(current) = current.filter(|offer| check_trust(artifact, offer).is_ok()) else {
        return pinned(pin, None);
    };
    if pin.contradiction(&current).is_none() {
        return pinned(renew_evidence(deps, lookup, artifact, pin, &current).await, Some(current));
    }
    if !is_newer_than_pin {
        return pinned(pin, None);
    }
    match pin_prevails(deps, lookup, artifact, &pin, &current) {
        true => pinned(pin, Some(current)),
        false => Ok(Description::unpinned(current)),
    }
}

/// Whether `offer` has other bytes than the pin, and the pin stays in force. That raises the
/// alarm, unless the change is only waiting to come of age.
pub fn pin_prevails(
    deps: &Dependencies,
    lookup: &Lookup,
    artifact: &Artifact,
    pin: &Pin,
    offer: &Offer,
) -> bool {
    let Some(offered) = pin.contradiction(offer) else { return false };
    if may_change(deps, artifact) {
        return is_too_young(lookup, artifact);
    }
    deps.alarms.raise(artifact, pin, &offered, lookup.now());
    true
}

/// Upstream's offer with its download URL, for a fill.
pub async fn to_download(
    deps: &Dependencies,
    lookup: &Lookup,
    artifact: &Artifact,
    freshness: Freshness,
) -> Result<Arc<Offer>> {
    let known = read(deps, lookup.with_freshness(freshness), artifact).await?;
    let how = known.absence.clone().unwrap_or_default();
    let gone = || Error::not_found(format!("upstream no longer offers it ({how})"));
    let offer = known.certain()?.ok_or_else(gone)?;
    check_trust(artifact, &offer).map(|()| offer)
}

/// Takes a signature where the pin had none that counts, and keys that still verify it.
async fn renew_evidence(
    deps: &Dependencies,
    lookup: &Lookup,
    artifact: &Artifact,
    pin: Arc<Pin>,
    current: &Offer,
) -> Arc<Pin> {
    let is_signed = |evidence: &&Evidence| !evidence.signers.is_empty();
    let Some(offered) = current.evidence.as_ref().filter(is_signed) else { return pin };
    let is_trusted = check_trust(artifact, &pin.offer).is_ok();
    let offer = match pin.offer.evidence.as_ref().filter(is_signed).filter(|_| is_trusted) {
        None => Offer { location: None, modified: pin.offer.modified, ..current.clone() },
        Some(pinned) if pinned.has_same_keys(offered) => return pin,
        Some(pinned) => {
            let with_new_keys = Evidence { keys: offered.keys.clone(), ..pinned.clone() };
            let (subject, now) = (artifact.to_string(), lookup.now());
            let Ok(evidence) = blocking(move || with_new_keys.verified(&subject, now)).await else {
                return pin;
            };
            Offer { evidence: Some(evidence), ..(*pin.offer).clone() }
        }
    };
    if check_trust(artifact, &offer).is_err() {
        return pin;
    }
    let renewed = Pin { offer: Arc::new(offer), ..(*pin).clone() };
    // What is in memory may have been purged since, and must not come back.
    let stored = Pin::read(&deps.store, &artifact.pin_name()).await;
    if stored.is_ok_and(|stored| stored.is_some_and(|stored| stored.sha256 == pin.sha256)) {
        let written = deps.pins.write(artifact, &renewed, None, true).await;
        written.map_or_else(|error| deps.store.note_failure(&error), drop);
    }
    Arc::new(renewed)
}

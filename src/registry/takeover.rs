//! Notices when a name has changed its owner.
//!
//! When an earlier upstream gains a name that a later one had served, the earlier one wins, since
//! the order is the operator's. But each version that was served, and that now has other bytes or
//! is gone, raises the re-release alarm.

use std::sync::Arc;
use std::time::Duration;

use super::hierarchy::candidates;
use super::releases::Releases;
use crate::artifacts::{Artifacts, Pin};
use crate::base::{Code, Flights, Result};
use crate::service::{Lookup, Memory, Package, Remembered, STALE_TIMEOUT, Validity};
use crate::store::{Key, PinName};

const CHECK_TIMEOUT: Duration = Duration::from_secs(60);

/// Clones share everything.
#[derive(Clone)]
pub struct Takeovers {
    checks: Arc<Flights<()>>,
    memory: Arc<Memory>,
}

/// Remembers that a name has been checked, for as long as nothing about it changes.
struct LastCheck(Validity);

impl Takeovers {
    pub fn new(memory: &Arc<Memory>) -> Takeovers {
        Takeovers { checks: Arc::default(), memory: Arc::clone(memory) }
    }

    /// Call this whenever `owner` is about to answer for its name. It costs nothing unless a later
    /// upstream has pins of that name, and it never fails the request.
    pub async fn watch(&self, releases: &Arc<Releases>, lookup: &Lookup, owner: &Package) {
        if lookup.context.upstreams(owner.name.kind.ecosystem()).len() < 2 {
            return;
        }
        let folder = owner.pin_folder();
        let mut displaced = Vec::new();
        let all = candidates(&lookup.context, &owner.name).into_iter();
        for later in all.skip_while(|package| package.pin_folder() != folder).skip(1) {
            let pinned = releases.artifacts.pins().variants(lookup, &later).await;
            displaced.extend(pinned.is_ok_and(|pinned| !pinned.is_empty()).then_some(later));
        }
        if displaced.is_empty() {
            return;
        }
        let key = Key::raw(format!("takeover {} {folder}", lookup.context.name));
        let checked = self.memory.get::<LastCheck>(&key);
        if checked.is_some_and(|checked| self.memory.is_valid(&checked.0, lookup.now())) {
            return;
        }
        let (releases, memory) = (Arc::clone(releases), Arc::clone(&self.memory));
        let own = lookup.detached(CHECK_TIMEOUT);
        let flight = key.to_string();
        let check = async move {
            for package in &displaced {
                if let Err(error) = check_package(&releases, &own, package).await {
                    own.warn_serving_stale(&package.name, &error);
                }
            }
            // After a failure the check is due again soon, but not for every request.
            let validity = own.validity(releases.config.cache.ttl);
            let until =
                validity.until.max(own.now() + STALE_TIMEOUT.min(releases.config.cache.ttl));
            memory.remember(
                key,
                Remembered::new(&Arc::new(LastCheck(Validity { until, ..validity })), 0),
            );
            Ok(())
        };
        // The check goes on if it takes longer than the request can wait.
        lookup.with_short_deadline().wait_for(self.checks.join(flight, check)).await;
    }
}

async fn check_package(releases: &Releases, lookup: &Lookup, displaced: &Package) -> Result<()> {
    let Releases { artifacts, .. } = releases;
    for (version, variants) in artifacts.pins().variants(lookup, displaced).await?.iter() {
        for variant in variants {
            let name = displaced.pin_name(version, variant);
            let pin = artifacts.pins().get(lookup, displaced, version, variant).await?;
            let Some(pin) = pin.filter(|pin| !artifacts.alarms().is_raised(&name, pin.pinned))
            else {
                continue;
            };
            if !artifacts.was_served(&lookup.context, &name).await? {
                continue;
            }
            match loss(releases, lookup, displaced, &name, &pin).await {
                Ok(Some(loss)) => raise(artifacts, lookup, displaced, &name, &pin, &loss).await,
                Ok(None) => {}
                // Policy says for itself why it refuses a version.
                Err(error) if error.code.is_policy() => {}
                Err(error) => lookup.warn_serving_stale(&displaced.name, &error),
            }
        }
    }
    Ok(())
}

/// What a client that asks for the pinned file gets now, if that is not the same bytes.
async fn loss(
    releases: &Releases,
    lookup: &Lookup,
    displaced: &Package,
    name: &PinName,
    pin: &Pin,
) -> Result<Option<String>> {
    let gone = || {
        let owner =
            lookup.trace.subject().upstream.unwrap_or_else(|| "another upstream".to_owned());
        Ok(Some(format!("{owner}, which does not have it")))
    };
    let release = match releases.find(lookup, &displaced.name, &name.version).await {
        Err(error) if error.code.is_absence() => return gone(),
        found => found?,
    };
    // Where each version has an owner of its own, this one may not have changed it.
    if release.package.pin_folder() == displaced.pin_folder() {
        return Ok(None);
    }
    let artifact = release.artifact(&name.variant);
    let owner = &artifact.package.upstream.name;
    let describe = async {
        releases.admit(lookup, release).await?;
        releases.artifacts.describe(lookup, &artifact).await
    };
    let description = match describe.await {
        Err(error) if error.code.is_absence() => return gone(),
        Err(error) if matches!(error.code, Code::TooYoung | Code::Verification) => {
            return Ok(Some(format!("{owner}, whose release is refused: {error}")));
        }
        description => description?,
    };
    let offer = &description.offer;
    let names_its_bytes = offer.source.is_some() || !offer.h1.is_empty();
    let unless_pinned = |digest| (digest != pin.sha256).then(|| format!("sha256:{digest}"));
    let offered = match description.sha256() {
        Some(digest) => unless_pinned(digest),
        None if names_its_bytes => {
            pin.contradiction(offer).filter(|source| *source != format!("sha256:{}", pin.sha256))
        }
        // Only the download can show what the bytes are.
        None => unless_pinned(releases.artifacts.fill_in_time(lookup, &artifact).await?.sha256),
    };
    Ok(offered.map(|offered| format!("{owner}, which now offers {offered}")))
}

async fn raise(
    artifacts: &Artifacts,
    lookup: &Lookup,
    displaced: &Package,
    name: &PinName,
    pin: &Pin,
    loss: &str,
) {
    let context = &lookup.context.name;
    let upstream = &name.upstream;
    let subject =
        format!("{}@{} {}", displaced.name, name.version, name.variant).trim_end().to_owned();
    let reason = format!(
        "{upstream} served sha256:{}, but in the context `{context}` the name has passed to {loss}",
        pin.sha256
    );
    if artifacts
        .alarms()
        .raise(name, pin.pinned, (subject.clone(), reason.clone()), lookup.now())
        .await
    {
        tracing::error!(
            subject,
            upstream,
            context,
            reason,
            "re-release: an earlier upstream has taken over a name that was served"
        );
    }
}

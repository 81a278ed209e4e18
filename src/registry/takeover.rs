//! Notices when a package name changes its owner, which is the upstream that supplies the name.
//!
//! When an earlier upstream gains a name that a later one had served, the earlier one wins, since
//! the order is the operator's. But each version that was served, and that now has other bytes or
//! is gone, raises the re-release alarm. The git service compares a repository's tags itself, and
//! reports each as a [`Takeover`] too.

use std::sync::Arc;
use std::time::Duration;

use super::hierarchy::candidates;
use super::service::Registry;
use crate::artifacts::{Artifacts, Pin};
use crate::base::{Code, Error, Result, Time};
use crate::service::{Lookup, Name, Package, Remembered, STALE_TIMEOUT, Validity};
use crate::store::{Key, PinName};

const CHECK_TIMEOUT: Duration = Duration::from_secs(60);

/// What a name's new owner has in place of a version that was served.
pub enum Replacement {
    Missing,
    /// The digest or the commit that the new owner offers.
    Other(String),
    Refused(Error),
}

/// A pin that was served, and that its name's new owner does not match.
pub struct Takeover<'a> {
    /// The package at the upstream that used to supply it, under which the pin is stored.
    pub displaced: &'a Package,
    pub name: PinName,
    /// When the pin was made.
    pub pinned: Time,
    /// The start of the alarm's reason, which says what was served, such as `pinned COMMIT`.
    pub served: String,
    /// The name of the upstream that supplies the package now.
    pub owner: String,
    pub replacement: Replacement,
}

impl Takeover<'_> {
    /// Raises and logs the pin's alarm, unless it has one already.
    pub async fn raise_alarm(self, artifacts: &Artifacts, lookup: &Lookup) {
        let Takeover { displaced, name, pinned, served, owner, replacement } = self;
        let PinName { upstream, version, variant, .. } = &name;
        let (alarms, context) = (artifacts.alarms(), &lookup.context.name);
        let outcome = match replacement {
            Replacement::Missing => "which does not have it".to_owned(),
            Replacement::Other(offered) => format!("which now offers {offered}"),
            Replacement::Refused(error) => format!("whose release is refused: {error}"),
        };
        let subject = format!("{}@{version} {variant}", displaced.name).trim_end().to_owned();
        let reason = format!(
            "{served}, but in the context `{context}` the name has passed to {owner}, {outcome}"
        );
        let texts = (subject.clone(), reason.clone());
        if !alarms.is_raised(&name, pinned)
            && alarms.raise(&name, pinned, texts, lookup.now()).await
        {
            let message = "re-release: an earlier upstream has taken over a name that was served";
            tracing::error!(subject, upstream, context, reason, "{message}");
        }
    }
}

/// Returns a package called `name` for each upstream that the context lists after the owner. The
/// owner may have displaced any of these packages.
pub fn candidates_after(
    lookup: &Lookup,
    name: &Name,
    is_owner: impl Fn(&Package) -> bool,
) -> Vec<Package> {
    candidates(&lookup.context, name).into_iter().skip_while(|one| !is_owner(one)).skip(1).collect()
}

/// Remembers that a name has been checked, for as long as nothing about it changes.
struct LastCheck(Validity);

/// Call this whenever `owner` is about to answer for its name. It costs nothing unless a later
/// upstream has pins of that name, and it never fails the request.
pub async fn watch(registry: &Registry, lookup: &Lookup, owner: &Package) {
    if lookup.context.upstreams(owner.name.kind.ecosystem()).len() < 2 {
        return;
    }
    let folder = owner.pin_folder();
    let mut displaced = Vec::new();
    for later in candidates_after(lookup, &owner.name, |one| one.pin_folder() == folder) {
        let pinned = registry.pins().variants(lookup, &later).await;
        displaced.extend(pinned.is_ok_and(|pinned| !pinned.is_empty()).then_some(later));
    }
    if displaced.is_empty() {
        return;
    }
    let key = Key::raw(format!("takeover {} {folder}", lookup.context.name));
    let checked = registry.memory.get::<LastCheck>(&key);
    if checked.is_some_and(|checked| registry.memory.is_valid(&checked.0, lookup.now())) {
        return;
    }
    let (task_registry, task_lookup) = (registry.clone(), lookup.detached(CHECK_TIMEOUT));
    let (singleflight_key, ttl) = (key.to_string(), registry.config.cache.ttl);
    let check = async move {
        for package in &displaced {
            if let Err(error) = check_package(&task_registry, &task_lookup, package).await {
                task_lookup.warn_serving_stale(&package.name, &error);
            }
        }
        // After a failure the check is due again soon, but not for every request.
        let mut validity = task_lookup.validity(ttl);
        validity.until = validity.until.max(task_lookup.now() + STALE_TIMEOUT.min(ttl));
        task_registry.memory.remember(key, Remembered::new(&Arc::new(LastCheck(validity)), 0));
        Ok(())
    };
    // The check goes on if it takes longer than the request can wait.
    lookup
        .with_short_deadline()
        .wait_for(registry.takeover_checks.join(singleflight_key, check))
        .await;
}

async fn check_package(registry: &Registry, lookup: &Lookup, displaced: &Package) -> Result<()> {
    let artifacts = &registry.artifacts;
    for (version, variants) in registry.pins().variants(lookup, displaced).await?.iter() {
        for variant in variants {
            let name = displaced.pin_name(version, variant);
            let pin = registry.pins().get(lookup, displaced, version, variant).await?;
            let Some(pin) = pin else { continue };
            let pinned = pin.pinned;
            if artifacts.alarms().is_raised(&name, pinned)
                || !artifacts.was_served(&lookup.context, &name).await?
            {
                continue;
            }
            match replacement(registry, lookup, displaced, &name, &pin).await {
                Ok(Some((owner, replacement))) => {
                    let served = format!("{} served sha256:{}", name.upstream, pin.sha256);
                    let takeover = Takeover { displaced, name, pinned, served, owner, replacement };
                    takeover.raise_alarm(artifacts, lookup).await;
                }
                Ok(None) => {}
                // A version that policy refuses is no re-release, and the refusal gives its reason.
                Err(error) if error.code.is_policy() => {}
                Err(error) => lookup.warn_serving_stale(&displaced.name, &error),
            }
        }
    }
    Ok(())
}

/// Returns the new owner's name and what the owner has in place of the pinned file. Returns `None`
/// if a client would still get the pinned bytes.
async fn replacement(
    registry: &Registry,
    lookup: &Lookup,
    displaced: &Package,
    name: &PinName,
    pin: &Pin,
) -> Result<Option<(String, Replacement)>> {
    let gone = || {
        let owner = lookup.trace.subject().upstream.unwrap_or("another upstream".to_owned());
        Ok(Some((owner, Replacement::Missing)))
    };
    let release = match registry.find(lookup, &displaced.name, &name.version).await {
        Err(error) if error.code.is_absence() => return gone(),
        found => found?,
    };
    // Where upstreams are chosen per version, `displaced` may still supply this version.
    if release.package.pin_folder() == displaced.pin_folder() {
        return Ok(None);
    }
    let artifact = release.artifact(&name.variant);
    let owner = artifact.package.upstream.name.clone();
    let describe = async {
        registry.admit(lookup, release).await?;
        registry.artifacts.describe(lookup, &artifact).await
    };
    let description = match describe.await {
        Err(error) if error.code.is_absence() => return gone(),
        Err(error) if matches!(error.code, Code::TooYoung | Code::Verification) => {
            return Ok(Some((owner, Replacement::Refused(error))));
        }
        description => description?,
    };
    let offer = &description.offer;
    let has_source_or_h1 = offer.source.is_some() || !offer.h1.is_empty();
    let if_different = |digest| (digest != pin.sha256).then(|| format!("sha256:{digest}"));
    let offered = match description.sha256() {
        Some(digest) => if_different(digest),
        None if has_source_or_h1 => {
            // A source archive that has the pinned file's digest is the pinned file.
            pin.contradiction(offer).filter(|source| *source != format!("sha256:{}", pin.sha256))
        }
        // Only the download can show what the bytes are.
        None => if_different(registry.artifacts.fill_in_time(lookup, &artifact).await?.sha256),
    };
    Ok(offered.map(|offered| (owner, Replacement::Other(offered))))
}

//! Weighs what upstream offers now against what is pinned.

use std::sync::Arc;

use super::artifact::Artifact;
use super::dependencies::Dependencies;
use super::offer::{Offer, SourceCommit};
use super::pin::Pin;
use super::signatures::check_signature;
use super::{commits, evidence};
use crate::base::{Code, Error, Result, Time};
use crate::documents::Known;
use crate::service::{Freshness, Lookup, STALE_TIMEOUT};
use crate::verify::{Digest, checksums};

/// What a client is told about an artifact.
pub struct Description {
    /// The newest pinned offer that the context trusts, or upstream's if there is no pin.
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

/// Whether the context that asked for `artifact` accepts the hash and the signature on `offer`.
pub fn check_trust(artifact: &Artifact, offer: &Offer) -> Result<()> {
    let upstream = &artifact.package.upstream;
    // Clients that ask for `h1:` expect a hash for every file. Other publishers may give none.
    if offer.unhashed && artifact.source.has_h1 && !upstream.allows_unhashed {
        return Err(Error::verification(format!(
            "{} lists no `zh:` or `h1:` hash to verify {} by; `hashes: if_present` accepts that",
            upstream.name, offer.filename,
        )));
    }
    check_signature(upstream, artifact.source.signing, offer)
}

/// The newest of a pin's offers that the context trusts.
pub fn trusted_offer(artifact: &Artifact, pin: &Pin) -> Result<Arc<Offer>> {
    let trusted = pin.offers().find(|offer| check_trust(artifact, offer).is_ok());
    let offer = trusted.unwrap_or(pin.newest_offer());
    check_trust(artifact, offer).map(|()| Arc::clone(offer))
}

/// One artifact's offers, as one request sees them.
pub struct Offers<'a> {
    pub deps: &'a Dependencies,
    pub lookup: &'a Lookup,
    pub artifact: &'a Artifact,
}

impl Offers<'_> {
    async fn read(&self, lookup: Lookup) -> Result<Known<Offer>> {
        (self.artifact.source.read_offer)(self.deps.documents.clone(), lookup).await
    }

    /// Whether `on_change: accept` lets upstream's new bytes replace the pinned ones.
    pub fn may_change(&self) -> bool {
        self.artifact.package.upstream.accepts_changes && !self.deps.config.offline
    }

    /// When the bytes of `offer` will have reached `min_age`, if they have yet to. A pin's date has
    /// admitted the release, but it says nothing for bytes that upstream has replaced since.
    pub fn opens_at(&self, offer: &Offer) -> Option<Time> {
        let Offers { lookup, artifact, .. } = self;
        let min_age = lookup.context.policy.min_age;
        let published = artifact.source.listed.as_ref().and_then(|entry| entry.published);
        Some(offer.modified.or(published)? + min_age)
            .filter(|opens| !min_age.is_zero() && lookup.now() < *opens)
            .filter(|_| !artifact.package.is_approved(&lookup.context, &artifact.version))
            .inspect(|opens| lookup.trace.expire_at(*opens))
    }

    /// Weighs an offer that has no pin against the pins of the release's other platforms. Their
    /// checksum files name this platform's bytes too, and clients copy those into lock files.
    async fn check_against_siblings(&self, offer: &Offer) -> Result<()> {
        let Offers { deps, lookup, artifact } = *self;
        let Artifact { package, version, .. } = artifact;
        let Some(offered) = offer.sha256.filter(|_| package.name.kind.has_platforms()) else {
            return Ok(());
        };
        let pinned = deps.pins.variants(lookup, package).await?;
        for variant in pinned.get(version).into_iter().flatten() {
            let Ok(Some(pin)) = deps.pins.get(lookup, package, version, variant).await else {
                continue;
            };
            let named = pin.offers().find_map(|pinned| {
                checksums::find(&pinned.evidence.as_ref()?.checksums, &offer.filename)
            });
            let Some(named) = named.filter(|named| *named != offered) else { continue };
            let name = package.pin_name(version, variant);
            let upstream = &package.upstream.name;
            if !self.may_change() && !deps.alarms.is_raised(&name, pin.pinned) {
                let reason = format!(
                    "the pinned checksum file has sha256:{named}, but {upstream} now offers sha256:{offered}"
                );
                tracing::error!(subject = %artifact, upstream, reason, "re-release: upstream changed another platform of a held version");
                let subject = artifact.to_string();
                deps.alarms.raise(&name, pin.pinned, (subject, reason), lookup.now()).await;
            }
            if let Some(opens) = self.opens_at(offer) {
                let message = format!(
                    "{artifact} was replaced too recently for the minimum age of the context `{}`; it opens at {}",
                    lookup.context.name,
                    opens.whole_seconds()
                );
                return Err(Error::new(Code::TooYoung, message));
            }
        }
        Ok(())
    }

    /// Refuses an artifact that is built from a repository, tag or commit which the context denies.
    pub async fn admit_commits(&self, pin: Option<&Pin>, current: Option<&Offer>) -> Result<()> {
        let Offers { deps, lookup, artifact } = self;
        let commits = commits::for_deny_rules(&artifact.version, pin, current);
        if commits.is_empty() || !commits::denies_repositories(&lookup.context) {
            return Ok(());
        }
        deps.git()?.admit(lookup, &commits).await.map_err(|error| error.about(artifact))
    }

    /// Judges and returns the commits of a file that has just been downloaded. A parent names the
    /// ids and the submodules only once it has built the file, so it may have to be asked again.
    pub async fn admit_built(&self, offer: &Offer) -> Result<Vec<SourceCommit>> {
        if offer.commits.is_empty() || offer.sha256.is_some() {
            return Ok(offer.commits.clone());
        }
        match self.to_download(Freshness::FetchedNow).await {
            Ok(built) => {
                self.admit_commits(None, Some(&built)).await.map(|()| built.commits.clone())
            }
            Err(error) if commits::denies_repositories(&self.lookup.context) => Err(error),
            Err(_) => Ok(offer.commits.clone()),
        }
    }

    pub async fn describe(&self) -> Result<Description> {
        let found = self.weigh().await?;
        self.admit_commits(found.pin.as_deref(), found.current.as_deref()).await?;
        Ok(found)
    }

    async fn weigh(&self) -> Result<Description> {
        let Offers { deps, lookup, artifact } = *self;
        let distrust = |refusal: Error| {
            deps.metrics.failed_verification(&artifact.package.upstream.name);
            refusal.about(artifact)
        };
        let pinned = |pin: Arc<Pin>, current| {
            let offer = trusted_offer(artifact, &pin).map_err(distrust)?;
            Ok(Description { offer, pin: Some(pin), current })
        };
        let pin = deps.pins.of(lookup, artifact).await?;
        if deps.config.offline {
            // A parent's denial is stored with the offer that it has refused.
            if artifact.package.upstream.parent_url().is_some()
                && let Err(error) = self.read(lookup.clone()).await
                && error.code.is_policy()
            {
                return Err(error);
            }
            return pinned(pin.ok_or_else(|| deps.documents.not_found(artifact, ""))?, None);
        }
        let asking = match pin {
            Some(_) => lookup.with_short_deadline().with_freshness(Freshness::Usual),
            None => lookup.clone(),
        };
        let known = self.read(asking).await;
        // If the offer has changed, the pins are listed again, and another replica's may show up.
        let Some(pin) = deps.pins.of(lookup, artifact).await? else {
            let known = known.map_err(|error| error.about(artifact))?;
            let reason = known.absence.clone().unwrap_or_default();
            let offer = known.certain().map_err(|error| error.about(artifact))?;
            let offer = offer.ok_or_else(|| deps.documents.not_found(artifact, &reason))?;
            check_trust(artifact, &offer).map_err(distrust)?;
            self.check_against_siblings(&offer).await?;
            return Ok(Description::unpinned(offer));
        };
        let known = match known {
            Err(error) if error.code.is_policy() => return Err(error),
            known => known.inspect_err(|error| lookup.warn_serving_stale(artifact, error)).ok(),
        };
        let checked = known.as_ref().and_then(|known| known.checked);
        if known.as_ref().is_some_and(Known::is_absent) {
            self.mark_irreplaceable(&pin, true).await;
        }
        let is_fresh = known.as_ref().is_some_and(|known| known.stale.is_none());
        let current = known.and_then(|known| known.value);
        let Some(current) = current.filter(|offer| check_trust(artifact, offer).is_ok()) else {
            return pinned(pin, None);
        };
        if pin.contradiction(&current).is_none() {
            if is_fresh {
                self.mark_irreplaceable(&pin, false).await;
            }
            return pinned(self.grow_evidence(pin, &current, checked).await, Some(current));
        }
        // An offer from before the pin was made is out of date, and no sign of a re-release.
        if checked < Some(pin.pinned) {
            return pinned(pin, None);
        }
        if self.pin_prevails(&pin, &current).await {
            pinned(pin, Some(current))
        } else {
            Ok(Description::unpinned(current))
        }
    }

    /// Whether `offer` has other bytes than the pin, and the pin stays in force. That raises the
    /// alarm, unless the change is only waiting to come of age.
    pub async fn pin_prevails(&self, pin: &Pin, offer: &Offer) -> bool {
        let offered = pin.contradiction(offer);
        self.mark_irreplaceable(pin, offered.is_some()).await;
        let Some(offered) = offered else { return false };
        if self.may_change() {
            return self.opens_at(offer).is_some();
        }
        self.deps.alarms.refuse_rerelease(self.artifact, pin, &offered, self.lookup.now()).await;
        true
    }

    async fn mark_irreplaceable(&self, pin: &Pin, is_irreplaceable: bool) {
        let key = self.artifact.pin_name().key();
        let marking =
            Box::pin(self.deps.store.mark_irreplaceable(pin.sha256, &key, is_irreplaceable));
        self.deps.clock.within(STALE_TIMEOUT, marking).await;
    }

    /// Upstream's offer with its download URL, for a fill. Nobody has judged its signature yet.
    pub async fn to_download(&self, freshness: Freshness) -> Result<Arc<Offer>> {
        let known = self.read(self.lookup.with_freshness(freshness)).await?;
        let how = known.absence.clone().unwrap_or_default();
        let gone = || Error::not_found(format!("upstream no longer offers it ({how})"));
        known.certain()?.ok_or_else(gone)
    }

    /// Adds to the pin what `current`, which upstream gave at `checked`, has to add.
    async fn grow_evidence(
        &self,
        pin: Arc<Pin>,
        current: &Arc<Offer>,
        checked: Option<Time>,
    ) -> Arc<Pin> {
        let Offers { deps, lookup, artifact } = self;
        // Another replica has seen a later offer than this one, and may have dropped this for it.
        if pin.later.last().is_some_and(|later| checked < Some(later.added)) {
            return pin;
        }
        let mut siblings = Vec::new();
        if evidence::has_new_evidence(&pin, current) {
            let pins = deps.pins.of_version(lookup, &artifact.package, &artifact.version).await;
            let Ok(pins) = pins else { return pin };
            siblings = pins;
        }
        let added = checked.unwrap_or_else(|| lookup.now());
        let Some(grown) = evidence::grown(&pin, current, &siblings, added) else { return pin };
        let stored = deps.pins.grow(artifact, Arc::clone(current), siblings, added);
        if let Some(Err(error)) = lookup.with_short_deadline().wait_for(stored).await {
            deps.store.note_failure(&error);
        }
        Arc::new(grown)
    }
}

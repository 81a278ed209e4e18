//! Allow, deny, minimum age and signature rules. They apply to what is held, too.

use std::collections::HashSet;

use futures_util::future::join_all;

use super::{Catalogue, Lookup, Need, Offer, Package, Release};
use crate::base::clock::{Time, roughly};
use crate::base::error::{Code, Error, Result};
use crate::base::reference::Reference;
use crate::base::version;
use crate::config::Signatures;

/// Listing dates the newest versions a few at a time, and no more than this many.
const DATED_AT_ONCE: usize = 3;
const MOST_DATED: usize = 30;

impl Lookup {
    /// With no version, asks whether any version of the package may be served.
    fn admit(&self, package: &Package, version: Option<&str>) -> Result<()> {
        let (policy, context) = (&self.context.policy, &self.context.name);
        let subject = || {
            version.map_or_else(
                || package.name.to_string(),
                |version| format!("{}@{version}", package.name),
            )
        };
        let denies = |rule: &&Reference| {
            version.map_or(rule.versions.is_any(), |version| rule.versions.covers(version))
                && package.may_be_named_by(rule)
        };
        if let Some(rule) = policy.deny.iter().find(denies) {
            return Err(Error::new(
                Code::Denied,
                format!("{} is denied by the rule `{rule}` of the context `{context}`", subject()),
            ));
        }
        let allows = |rule: &Reference| {
            version.is_none_or(|version| rule.versions.covers(version)) && package.is_named_by(rule)
        };
        if policy.allow.as_ref().is_some_and(|rules| !rules.iter().any(allows)) {
            return Err(Error::new(
                Code::Denied,
                format!(
                    "{} is denied: it is not on the allow list of the context `{context}`",
                    subject()
                ),
            ));
        }
        Ok(())
    }

    pub fn admit_name(&self, package: &Package) -> Result<()> {
        self.admit(package, None)
    }

    pub fn admit_version(&self, package: &Package, version: &str) -> Result<()> {
        self.admit(package, Some(version))
    }

    /// A name that is denied whoever owns it is never mentioned to an upstream.
    pub(super) fn refuse_if_denied_everywhere(&self, candidates: &[Package]) -> Result<()> {
        any_admits(candidates.iter().map(|package| self.admit_name(package)))
    }

    /// The date that a release's age counts from, as far as it matters. `None` is "old".
    async fn date(&self, release: &Release, look_it_up: bool) -> Result<Option<Time>> {
        let listed = &release.listed;
        if !self.needs_dating(release) {
            return Ok(Some(listed.published.unwrap_or(listed.first_seen)));
        }
        let mut modified = None;
        if look_it_up && let Some(variant) = release.package.name.protocol.dating_variant {
            modified = match self.any_pin(&release.package, &listed.version).await? {
                Some(pin) => pin.offer.modified,
                None => {
                    let (any_age, file) =
                        (self.needing(Need::AnyAge), release.file(&variant(listed)));
                    (release.package.name.protocol.offer)(&any_age, &file)
                        .await?
                        .value
                        .and_then(|offer| offer.modified)
                }
            };
        }
        Ok(match modified {
            Some(modified) => Some(modified.min(listed.first_seen)),
            None => Some(listed.first_seen).filter(|_| !listed.initial),
        })
    }

    fn needs_dating(&self, release: &Release) -> bool {
        release.listed.published.is_none()
            && self.now() < release.listed.first_seen + self.context.policy.min_age
    }

    fn judge_age(&self, release: &Release, date: Option<Time>) -> Result<()> {
        let min_age = self.context.policy.min_age;
        let Some(opens) = date.map(|date| date + min_age).filter(|opens| self.now() < *opens)
        else {
            return Ok(());
        };
        self.expires(opens);
        Err(Error::new(
            Code::TooYoung,
            format!(
                "{}@{} is younger than the minimum age of {} in the context `{}`; it opens at {}",
                release.package.name,
                release.listed.version,
                roughly(min_age),
                self.context.name,
                opens.whole_seconds(),
            ),
        ))
    }

    /// The release, if every rule allows it.
    pub async fn admitted(&self, release: Release) -> Result<Release> {
        self.is_about(release.file("").reference(), Some(&release.package));
        self.admit_version(&release.package, &release.listed.version)?;
        if !self.context.policy.min_age.is_zero() {
            self.judge_age(&release, self.date(&release, true).await?)?;
        }
        Ok(release)
    }

    /// Whether some versions of an allowed name may be refused.
    pub fn judges_versions(&self) -> bool {
        let policy = &self.context.policy;
        !policy.min_age.is_zero()
            || policy
                .deny
                .iter()
                .chain(policy.allow.iter().flatten())
                .any(|rule| !rule.versions.is_any())
    }

    /// Dating a version may cost requests. So of the versions that were there from the start,
    /// none is dated that is below a stable one known to be old enough.
    pub(super) async fn withhold_young(&self, catalogue: &mut Catalogue) {
        if self.context.policy.min_age.is_zero() {
            return;
        }
        let key = |release: &Release| version::sort_key(&release.listed.version);
        let mut releases: Vec<Release> =
            catalogue.versions.iter().map(|version| catalogue.release(version)).collect();
        releases
            .sort_by_cached_key(|release| std::cmp::Reverse((is_stable(release), key(release))));
        let is_down = self.outcome() == crate::telemetry::Outcome::Stale;
        let lookup = &if is_down { self.briefly() } else { self.clone() };
        let is_known_old = |release: &&Release| {
            release.listed.published.is_some()
                && self.judge_age(release, release.listed.published).is_ok()
        };
        let mut floor =
            releases.iter().filter(|release| is_stable(release)).find(is_known_old).map(key);
        let (mut young, mut budget) =
            (HashSet::new(), if self.dates_lists { MOST_DATED } else { 0 });
        for batch in releases.chunks(DATED_AT_ONCE) {
            let verdicts = batch.iter().map(|release| {
                let look_it_up = budget > 0
                    && self.needs_dating(release)
                    && !(release.listed.initial && floor > Some(key(release)));
                budget -= usize::from(look_it_up);
                async move { lookup.judge_age(release, lookup.date(release, look_it_up).await?) }
            });
            for (release, verdict) in batch.iter().zip(join_all(verdicts.collect::<Vec<_>>()).await)
            {
                let Err(mut error) = verdict else {
                    floor = floor.or_else(|| is_stable(release).then(|| key(release)));
                    continue;
                };
                if !error.code.is_policy() {
                    self.go_without(&release.package.name, &error);
                    error = error.about(format!("{} cannot be dated", release.listed.version));
                }
                young.insert(release.listed.version.as_str());
                catalogue.withheld.push((release.listed.version.clone(), error));
            }
        }
        catalogue.versions.retain(|version| !young.contains(version.listed.version.as_str()));
    }
}

/// The first refusal, if there is nothing but refusals.
pub fn any_admits(mut verdicts: impl Iterator<Item = Result<()>>) -> Result<()> {
    let first = verdicts.next().unwrap_or(Ok(()));
    first.or_else(|refusal| verdicts.find(Result::is_ok).unwrap_or(Err(refusal)))
}

fn is_stable(release: &Release) -> bool {
    version::parse(&release.listed.version).is_some_and(|parsed| parsed.pre.is_empty())
}

/// Whether an offer is signed as the upstream's `signatures` and `trusted_keys` demand.
pub fn check_signature(package: &Package, offer: &Offer) -> Result<()> {
    let (upstream, signers) = (&package.upstream, offer.signers());
    let Some(client_needs_signature) = package.name.protocol.client_needs_signature else {
        return Ok(());
    };
    let required = match upstream.signatures {
        Some(rule) => rule == Signatures::Required,
        None => client_needs_signature(package) && !offer.imported,
    };
    if signers.is_empty() && (required || !upstream.trusted_keys.is_empty()) {
        return Err(Error::verification(format!(
            "{} is not signed, and the upstream {} requires a signature; `signatures: if_present` without `trusted_keys` accepts that",
            offer.filename, upstream.name,
        )));
    }
    if !upstream.trusted_keys.is_empty()
        && !signers.iter().any(|signer| upstream.trusted_keys.contains(signer))
    {
        return Err(Error::verification(format!(
            "{} is signed by {}, but the `trusted_keys` of {} are {}",
            offer.filename,
            signers.join(", "),
            upstream.name,
            upstream.trusted_keys.join(", "),
        )));
    }
    Ok(())
}

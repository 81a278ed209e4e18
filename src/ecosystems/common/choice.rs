//! Resolves a reference such as `terraform:hashicorp/aws@~> 5.0` to the release a client installs.

use std::fmt;

use super::packages::{Packages, VersionPicker};
use super::platforms;
use crate::base::version::{self, Constraint};
use crate::base::{Error, Reference, Result, Secret};
use crate::git::GitRequest;
use crate::mirror::Mirror;
use crate::registry::Release;
use crate::registry::withheld::ALL_VERSIONS;
use crate::service::{Lookup, Name};

/// A package, and the versions of it that are acceptable.
#[derive(Clone)]
pub struct Wanted {
    pub reference: Reference,
    /// A constraint from a project's files, which overrides the versions in `reference`. It is
    /// evaluated by the client's own rules, which a reference cannot always express.
    pub constraint: Option<ClientConstraint>,
}

#[derive(Clone)]
pub struct ClientConstraint {
    /// Empty for any version.
    pub text: String,
    pub pick: VersionPicker,
}

impl From<Reference> for Wanted {
    fn from(reference: Reference) -> Wanted {
        Wanted { reference, constraint: None }
    }
}

impl Wanted {
    /// The version in `listed` that a client would install.
    pub fn pick<'a>(&self, listed: &[&'a str], takes_prereleases: bool) -> Option<&'a str> {
        match &self.constraint {
            Some(ClientConstraint { text, pick }) => pick(text, listed),
            None => best_match(listed, &self.reference.versions, takes_prereleases),
        }
    }

    pub fn allows(&self, version: &str) -> bool {
        match self.constraint {
            Some(_) => self.pick(&[version], false).is_some(),
            None => self.reference.versions.covers(version),
        }
    }

    /// The version, if exactly one is requested.
    fn exact(&self) -> Option<String> {
        let Some(constraint) = &self.constraint else { return self.reference.versions.exact() };
        constraint.text.parse::<Constraint>().ok()?.exact().filter(|version| self.allows(version))
    }
}

impl fmt::Display for Wanted {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.constraint.as_ref().filter(|constraint| !constraint.text.is_empty()) {
            Some(constraint) => write!(out, "{}@{}", self.reference, constraint.text),
            None => self.reference.fmt(out),
        }
    }
}

pub fn name_of(kind: &Packages, reference: &Reference) -> Result<Name> {
    refuse_glob(reference)?;
    (kind.name)(reference.scope.as_deref(), &reference.name)
}

/// Turns a reference into the request that the user's git would make for that repository.
pub fn repository_of(reference: &Reference) -> Result<GitRequest> {
    refuse_glob(reference)?;
    let name = Name::new(reference.kind, reference.scope.as_deref(), &reference.name);
    let users_url = Secret::new(format!("https://{}/{}", name.scope(), name.spelling));
    Ok(GitRequest { name, users_url: Some(users_url) })
}

fn refuse_glob(reference: &Reference) -> Result<()> {
    if reference.is_glob() {
        return Err(Error::malformed(format!("{reference} is a glob; name one package")));
    }
    Ok(())
}

/// The release that a client on the most common platform would install.
pub async fn choose(
    mirror: &Mirror,
    lookup: &Lookup,
    kind: &Packages,
    wanted: &Wanted,
) -> Result<Release> {
    choose_for(mirror, lookup, kind, wanted, None).await
}

/// The release that a client on `platform` would install. The default is the most common platform.
pub async fn choose_for(
    mirror: &Mirror,
    lookup: &Lookup,
    kind: &Packages,
    wanted: &Wanted,
    platform: Option<&str>,
) -> Result<Release> {
    let name = name_of(kind, &wanted.reference)?;
    let platform = platform.unwrap_or(platforms::COMMON[0]);
    let variant = if kind.protocol.kind.has_platforms() { platform } else { "" };
    let mut exact = None;
    if let Some(version) = wanted.exact() {
        let mut outcome = mirror.registry.release_with(lookup, &name, &version, variant).await;
        if let Ok(release) = &outcome
            && mirror.config.offline
            && mirror.registry.held_variants(lookup, release).await?.is_empty()
        {
            outcome = Err(mirror.documents.not_found(&release.artifact(""), ""));
        }
        exact = Some(outcome);
    }
    // The direct lookup of an exact version is not always final: `1.0.0` also matches
    // `1.0.0+build`, which only the version list shows, and which a client's own rules may even
    // prefer.
    let is_final = |outcome: &Result<Release>| match outcome {
        Ok(_) => wanted.constraint.is_none(),
        Err(error) => !error.code.is_absence(),
    };
    if let Some(outcome) = exact.clone().filter(is_final) {
        return outcome;
    }
    let list = mirror.registry.releases(lookup, &name).await?;
    let entries = list.releases.iter().map(|release| &release.entry);
    let listed: Vec<&str> =
        entries.filter(|entry| !(kind.is_yanked)(entry)).map(|entry| &*entry.version).collect();
    let text = wanted.reference.versions.to_string();
    let picked = match (kind.client_rule)(&text) {
        Some(pick) => pick(&text, &listed),
        None => wanted.pick(&listed, kind.takes_prereleases),
    };
    if let Some(version) = picked {
        return mirror.registry.release(lookup, &name, version).await;
    }
    // Nothing matches. If policy withheld a matching version, its reason is the best error.
    let withheld = Box::pin(mirror.registry.withheld(lookup, &name)).await.unwrap_or_default();
    let withheld =
        withheld.iter().rfind(|(version, _)| version == ALL_VERSIONS || wanted.allows(version));
    exact.or(withheld.map(|(_, reason)| Err(reason.clone()))).unwrap_or_else(|| {
        let hint = newest(&listed, |_| true)
            .map_or("it lists none".to_owned(), |version| format!("its newest is {version}"));
        Err(mirror.documents.not_found(wanted, &format!("no version fits; {hint}")))
    })
}

/// The newest matching version. A prerelease that the constraint does not name is a last resort.
fn best_match<'a>(
    listed: &[&'a str],
    wanted: &Constraint,
    takes_prereleases: bool,
) -> Option<&'a str> {
    let is_stable = |text: &str| version::parse(text).is_some_and(|parsed| parsed.pre.is_empty());
    newest(listed, |version| !takes_prereleases && is_stable(version) && wanted.covers(version))
        .or_else(|| newest(listed, |version| wanted.selects(version)))
        .or_else(|| newest(listed, |version| takes_prereleases && wanted.covers(version)))
}

fn newest<'a>(listed: &[&'a str], fits: impl Fn(&str) -> bool) -> Option<&'a str> {
    let fitting = listed.iter().copied().filter(|version| fits(version));
    fitting.max_by_key(|version| version::sort_key(version))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn best(wanted: &str, takes_prereleases: bool) -> Option<&'static str> {
        let listed = ["1.9.0", "2.1.0-rc.1", "1.10.0", "2.0.0"];
        best_match(&listed, &wanted.parse().unwrap(), takes_prereleases)
    }

    #[test]
    fn the_newest_stable_version_that_fits_is_taken() {
        assert_eq!(best("~> 1.0", true), Some("1.10.0"));
        assert_eq!(best(">= 1", true), Some("2.0.0"));
        assert_eq!(best(">= 3", true), None);
    }

    #[test]
    fn a_prerelease_is_taken_by_name_or_as_a_last_resort() {
        assert_eq!(best("2.1.0-rc.1", false), Some("2.1.0-rc.1"));
        assert_eq!(best(">= 1.0.0-rc.1", false), Some("2.0.0"));
        assert_eq!(best("> 2.0.0", false), None);
        assert_eq!(best("> 2.0.0", true), Some("2.1.0-rc.1"));
    }
}

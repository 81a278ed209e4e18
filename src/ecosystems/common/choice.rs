//! Which release a reference comes to.

use super::packages::Packages;
use crate::base::error::{Error, Result};
use crate::base::reference::Reference;
use crate::base::version;
use crate::lookup::Lookup;
use crate::mirror::Mirror;
use crate::package::Name;
use crate::registry::Release;

pub fn name_of(kind: &Packages, reference: &Reference) -> Result<Name> {
    if reference.is_glob() {
        return Err(Error::malformed(format!("{reference} is a glob; name one package")));
    }
    (kind.name)(reference.scope.as_deref(), &reference.name)
}

/// The release that a client would take: the newest that fits, a prerelease only failing others.
pub async fn choose(
    mirror: &Mirror,
    lookup: &Lookup,
    kind: &Packages,
    reference: &Reference,
) -> Result<Release> {
    let (name, wanted) = (name_of(kind, reference)?, &reference.versions);
    let exact = match wanted.exact() {
        Some(version) => Some(match mirror.registry.release(lookup, &name, &version).await {
            Ok(release)
                if mirror.config.offline
                    && mirror.registry.held_variants(lookup, &release).await?.is_empty() =>
            {
                Err(mirror.documents.not_found(&release.artifact(""), ""))
            }
            outcome => outcome,
        }),
        None => None,
    };
    // `1.0.0` also stands for `1.0.0+build`, which only the list can show.
    if let Some(outcome) = exact
        .clone()
        .filter(|outcome| !outcome.as_ref().is_err_and(|error| error.code.is_absence()))
    {
        return outcome;
    }
    let list = mirror.registry.releases(lookup, &name).await?;
    let listed = || {
        list.releases
            .iter()
            .map(|version| &version.entry)
            .filter(|listed| !(kind.is_yanked)(listed))
            .map(|listed| listed.version.as_str())
    };
    let newest = |fits: &dyn Fn(&str) -> bool| {
        listed().filter(|version| fits(version)).max_by_key(|version| version::sort_key(version))
    };
    match newest(&|version| wanted.selects(version))
        .or_else(|| newest(&|version| kind.takes_prereleases && wanted.covers(version)))
    {
        Some(version) => mirror.registry.release(lookup, &name, version).await,
        None => exact.unwrap_or_else(|| {
            let withheld = list.withheld.iter().filter(|(version, _)| wanted.covers(version));
            let reason = withheld
                .max_by_key(|(version, _)| version::sort_key(version))
                .map(|(_, reason)| reason.clone());
            let have = newest(&|_| true)
                .map_or("it lists none".to_owned(), |version| format!("its newest is {version}"));
            Err(reason.unwrap_or_else(|| {
                mirror.documents.not_found(reference, &format!("no version fits; {have}"))
            }))
        }),
    }
}

//! Chooses a release for a plan, and says why if none can be chosen.

use crate::base::version::sort_key;
use crate::base::{Code, Error, Result};
use crate::client::project::terraform::constraints;
use crate::ecosystems::common::{Wanted, choose_for, name_of};
use crate::ecosystems::packages;
use crate::mirror::Mirror;
use crate::registry::Release;
use crate::service::Lookup;

/// The release that a client on `platform` would install. Offline, a package that no download
/// could supply is not merely called missing.
pub async fn choose(
    mirror: &Mirror,
    lookup: &Lookup,
    wanted: &Wanted,
    platform: Option<&str>,
) -> Result<Release> {
    let kind = packages(wanted.reference.kind)?;
    let chosen = choose_for(mirror, lookup, kind, wanted, platform).await;
    let (Err(error), Some(constraint)) = (&chosen, &wanted.constraint) else { return chosen };
    if constraints::is_contradictory(&constraint.text, |version| wanted.allows(version)) {
        return Err(Error::malformed(format!(
            "{}: the constraints `{}` exclude each other, so no version can fit; change one of them",
            wanted.reference, constraint.text
        )));
    }
    if error.code != Code::NotHeld {
        return chosen;
    }
    let listed = last_listed(mirror, lookup, wanted).await;
    let newest = listed.iter().max_by_key(|version| sort_key(version));
    match newest.filter(|_| !listed.iter().any(|version| wanted.allows(version))) {
        Some(newest) => {
            let mut unlisted = Error::not_found(format!(
                "{wanted}: no version fit when upstream was last asked, and its newest was {newest}"
            ));
            unlisted.missing.clone_from(&error.missing);
            Err(unlisted)
        }
        None => chosen,
    }
}

/// The versions in the stored list of the package's upstream, whether or not they are held.
pub async fn last_listed(mirror: &Mirror, lookup: &Lookup, wanted: &Wanted) -> Vec<String> {
    let read = async {
        let name = name_of(packages(wanted.reference.kind).ok()?, &wanted.reference).ok()?;
        mirror.registry.owner(lookup, &name).await.ok()?.found
    };
    read.await.iter().flat_map(|list| &list.versions).map(|entry| entry.version.clone()).collect()
}

//! Finds what an offline mirror holds for a request that names no registry.
//!
//! A client that takes the mirror itself for a registry, as Terragrunt does for `tfr:///`, does
//! not say which host it means. Online, the first registry that has the name answers. But
//! `prefetch` stores each package under its project's own host, so offline the release may be held
//! under the other public registry, or under a host of a parent.

use super::address::PUBLIC_HOSTS;
use super::hosts::hosts;
use crate::artifacts::Artifact;
use crate::base::{ANY_HOST, Result};
use crate::ecosystems::common::Call;
use crate::registry::ReleaseList;
use crate::service::Name;

fn at(host: &str, name: &Name) -> Name {
    Name { scope: Some(host.to_owned()), ..name.clone() }
}

/// The name to answer for: `name` itself, unless only one of its hosts holds anything.
pub async fn resolve(call: &Call<'_>, name: Name) -> Name {
    let Call { mirror, lookup, .. } = call;
    if !mirror.config.offline || name.scope() != ANY_HOST {
        return name;
    }
    let owner = mirror.registry.owner(lookup, &name).await;
    if !owner.is_err_and(|error| error.code.is_absence() && !error.is_reserved) {
        return name;
    }
    // Private hosts go first, so that a public package never takes the place of a private one.
    let served = hosts(mirror, lookup).await.hosts;
    let private = served.iter().map(String::as_str).filter(|host| !PUBLIC_HOSTS.contains(host));
    for named in private.chain(PUBLIC_HOSTS).map(|host| at(host, &name)) {
        if !mirror.registry.owner(lookup, &named).await.is_err_and(|error| error.code.is_absence())
        {
            return named;
        }
    }
    name
}

/// The module at the other public registry, if `name` has no host and `resolved` is at the first.
/// The two registries list the same repositories, so each may stand in for the other.
async fn at_other_registry(call: &Call<'_>, name: &Name, resolved: &Name) -> Option<Name> {
    let Call { mirror, lookup, .. } = call;
    if !mirror.config.offline || name.scope() != ANY_HOST {
        return None;
    }
    let owner = mirror.registry.owner(lookup, resolved).await.ok()?.package;
    let host = owner.name.scope();
    let other = PUBLIC_HOSTS.into_iter().find(|other| *other != host)?;
    (PUBLIC_HOSTS.contains(&host) && !owner.is_reserved()).then(|| at(other, name))
}

/// Every release of a module that a client may install.
pub async fn module_releases(call: &Call<'_>, name: &Name) -> Result<ReleaseList> {
    let Call { mirror, lookup, .. } = call;
    let resolved = resolve(call, name.clone()).await;
    let Some(other) = at_other_registry(call, name, &resolved).await else {
        return mirror.registry.releases(lookup, &resolved).await;
    };
    // A long list holds the turn for large documents, so the first is let go before the second.
    let more = mirror.registry.releases(lookup, &other).await.map(|list| list.releases);
    let mut list = match mirror.registry.releases(lookup, &resolved).await {
        Err(error) if error.code.is_absence() && more.is_ok() => {
            return mirror.registry.releases(lookup, &other).await;
        }
        list => list?,
    };
    for release in more.unwrap_or_default() {
        let is_withheld = list.withheld.iter().any(|(version, _)| version == release.version());
        if !is_withheld && list.releases.iter().all(|own| own.version() != release.version()) {
            list.releases.push(release);
        }
    }
    Ok(list)
}

/// The archive of one version of a module.
pub async fn module_file(call: &Call<'_>, name: &Name, version: &str) -> Result<Artifact> {
    let Call { mirror, lookup, .. } = call;
    let resolved = resolve(call, name.clone()).await;
    let file = call.artifact(&resolved, version, "").await;
    let Some(other) = at_other_registry(call, name, &resolved).await else { return file };
    let is_lacking = match &file {
        Ok(file) => !mirror.artifacts.is_held(lookup, file).await,
        Err(error) => error.code.is_absence(),
    };
    if is_lacking { call.artifact(&other, version, "").await.or(file) } else { file }
}

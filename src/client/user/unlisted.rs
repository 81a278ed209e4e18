//! The user's private registries that no upstream of the context serves.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::future::join_all;

use super::SetUp;
use crate::base::blocking;
use crate::base::error::Result;
use crate::base::reference::normal_host;
use crate::base::secret::Secret;
use crate::client::project::nearby::registry_hosts;
use crate::config::{PERSONAL, Role, Upstream};
use crate::ecosystems::terraform::address::{
    ECOSYSTEM_NAME, MODULE, PROVIDER, PUBLIC_HOSTS, provider_name,
};
use crate::ecosystems::terraform::hosts::Hosts;
use crate::mirror::Mirror;
use crate::service::lookup::Lookup;
use crate::store::Key;

const MAX_HOSTS: usize = 32;
/// In the name of a user's network mirror, this stands between its host and a digest of its path.
pub const MIRROR_MARK: &str = " mirror ";

#[derive(Default)]
pub struct Unlisted {
    /// Those that the user has a token or a `host` block for, and those that are held.
    pub hosts: BTreeSet<String>,
    /// Those that a project's own files name in an address.
    pub in_projects: BTreeSet<String>,
    /// The hosts that the store has personal packages from, be they served or not.
    pub held: BTreeSet<String>,
    /// Offline, the names of the users' network mirrors that the store has providers from.
    pub held_mirrors: BTreeSet<String>,
}

/// `projects` are files and folders, and `named` is the hosts that the command line names.
pub async fn find(
    mirror: &Mirror,
    lookup: &Lookup,
    set_up: &mut SetUp,
    served: &mut Hosts,
    (projects, named): (Vec<PathBuf>, BTreeSet<String>),
) -> Result<Unlisted> {
    let upstreams = lookup.context.upstreams(ECOSYSTEM_NAME);
    let is_unlisted = |host: &String| {
        let is_its_registry = |upstream: &Arc<Upstream>| match upstream.role {
            Role::Registry => upstream.serves(host),
            Role::Parent => upstream.serves(host) && served.hosts.contains(host),
            // It has no modules, and seldom a private registry's providers.
            Role::NetworkMirror => false,
        };
        !PUBLIC_HOSTS.contains(&host.as_str()) && !upstreams.iter().any(is_its_registry)
    };
    let held = held_hosts(mirror).await.unwrap_or_else(|error| {
        lookup.go_without("the hosts of what is held", &error);
        BTreeSet::new()
    });
    let mut unlisted = Unlisted { in_projects: named, held, ..Unlisted::default() };
    let for_terragrunt = mirror.config.inputs.environment.get("TG_TF_REGISTRY_TOKEN");
    let has_helper = set_up.tools.iter().any(|tool| tool.helper.is_some());
    let is_in_use =
        has_helper || for_terragrunt.is_some() || set_up.named_hosts().iter().any(is_unlisted);
    if (is_in_use || served.is_partial) && !mirror.config.offline {
        for (host, is_tfr) in blocking(move || registry_hosts(&projects)).await? {
            if let Some(token) = for_terragrunt.filter(|_| is_tfr) {
                set_up.last_resorts.insert(host.clone(), Secret::new(token));
            }
            unlisted.in_projects.insert(host);
        }
        // A helper cannot list its hosts, so it is asked about those that the projects name.
        let (mut possible, set_up) = (set_up.named_hosts(), &*set_up);
        possible.extend(unlisted.in_projects.iter().cloned());
        let if_reachable = async |host: String| {
            (set_up.redirect(&host).is_some() || set_up.is_logged_in(&host).await).then_some(host)
        };
        let mut possible: Vec<String> = possible.into_iter().filter(is_unlisted).collect();
        possible.sort_by_key(|host| !unlisted.in_projects.contains(host));
        let asked = possible.into_iter().take(MAX_HOSTS).map(if_reachable);
        unlisted.hosts.extend(join_all(asked).await.into_iter().flatten());
    }
    unlisted.hosts.extend(unlisted.held.clone().into_iter().filter(is_unlisted));
    // A parent's outage is no reason to go round it, so it is asked first about every host in sight.
    if served.is_partial {
        served.hosts.append(&mut unlisted.hosts);
        served.hosts.extend(unlisted.in_projects.iter().take(MAX_HOSTS).cloned());
    }
    if mirror.config.offline {
        match add_held_mirrors(mirror, served).await {
            Ok(names) => unlisted.held_mirrors = names,
            Err(error) => lookup.go_without("what is held from your network mirrors", &error),
        }
    }
    Ok(unlisted)
}

/// What is held can be used without a token, as it must be after crossing an air gap. It is stored
/// under its host's name.
async fn held_hosts(mirror: &Mirror) -> Result<BTreeSet<String>> {
    let mut hosts = BTreeSet::new();
    for upstream in mirror.store.folders("pins").await? {
        let name = upstream.strip_suffix(PERSONAL).unwrap_or_default();
        let is_configured = (mirror.config.upstreams.iter())
            .any(|one| one.name == name && one.ecosystem == Some(ECOSYSTEM_NAME));
        let Some(host) = normal_host(name).filter(|_| !is_configured) else { continue };
        for kind in [PROVIDER, MODULE] {
            let has_room = hosts.len() < MAX_HOSTS;
            if has_room && !mirror.store.keys(&Key::pins(&upstream, kind, "")).await?.is_empty() {
                hosts.insert(host.clone());
            }
        }
    }
    Ok(hosts)
}

/// Beyond an air gap, the user's configuration may not name their network mirror. What came from it
/// is served all the same, as providers without a signature. Returns the names of those mirrors.
async fn add_held_mirrors(mirror: &Mirror, served: &mut Hosts) -> Result<BTreeSet<String>> {
    let mut names = BTreeSet::new();
    for upstream in mirror.store.folders("pins").await? {
        let name = upstream.strip_suffix(PERSONAL).unwrap_or_default();
        let place = name.split_once(MIRROR_MARK).and_then(|(place, _)| normal_host(place));
        if place.is_none() || names.len() == MAX_HOSTS {
            continue;
        }
        for key in mirror.store.keys(&Key::pins(&upstream, PROVIDER, "")).await? {
            let Some(pin) = key.pin_name(&[PROVIDER]) else { continue };
            let (host, path) = PROVIDER.split_scope(&pin.package);
            let Some(provider) = host.and_then(|host| provider_name(Some(host), path).ok()) else {
                continue;
            };
            served.hosts.insert(provider.scope().to_owned());
            served.unsigned.insert(format!("{}/{}", provider.scope(), provider.path));
            names.insert(name.to_owned());
        }
    }
    Ok(names)
}

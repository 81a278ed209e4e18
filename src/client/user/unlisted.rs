//! Finds the user's private registries that no upstream of the context serves ("unlisted" ones).

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::future::join_all;

use super::SetUp;
use crate::base::{Result, Secret, blocking, normal_host};
use crate::client::project::nearby::registry_hosts;
use crate::config::{PERSONAL_SUFFIX, Role, Upstream};
use crate::ecosystems::terraform::address::{
    ECOSYSTEM_NAME, MODULE, PROVIDER, PUBLIC_HOSTS, provider_name,
};
use crate::ecosystems::terraform::hosts::Hosts;
use crate::mirror::Mirror;
use crate::service::Lookup;
use crate::store::Key;

const MAX_UNLISTED_HOSTS: usize = 32;
/// Separates the host from the digest of the path, in the upstream name of a user's network mirror.
pub const MIRROR_SEPARATOR: &str = " mirror ";

#[derive(Default)]
pub struct Unlisted {
    /// The unlisted hosts that the user has a token or a `host` block for, or that are in `held`.
    pub hosts: BTreeSet<String>,
    /// The hosts that the command line or the projects' files name, whether unlisted or not.
    pub in_projects: BTreeSet<String>,
    /// The hosts that the store has personal packages from, whether unlisted or not.
    pub held: BTreeSet<String>,
    /// Offline, the names of the users' network mirrors that the store has providers from.
    pub held_mirrors: BTreeSet<String>,
}

/// `projects` are the files and folders to scan, and `named` are the hosts on the command line.
/// Adds Terragrunt's token to `set_up`, and any further hosts that must be served to `served`.
pub async fn find(
    mirror: &Mirror,
    lookup: &Lookup,
    set_up: &mut SetUp,
    served: &mut Hosts,
    projects: Vec<PathBuf>,
    named: BTreeSet<String>,
) -> Result<Unlisted> {
    let upstreams = lookup.context.upstreams(ECOSYSTEM_NAME);
    let is_unlisted = |host: &String| {
        let is_its_registry = |upstream: &Arc<Upstream>| match upstream.role {
            Role::Registry => upstream.serves(host),
            Role::Parent => upstream.serves(host) && served.hosts.contains(host),
            // A network mirror has no modules, and seldom a private registry's providers.
            Role::NetworkMirror => false,
        };
        !PUBLIC_HOSTS.contains(&host.as_str()) && !upstreams.iter().any(is_its_registry)
    };
    let held = held_hosts(mirror).await.unwrap_or_else(|error| {
        lookup.warn_serving_stale("the hosts of what is held", &error);
        BTreeSet::new()
    });
    let mut unlisted = Unlisted { in_projects: named, held, ..Unlisted::default() };
    let terragrunt_token = mirror.config.inputs.environment.get("TG_TF_REGISTRY_TOKEN");
    let has_helper = set_up.tools.iter().any(|tool| tool.helper.is_some());
    let is_in_use =
        has_helper || terragrunt_token.is_some() || set_up.named_hosts().iter().any(is_unlisted);
    if (is_in_use || served.is_partial) && !mirror.config.offline {
        for (host, is_tfr) in blocking(move || registry_hosts(&projects)).await? {
            if let Some(token) = terragrunt_token.filter(|_| is_tfr) {
                set_up.fallback_tokens.insert(host.clone(), Secret::new(token));
            }
            unlisted.in_projects.insert(host);
        }
        // A credentials helper cannot list its hosts, so ask it about the hosts in the projects.
        let mut candidates = set_up.named_hosts();
        candidates.extend(unlisted.in_projects.iter().cloned());
        let if_reachable = async |host: String| {
            (set_up.redirect(&host).is_some() || set_up.is_logged_in(&host).await).then_some(host)
        };
        let mut candidates: Vec<String> = candidates.into_iter().filter(is_unlisted).collect();
        candidates.sort_by_key(|host| !unlisted.in_projects.contains(host));
        let asked = candidates.into_iter().take(MAX_UNLISTED_HOSTS).map(if_reachable);
        unlisted.hosts.extend(join_all(asked).await.into_iter().flatten());
    }
    unlisted.hosts.extend(unlisted.held.clone().into_iter().filter(is_unlisted));
    // If a parent has not listed its hosts, assume it serves all: an outage must not bypass it.
    if served.is_partial {
        served.hosts.append(&mut unlisted.hosts);
        served.hosts.extend(unlisted.in_projects.iter().take(MAX_UNLISTED_HOSTS).cloned());
    }
    if mirror.config.offline {
        unlisted.held_mirrors = add_held_mirrors(mirror, served).await.unwrap_or_else(|error| {
            lookup.warn_serving_stale("what is held from your network mirrors", &error);
            BTreeSet::new()
        });
    }
    Ok(unlisted)
}

/// The hosts that the store has personal packages from, under an upstream named after the host.
/// These packages can be used without a token, as they must be beyond an air gap.
async fn held_hosts(mirror: &Mirror) -> Result<BTreeSet<String>> {
    let mut hosts = BTreeSet::new();
    for upstream in mirror.store.folders("pins").await? {
        let name = upstream.strip_suffix(PERSONAL_SUFFIX).unwrap_or_default();
        let is_configured = (mirror.config.upstreams.iter())
            .any(|each| each.name == name && each.ecosystem == Some(ECOSYSTEM_NAME));
        let Some(host) = normal_host(name).filter(|_| !is_configured) else { continue };
        for kind in [PROVIDER, MODULE] {
            let pins = Key::pins(&upstream, kind, "");
            if hosts.len() < MAX_UNLISTED_HOSTS && !mirror.store.keys(&pins).await?.is_empty() {
                hosts.insert(host.clone());
            }
        }
    }
    Ok(hosts)
}

/// Adds to `served`, as unsigned, the stored providers that came from users' network mirrors, and
/// returns the mirrors' names. Beyond an air gap, the configuration may no longer name them.
async fn add_held_mirrors(mirror: &Mirror, served: &mut Hosts) -> Result<BTreeSet<String>> {
    let mut names = BTreeSet::new();
    for upstream in mirror.store.folders("pins").await? {
        let name = upstream.strip_suffix(PERSONAL_SUFFIX).unwrap_or_default();
        let (address, _) = name.split_once(MIRROR_SEPARATOR).unwrap_or_default();
        if normal_host(address).is_none() || names.len() == MAX_UNLISTED_HOSTS {
            continue;
        }
        for key in mirror.store.keys(&Key::pins(&upstream, PROVIDER, "")).await? {
            let Some(pin) = key.pin_name(&[PROVIDER]) else { continue };
            let (Some(host), path) = PROVIDER.split_scope(&pin.package) else { continue };
            let Ok(provider) = provider_name(Some(host), path) else { continue };
            served.hosts.insert(provider.scope().to_owned());
            served.unsigned.insert(format!("{}/{}", provider.scope(), provider.path));
            names.insert(name.to_owned());
        }
    }
    Ok(names)
}

//! The registry hosts that a context serves. The CLI needs a `host` block for each of them.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::address::{ECOSYSTEM_NAME, MODULE, PROVIDER, PUBLIC_HOSTS};
use crate::base::{ANY_HOST, Reference, Result, normal_host};
use crate::config::{Role, Upstream};
use crate::documents::{Documents, Fetch};
use crate::mirror::Mirror;
use crate::service::{Lookup, Name, Package};
use crate::store::Key;
use crate::upstream::{Access, Request};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Hosts {
    pub hosts: BTreeSet<String>,
    /// Patterns of providers that have no signature, and so need the network mirror protocol.
    #[serde(default)]
    pub unsigned: BTreeSet<String>,
    /// A parent has not said which hosts it serves, so there may be more.
    #[serde(skip)]
    pub is_partial: bool,
}

/// The hosts that the context's upstreams serve. `serves: *` stands for the public registries'
/// hosts or, for a parent, for the hosts that the parent reports.
pub async fn hosts(mirror: &Mirror, lookup: &Lookup) -> Hosts {
    let mut all = Hosts::default();
    for upstream in lookup.context.upstreams(ECOSYSTEM_NAME) {
        let parents = parents_hosts(&mirror.documents, lookup, upstream).await;
        let mut served: BTreeSet<String> =
            upstream.serves.iter().filter(|host| *host != "*").cloned().collect();
        if upstream.serves("*") {
            all.is_partial |= upstream.role == Role::Parent && parents.is_none();
            let public = || PUBLIC_HOSTS.map(str::to_owned).into();
            served.extend(parents.as_ref().map_or_else(public, |parents| parents.hosts.clone()));
        }
        // A bundle does not carry the parent's list of hosts, so if that list may be missing, the
        // hosts are also taken from the pins.
        let may_lack_list = parents.is_none() || mirror.config.offline;
        if upstream.serves("*") && upstream.has_host_in_urls() && may_lack_list {
            match pinned_hosts(mirror, upstream).await {
                Ok(hosts) => served.extend(hosts),
                Err(error) => lookup.warn_serving_stale("the hosts of what is held", &error),
            }
        }
        all.unsigned.extend(parents.iter().flat_map(|parents| parents.unsigned.iter().cloned()));
        if upstream.role == Role::NetworkMirror {
            all.unsigned.extend(served.iter().map(|host| format!("{host}/*/*")));
        }
        match imported_unsigned(mirror, lookup, upstream, &served).await {
            Ok(addresses) => all.unsigned.extend(addresses),
            Err(error) => lookup.warn_serving_stale("the imported providers", &error),
        }
        all.hosts.extend(served);
    }
    // Clients cannot ask a network mirror for a host that has a port.
    all.unsigned.retain(|pattern| !pattern.contains(':'));
    all
}

/// The hosts that a parent or a network mirror has supplied packages of.
async fn pinned_hosts(mirror: &Mirror, upstream: &Upstream) -> Result<BTreeSet<String>> {
    let mut hosts = BTreeSet::new();
    for kind in [PROVIDER, MODULE] {
        let keys = mirror.store.keys(&Key::pins(&upstream.name, kind, "")).await?;
        let names = keys.iter().filter_map(|key| key.pin_name(&[kind]));
        hosts.extend(names.filter_map(|name| normal_host(kind.split_scope(&name.package).0?)));
    }
    hosts.remove(ANY_HOST);
    Ok(hosts)
}

/// The addresses, under each of `hosts`, of the providers that were imported without a signature.
async fn imported_unsigned(
    mirror: &Mirror,
    lookup: &Lookup,
    upstream: &Arc<Upstream>,
    hosts: &BTreeSet<String>,
) -> Result<Vec<String>> {
    let mut addresses = Vec::new();
    let markers = mirror.store.keys(&Key::unsigned(&upstream.name)).await?;
    let stored_names: Vec<_> = markers.iter().filter_map(|key| key.segments()?.pop()).collect();
    for stored in stored_names {
        let (_, path) = PROVIDER.split_scope(&stored);
        for host in hosts {
            for package in Name::new(PROVIDER, Some(host), path).at(upstream) {
                if package.stored_name() == stored && is_imported(mirror, lookup, &package).await? {
                    addresses.push(format!("{}/{}", package.name.scope(), package.name.path));
                }
            }
        }
    }
    Ok(addresses)
}

/// Whether any pin of the package is still an unsigned import. The marker under `unsigned/` is not
/// enough, because the marker stays after the pin has been purged or has gained a signature.
async fn is_imported(mirror: &Mirror, lookup: &Lookup, package: &Package) -> Result<bool> {
    let pins = mirror.artifacts.pins();
    for (version, variants) in pins.variants(lookup, package).await?.iter() {
        for variant in variants {
            let pin = pins.get(lookup, package, version, variant).await?;
            if pin.is_some_and(|pin| pin.newest_offer().imported) {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// The hosts that `parent` reports. Returns `None` if it does not answer, or is not a parent.
async fn parents_hosts(
    documents: &Documents,
    lookup: &Lookup,
    parent: &Arc<Upstream>,
) -> Option<Arc<Hosts>> {
    if parent.role != Role::Parent {
        return None;
    }
    let load = |fetch: Fetch| async move {
        let link = fetch.upstream().url.child(["terraform", "hosts.json"]);
        let is_pattern = |pattern: &String| Reference::of_kind(PROVIDER, pattern).is_ok();
        let valid = move |Hosts { hosts, unsigned, .. }, _: &_| {
            let hosts = hosts.iter().take(1000).filter_map(|host| normal_host(host)).collect();
            let unsigned = unsigned.into_iter().filter(is_pattern).collect();
            Ok(Hosts { hosts, unsigned, is_partial: false })
        };
        Ok(fetch.get(Request::json(link, &Access::default())).await?.parse(valid).await?)
    };
    let whole = Package::whole(PROVIDER, parent);
    let known = documents.read(&lookup.with_short_deadline(), &whole, "hosts", load).await;
    known.inspect_err(|error| lookup.warn_serving_stale("the parent's hosts", error)).ok()?.value
}

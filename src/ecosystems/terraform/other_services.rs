//! What a host offers besides providers and modules.
//!
//! A `host` block replaces all of a host's services. So the block has to repeat the host's other
//! services, or `terraform login` and remote runs would stop working.

use std::sync::Arc;

use serde_json::Value;

use super::address::{ECOSYSTEM_NAME, PROVIDER, PUBLIC_HOSTS};
use super::services::{REGISTRY_SERVICES, WELL_KNOWN};
use crate::base::json::Object;
use crate::base::{Error, Result, authority};
use crate::config::{Role, Upstream};
use crate::documents::{Documents, Fetch};
use crate::service::{Lookup, Package};
use crate::upstream::{Access, Request};

/// The other services of `host`, with absolute URLs. Returns `None` if no upstream knows them.
pub async fn of(documents: &Documents, lookup: &Lookup, host: &str) -> Result<Option<Object>> {
    // The public registries have no other services, and asking them would delay every `exec`.
    if PUBLIC_HOSTS.contains(&host) {
        return Ok(Some(Object::new()));
    }
    let upstreams = lookup.context.upstreams(ECOSYSTEM_NAME);
    let own = upstreams.iter().find(|upstream| {
        upstream.role == Role::Registry
            && upstream.services.is_none()
            && authority(upstream.url.reveal()) == host
    });
    if let Some(upstream) = own {
        return at_registry(documents, lookup, upstream).await;
    }
    let parent = upstreams.iter().find(|one| one.role == Role::Parent && one.serves(host));
    let Some(parent) = parent else { return Ok(None) };
    let link = parent.url.child(["terraform", "hosts", host, "services.json"]);
    let load = |fetch: Fetch| async move {
        let page = fetch.get(Request::json(link, &Access::default())).await?;
        Ok(page.parse(|services: Option<Object>, _| Ok(services.map(without_registry))).await?)
    };
    let whole = Package::whole(PROVIDER, parent);
    let known = documents.read(lookup, &whole, &format!("services of {host}"), load).await?;
    Ok(known.value.and_then(Arc::unwrap_or_clone))
}

pub fn warn_of_loss(lookup: &Lookup, host: &str, why: &Error) {
    let subject = format!("the other services of {host}, such as login and remote runs");
    lookup.warn_serving_stale(subject, why);
}

/// The other services in a registry's discovery document. Offline, returns `None` unless that
/// document is in the store.
pub async fn at_registry(
    documents: &Documents,
    lookup: &Lookup,
    upstream: &Arc<Upstream>,
) -> Result<Option<Object>> {
    let Some(discovery) = WELL_KNOWN.read(documents, lookup, upstream).await?.value else {
        return Ok(None);
    };
    let absolute = |value: &mut Value| {
        if let Some(url) = value.as_str().and_then(|reference| discovery.url.join(reference).ok()) {
            *value = url.as_str().into();
        }
    };
    let mut services = without_registry(discovery.services.clone());
    for service in services.values_mut() {
        absolute(service);
        for field in ["authz", "token"] {
            service.get_mut(field).into_iter().for_each(absolute);
        }
    }
    Ok(Some(services))
}

pub fn without_registry(mut services: Object) -> Object {
    services.retain(|name, _| !REGISTRY_SERVICES.contains(&name.as_str()));
    services
}

//! Finds where an upstream keeps its providers and its modules.

use super::address::PROVIDER;
use crate::base::{Error, Link, Result};
use crate::config::Role;
use crate::documents::{Documents, Fetch, Miss};
use crate::ecosystems::common::discovery::WellKnown;
use crate::upstream::Access;

/// The services that the mirror serves, by their names in a discovery document.
pub const REGISTRY_SERVICES: [&str; 2] = ["providers.v1", "modules.v1"];

pub static WELL_KNOWN: WellKnown = WellKnown { kind: PROVIDER, files: &["terraform.json"] };

/// The base URL of the `providers` or `modules` service at the upstream that `fetch` is for.
pub async fn service(
    documents: &Documents,
    fetch: &Fetch,
    what: &str,
) -> Result<(Link, Access), Miss> {
    let (upstream, key) = (fetch.upstream(), format!("{what}.v1"));
    let base = match (upstream.role, &upstream.services) {
        (Role::Parent, _) => upstream.url.child(["terraform", what, fetch.package.name.scope()]),
        (Role::NetworkMirror, _) => return Err(Miss::absent("a network mirror has no modules")),
        (Role::Registry, Some(services)) => {
            let unnamed = || Miss::absent(format!("its `services` have no `{key}`"));
            services.get(key.as_str()).cloned().ok_or_else(unnamed)?
        }
        (Role::Registry, None) => discover(documents, fetch, &key).await?,
    };
    Ok((base.clone(), Access { service: Some(base), ..Access::default() }))
}

async fn discover(documents: &Documents, fetch: &Fetch, key: &str) -> Result<Link, Miss> {
    let discovery = WELL_KNOWN.of(documents, fetch).await?;
    match discovery.services.get(key) {
        Some(serde_json::Value::String(url)) => Ok(discovery.resolve(key, url)?),
        None | Some(serde_json::Value::Null) => {
            Err(Miss::absent(format!("its discovery document has no `{key}`")))
        }
        Some(_) => {
            Err(Error::upstream(format!("the discovery document's `{key}` is not a URL")).into())
        }
    }
}

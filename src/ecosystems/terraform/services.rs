//! Finds an upstream's provider and module services, and sends requests to them.

use super::address::PROVIDER;
use crate::base::{Error, Link, Result};
use crate::config::Role;
use crate::documents::{Documents, Fetch, Miss, Page};
use crate::ecosystems::common::discovery::{WellKnown, first_found};
use crate::upstream::{Access, Request};

/// The services that the mirror serves, by their names in a discovery document.
pub const REGISTRY_SERVICES: [&str; 2] = ["providers.v1", "modules.v1"];

pub static WELL_KNOWN: WellKnown = WellKnown { kind: PROVIDER, files: &["terraform.json"] };

/// A response from an upstream's `providers` or `modules` service.
pub struct Found {
    pub page: Page,
    /// The index of the path that upstream answered.
    pub position: usize,
    /// How to authenticate to the service, and to the downloads that it names.
    pub access: Access,
}

/// Requests each of `paths` under the `providers` or `modules` service, as [`first_found`] does. If
/// all are 404s, discovery has to confirm that the registry is working.
pub async fn get(
    documents: &Documents,
    fetch: &Fetch,
    service: &str,
    paths: &[String],
    is_conditional: bool,
) -> Result<Found, Miss> {
    let base = base_url(documents, fetch, service).await?;
    let access = Access { service: Some(base.clone()), ..Access::default() };
    let request = |path: &String| Request::json(base.child(path.split('/')), &access);
    match first_found(fetch, paths, request, is_conditional).await {
        Ok((page, position)) => Ok(Found { page, position, access }),
        Err(miss) => Err(WELL_KNOWN.confirm_absence(documents, fetch, miss).await),
    }
}

async fn base_url(documents: &Documents, fetch: &Fetch, service: &str) -> Result<Link, Miss> {
    let upstream = fetch.upstream();
    let key = format!("{service}.v1");
    match (upstream.role, &upstream.services) {
        (Role::Parent, _) => {
            Ok(upstream.url.child(["terraform", service, fetch.package.name.scope()]))
        }
        (Role::NetworkMirror, _) => Err(Miss::absent("a network mirror has no modules")),
        (Role::Registry, Some(services)) => {
            let unnamed = || Miss::absent(format!("its `services` have no `{key}`"));
            services.get(key.as_str()).cloned().ok_or_else(unnamed)
        }
        (Role::Registry, None) => discover(documents, fetch, &key).await,
    }
}

async fn discover(documents: &Documents, fetch: &Fetch, key: &str) -> Result<Link, Miss> {
    let discovery = WELL_KNOWN.of(documents, fetch).await?;
    let url = discovery.services.get(key).filter(|url| !url.is_null());
    let url = url.ok_or_else(|| Miss::absent(format!("its discovery document has no `{key}`")))?;
    let invalid = || Error::upstream(format!("the discovery document's `{key}` is not a URL"));
    Ok(discovery.resolve(key, url.as_str().ok_or_else(invalid)?)?)
}

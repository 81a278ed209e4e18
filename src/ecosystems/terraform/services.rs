//! Finds where an upstream keeps its providers and its modules.

use super::address::PROVIDER;
use crate::base::error::{Error, Result};
use crate::base::secret::Link;
use crate::config::Role;
use crate::documents::{Documents, Fetch, Miss};
use crate::ecosystems::common::discovery::WellKnown;
use crate::upstream::Access;

pub static WELL_KNOWN: WellKnown = WellKnown { kind: PROVIDER, files: &["terraform.json"] };

/// The base URL of `providers` or `modules` for the package that is being fetched.
pub async fn service(
    documents: &Documents,
    fetch: &Fetch,
    what: &str,
) -> Result<(Link, Access), Miss> {
    let upstream = fetch.upstream();
    let base = match upstream.role {
        Role::Parent => upstream.url.child(["terraform", what, fetch.package.name.scope()]),
        Role::NetworkMirror => return Err(Miss::absent("a network mirror has no modules")),
        Role::Registry => {
            let (discovery, key) = (WELL_KNOWN.of(documents, fetch).await?, format!("{what}.v1"));
            match discovery.services.get(&key) {
                Some(serde_json::Value::String(url)) => discovery.resolve(&key, url)?,
                None | Some(serde_json::Value::Null) => {
                    return Err(Miss::absent(format!("its discovery document has no `{key}`")));
                }
                Some(_) => {
                    return Err(Error::upstream(format!(
                        "the discovery document's `{key}` is not a URL"
                    ))
                    .into());
                }
            }
        }
    };
    Ok((base.clone(), Access { service: Some(base), ..Access::default() }))
}

//! A plugin's dependencies, each of which may name the host that it is on.

use serde_json::Value;

use super::id::{ECOSYSTEM_NAME, PLUGIN, name};
use crate::base::error::{Code, Error, Result};
use crate::base::json::{self, Object};
use crate::base::reference::{Reference, normal_host};
use crate::base::secret::authority;
use crate::ecosystems::common::Call;
use crate::lookup::Lookup;
use crate::mirror::Mirror;
use crate::registry::Release;

const DEFAULT_HOSTS: [&str; 2] = ["registry.bluelink.dev", "registry.celerityframework.io"];
const MOST_DEPENDENCIES: usize = 256;

fn host_and_path(id: &str) -> Option<(&str, &str)> {
    id.split_once('/').filter(|(_, path)| path.matches('/').count() == 1)
}

/// Whether asking the mirror for `path` gives the very plugin that `host` has under that name.
async fn leads_to(mirror: &Mirror, lookup: &Lookup, host: &str, path: &str) -> bool {
    let is_host = |upstream: &crate::config::Upstream| {
        normal_host(&authority(upstream.url.reveal())) == normal_host(host)
    };
    let is_upstream =
        lookup.context.upstreams(ECOSYSTEM_NAME).iter().any(|upstream| is_host(upstream));
    let Some(name) = name(path).ok().filter(|_| is_upstream) else { return false };
    match mirror.registry.owner(lookup, &name).await {
        Ok(owner) => is_host(&owner.package.upstream),
        Err(error) if error.code == Code::NotFound => false,
        // The dependency is pointed at the mirror even though the lookup failed. Otherwise the
        // client would fetch it directly, bypassing the mirror's policy.
        Err(error) => {
            if !error.code.is_policy() && !error.code.is_absence() {
                lookup.go_without(&name, &error);
            }
            true
        }
    }
}

/// The same dependencies, with the mirror as the host of those that it can serve.
pub async fn through_the_mirror(call: &Call<'_>, dependencies: &Object) -> Object {
    // A plugin ID cannot hold a URL path. So if the mirror's URL has one, the ID is written without
    // a host, and the client uses the host of the plugin that depends on it.
    let prefix = match call.urls.host_and_path() {
        (host, "") => format!("{host}/"),
        _ => String::new(),
    };
    let mut rewritten = Object::new();
    for (number, (id, constraint)) in dependencies.iter().enumerate() {
        let ours = match host_and_path(id).filter(|_| number < MOST_DEPENDENCIES) {
            Some((host, path)) if leads_to(call.mirror, &call.lookup, host, path).await => {
                Some(format!("{prefix}{path}"))
            }
            _ => None,
        };
        rewritten.insert(
            ours.filter(|ours| !dependencies.contains_key(ours)).unwrap_or_else(|| id.clone()),
            constraint.clone(),
        );
    }
    rewritten
}

/// The dependencies that a client will ask the mirror for.
pub async fn of(
    mirror: &Mirror,
    lookup: &Lookup,
    release: &Release,
    variants: &[String],
) -> Result<Vec<Reference>> {
    let mut references = Vec::new();
    for variant in variants {
        let offer = mirror.artifacts.describe(lookup, &release.artifact(variant)).await?.offer;
        let listed = offer.details.object().shift_remove("dependencies");
        let Some(Value::Object(listed)) = listed else { continue };
        for id in listed.keys().take(MOST_DEPENDENCIES) {
            let path = match host_and_path(id) {
                Some((host, path))
                    if DEFAULT_HOSTS.contains(&host)
                        || leads_to(mirror, lookup, host, path).await =>
                {
                    path
                }
                Some(_) => {
                    return Err(Error::not_found(format!(
                        "it depends on {id}, which no upstream of this context owns"
                    )));
                }
                None => id,
            };
            let constraint = json::string(&listed, id).unwrap_or("*");
            references.push(
                Reference::of_kind(PLUGIN, &format!("{path}@{constraint}"))
                    .map_err(Error::upstream)?,
            );
        }
    }
    Ok(references)
}

//! Rewrites and resolves a plugin's dependencies. A dependency's ID may name a registry host, which
//! the client would contact directly unless the mirror substitutes its own host.

use serde_json::Value;

use super::id::{ECOSYSTEM_NAME, PLUGIN, name};
use crate::base::json::{self, Object};
use crate::base::{Code, Error, Reference, Result, authority, normal_host};
use crate::ecosystems::common::Call;
use crate::mirror::Mirror;
use crate::registry::Release;
use crate::service::Lookup;

/// The public registries. The first is the CLI's default.
const DEFAULT_HOSTS: [&str; 2] = ["registry.bluelink.dev", "registry.celerityframework.io"];
const MAX_DEPENDENCIES: usize = 256;

/// A parsed `[HOST/]NAMESPACE/NAME[@VERSION]`. `version` includes the `@`, or is empty.
struct PluginId<'a> {
    host: Option<&'a str>,
    path: &'a str,
    version: &'a str,
}

impl PluginId<'_> {
    fn parse(text: &str) -> PluginId<'_> {
        let (name, version) = text.split_at(text.rfind('@').unwrap_or(text.len()));
        match name.split_once('/').filter(|(_, path)| path.matches('/').count() == 1) {
            Some((host, path)) => PluginId { host: Some(host), path, version },
            None => PluginId { host: None, path: name, version },
        }
    }

    /// Whether the client should get this plugin from the mirror. It should unless the ID names a
    /// third-party host that is not the plugin's owner in this context.
    async fn is_mirrored(&self, mirror: &Mirror, lookup: &Lookup) -> bool {
        let public = mirror.config.public_url.iter().map(authority);
        let own = Vec::from_iter(public.chain(lookup.context.hosts.iter().cloned()));
        let Some(host) = self.host else { return true };
        let is_known = |host: String| own.contains(&host) || DEFAULT_HOSTS.contains(&&*host);
        normal_host(host).is_some_and(is_known)
            || is_owned_by_host(mirror, lookup, host, self.path).await
    }
}

/// Adds a dependency under `id`. If that key is taken, `ID@CONSTRAINT` is used, as the CLI allows.
fn add(dependencies: &mut Object, id: String, constraint: Value) {
    let text = constraint.as_str().filter(|text| !text.is_empty() && !id.contains('@'));
    match text.filter(|_| dependencies.contains_key(&id)) {
        Some(text) => dependencies.insert(format!("{id}@{text}"), constraint.clone()),
        None => dependencies.insert(id, constraint),
    };
}

/// Removes the host that a parent mirror has written into the dependencies. The pin stores them,
/// and may outlive the parent's address or be carried across an air gap.
pub fn strip_parent_host(response: &mut Object, parent_hosts: &[String]) {
    let Some(Value::Object(listed)) = response.get_mut("dependencies") else { return };
    for (text, constraint) in std::mem::take(listed) {
        let PluginId { host, path, version } = PluginId::parse(&text);
        let is_parent_host = parent_hosts.iter().any(|own| host == Some(own));
        add(listed, if is_parent_host { format!("{path}{version}") } else { text }, constraint);
    }
}

/// Whether this context resolves the plugin `path` to the upstream at `host`.
async fn is_owned_by_host(mirror: &Mirror, lookup: &Lookup, host: &str, path: &str) -> bool {
    let Some(host) = normal_host(host) else { return false };
    let is_host = |upstream: &crate::config::Upstream| {
        // Beyond an air gap, an upstream may have another URL under its old name.
        let own = [authority(upstream.url.reveal()), upstream.name.clone()];
        own.iter().any(|own| normal_host(own).as_ref() == Some(&host))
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
                lookup.warn_serving_stale(&name, &error);
            }
            true
        }
    }
}

/// Returns `dependencies` with the mirror as the host of each plugin that the mirror can serve.
pub async fn point_at_mirror(call: &Call<'_>, dependencies: &Object) -> Object {
    // A plugin ID cannot hold a URL path. So if the mirror's URL has one, the ID is written without
    // a host, and the client uses the host of the plugin that depends on it.
    let prefix = match call.urls.host_and_path() {
        (host, "") => format!("{host}/"),
        _ => String::new(),
    };
    let mut rewritten = Object::new();
    for (position, (text, constraint)) in dependencies.iter().enumerate() {
        let id = PluginId::parse(text);
        // An ID with no host or the CLI's default host needs no change: the CLI asks the mirror.
        let should_rewrite = id.host.is_some_and(|host| host != DEFAULT_HOSTS[0])
            && position < MAX_DEPENDENCIES
            && id.is_mirrored(call.mirror, &call.lookup).await;
        let at_mirror = should_rewrite.then(|| format!("{prefix}{}{}", id.path, id.version));
        add(&mut rewritten, at_mirror.unwrap_or_else(|| text.clone()), constraint.clone());
    }
    rewritten
}

/// The plugins that a release depends on. Fails if the mirror cannot supply one of them.
pub async fn references(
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
        for text in listed.keys().take(MAX_DEPENDENCIES) {
            let id @ PluginId { path, .. } = PluginId::parse(text);
            if !id.is_mirrored(mirror, lookup).await {
                let why = format!("it depends on {text}, which no upstream of this context owns");
                return Err(Error::not_found(why));
            }
            // A version in the ID takes precedence over the constraint that the ID maps to.
            let constraint = id.version.strip_prefix('@').or(json::string(&listed, text));
            let constraint = constraint.filter(|text| !text.is_empty()).unwrap_or("*");
            let reference = Reference::of_kind(PLUGIN, &format!("{path}@{constraint}"));
            references.push(reference.map_err(Error::upstream)?);
        }
    }
    Ok(references)
}

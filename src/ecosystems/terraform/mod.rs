//! Terraform and OpenTofu: providers by both of their protocols, and modules.

pub mod folder;
mod hosts;
pub mod location;
mod modules;
mod network_mirror;
pub mod project;
mod providers;
mod registry;

use serde_json::json;

pub use hosts::{PUBLIC_HOSTS, hosts, other_services};
pub use modules::{PACKAGES as MODULE_PACKAGES, subdir};
pub use providers::PACKAGES as PROVIDER_PACKAGES;

use super::discovery::WellKnown;
use super::{Call, Reply, names, no_route, platforms, signed};
use crate::base::error::{Error, Result};
use crate::base::reference::{ANY_HOST, Kind, normal_host};
use crate::base::secret::Link;
use crate::config::Role;
use crate::documents::{Documents, Fetch, Miss};
use crate::package::Name;
use crate::upstream::Access;

static WELL_KNOWN: WellKnown = WellKnown { kind: Kind::Provider, files: &["terraform.json"] };

pub(super) fn is_archive(path: &[&str]) -> bool {
    matches!(path, ["files" | "module-files", .., filename] if !signed::is_proof(filename))
}

pub(super) async fn answer(call: &Call<'_>, path: &[&str]) -> Result<Reply> {
    let provider =
        |host, namespace, kind| providers::name(Some(host), &format!("{namespace}/{kind}"));
    let module = |host, namespace, name, system| {
        modules::name(Some(host), &format!("{namespace}/{name}/{system}"))
    };
    match *path {
        [".well-known", _] => Reply::json(&json!({
            "providers.v1": call.urls.api(&["terraform", "providers", ANY_HOST, ""]),
            "modules.v1": call.urls.api(&["terraform", "modules", ANY_HOST, ""]),
        })),
        // After a 404 the CLI asks this old namespace whether the provider has moved.
        [_, "providers", _, "-", kind, "versions"] => {
            Err(Error::not_found(format!("the provider `{kind}` has no legacy address")))
        }
        [_, "hosts.json"] => Reply::json(&hosts(call.mirror, &call.lookup).await),
        [_, "mirror", host, namespace, kind, "index.json"] => {
            network_mirror::index(call, &provider(host, namespace, kind)?).await
        }
        [_, "mirror", host, namespace, kind, file] if file.ends_with(".json") => {
            let version = names::version(file.strip_suffix(".json").unwrap_or(file))?;
            network_mirror::archives(call, &provider(host, namespace, kind)?, &version).await
        }
        [_, "providers", host, namespace, kind, "versions"] => {
            registry::versions(call, &provider(host, namespace, kind)?).await
        }
        [_, "providers", host, namespace, kind, version, "download", os, arch] => {
            let (name, variant) = (provider(host, namespace, kind)?, platforms::variant(os, arch)?);
            let release = call
                .mirror
                .registry
                .release(&call.lookup, &name, &names::version(version)?)
                .await?;
            registry::package(call, &release.artifact(&variant)).await
        }
        [_, "files", host, namespace, kind, version, platform, filename] => {
            let (name, variant) =
                (provider(host, namespace, kind)?, platforms::parse_platform(platform)?);
            let release = call
                .mirror
                .registry
                .release(&call.lookup, &name, &names::version(version)?)
                .await?;
            signed::serve(call, &release.artifact(&variant), filename).await
        }
        [_, "modules", host, namespace, name, system, "versions"] => {
            modules::versions(call, &module(host, namespace, name, system)?).await
        }
        [_, "modules", host, namespace, name, system, version, "download"] => {
            let release = call
                .mirror
                .registry
                .release(
                    &call.lookup,
                    &module(host, namespace, name, system)?,
                    &names::version(version)?,
                )
                .await?;
            modules::location(call, &release.artifact("")).await
        }
        [_, "module-files", host, namespace, name, system, version, filename] => {
            let release = call
                .mirror
                .registry
                .release(
                    &call.lookup,
                    &module(host, namespace, name, system)?,
                    &names::version(version)?,
                )
                .await?;
            call.mirror
                .artifacts
                .open(&call.lookup, &release.artifact(""), Some(filename))
                .await
                .map(Reply::archive)
        }
        _ => Err(no_route(
            path,
            "the base URLs are /terraform/mirror/, /terraform/providers/HOST/ and /terraform/modules/HOST/, each with its final slash",
        )),
    }
}

/// An address without a host means Terraform's own registry.
fn address(kind: Kind, host: Option<&str>, path: &str) -> Result<Name> {
    let host = match host.unwrap_or(PUBLIC_HOSTS[0]) {
        ANY_HOST => ANY_HOST.to_owned(),
        host => normal_host(host)
            .ok_or_else(|| Error::malformed(format!("`{host}` is not a valid host name")))?,
    };
    path.split('/').try_for_each(|part| names::check("part of an address", part, "-_"))?;
    Ok(Name::new(kind, Some(&host), path))
}

/// The base URL of `providers` or `modules` for the package that is being fetched.
async fn service(documents: &Documents, fetch: &Fetch, what: &str) -> Result<(Link, Access), Miss> {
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

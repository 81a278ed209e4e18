//! Terraform's routes.

use http::Method;
use serde_json::{Value, json};

use super::address::{ECOSYSTEM_NAME, module_name, provider_name};
use super::hosts::hosts;
use super::{any_host, legacy, modules, network_mirror, other_services, registry};
use crate::base::{ANY_HOST, Result};
use crate::ecosystems::common::{Call, Reply, Route, names, no_route, platforms, signed};

/// The prefix of the tokens that Terragrunt's provider cache gives the tool for each registry.
pub const CACHE_KEY: &str = "x-api-key:";

pub fn route(_: &Method, path: &[&str]) -> Option<Route> {
    let route = match path {
        [".well-known", "terraform.json"] => Route::DISCOVERY,
        ["terraform", "files" | "module-files", .., filename]
            if !signed::is_evidence_file(filename) =>
        {
            Route::FILE
        }
        ["terraform", ..] => Route::DOCUMENT,
        _ => return None,
    };
    Some(Route { takes_path_token: true, ..route })
}

/// Records the token that Terraform or OpenTofu sends with a request for `host`'s packages. Only a
/// command's own context uses that token. A key from Terragrunt's provider cache is ignored.
fn record_users_token(call: &Call<'_>, host: &str) {
    let sent = call.headers.get(http::header::AUTHORIZATION);
    let token = sent.and_then(|sent| sent.to_str().ok()?.strip_prefix("Bearer "));
    let is_from_tool = call.headers.contains_key("x-terraform-version");
    if let Some(token) = token.filter(|token| is_from_tool && !token.starts_with(CACHE_KEY)) {
        let upstreams = call.lookup.context.upstreams(ECOSYSTEM_NAME);
        upstreams.iter().for_each(|upstream| upstream.users.record_sent_token(host, token));
    }
}

pub async fn answer(call: &Call<'_>, path: &[&str]) -> Result<Reply> {
    let Call { mirror, lookup, .. } = call;
    let provider =
        |host, namespace, kind| provider_name(Some(host), &format!("{namespace}/{kind}"));
    let module = |host, namespace, name, system| {
        module_name(Some(host), &format!("{namespace}/{name}/{system}"))
    };
    if let [_, "providers" | "modules", host, ..] = *path {
        record_users_token(call, host);
    }
    match *path {
        [".well-known", _] => Reply::json(&json!({
            "providers.v1": call.urls.api(&["terraform", "providers", ANY_HOST, ""]),
            "modules.v1": call.urls.api(&["terraform", "modules", ANY_HOST, ""]),
        })),
        [_, "providers", host, "-", kind, "versions"] => legacy::successor(call, host, kind).await,
        [_, "hosts.json"] => Reply::json(&hosts(mirror, lookup).await),
        [_, "hosts", host, "services.json"] => {
            // A child passes this request on to its parent, so a host that is not served stops
            // here.
            if !hosts(mirror, lookup).await.hosts.contains(host) {
                return Reply::json(&Value::Null);
            }
            Reply::json(&other_services::of(&mirror.documents, lookup, host).await?)
        }
        [_, "mirror", host, namespace, kind, "index.json"] => {
            network_mirror::index(call, &provider(host, namespace, kind)?).await
        }
        [_, "mirror", host, namespace, kind, file] if file.ends_with(".json") => {
            let version = names::version(file.strip_suffix(".json").unwrap_or(file))?;
            network_mirror::archives(call, &provider(host, namespace, kind)?, &version).await
        }
        [_, "providers", host, namespace, kind, "versions"] => {
            let name = Box::pin(any_host::resolve(call, provider(host, namespace, kind)?)).await;
            registry::versions(call, &name).await
        }
        [_, "providers", host, namespace, kind, version, "download", os, arch] => {
            let name = Box::pin(any_host::resolve(call, provider(host, namespace, kind)?)).await;
            let variant = platforms::variant(os, arch)?;
            let file = call.artifact(&name, &names::version(version)?, &variant).await?;
            registry::package(call, &file).await
        }
        [_, "files", host, namespace, kind, version, platform, filename] => {
            let name = provider(host, namespace, kind)?;
            let variant = platforms::parse_platform(platform)?;
            let file = call.artifact(&name, &names::version(version)?, &variant).await?;
            signed::serve(call, &file, filename).await
        }
        [_, "modules", host, namespace, name, system, "versions"] => {
            modules::versions(call, &module(host, namespace, name, system)?).await
        }
        [_, "modules", host, namespace, name, system, version, "download"] => {
            let name = module(host, namespace, name, system)?;
            let version = names::loose_version(version)?;
            let file = Box::pin(any_host::module_file(call, &name, &version)).await?;
            modules::location(call, &file).await
        }
        [_, "module-files", host, namespace, name, system, version, filename] => {
            let name = module(host, namespace, name, system)?;
            let file = call.artifact(&name, &names::loose_version(version)?, "").await?;
            mirror.artifacts.open(lookup, &file, Some(filename)).await.map(Reply::archive)
        }
        _ => Err(no_route(
            path,
            "the base URLs are /terraform/mirror/, /terraform/providers/HOST/ and /terraform/modules/HOST/, each with its final slash",
        )),
    }
}

//! Celerity and Bluelink plugins. Their documentation and their CLI speak different dialects:
//! both are read from upstream, and each is served under its own endpoint.

mod upstream;

use http::HeaderName;
use serde_json::{Value, json};

use super::discovery::WithVersions;
use super::signed::{self, Links};
use super::{Call, Document, Packages, Reply, names, no_route, platforms};
use crate::artifacts::Artifact;
use crate::base::blocking;
use crate::base::error::{Code, Error, Result};
use crate::base::json::{self, Object};
use crate::base::reference::{Ecosystem, Kind, Reference, normal_host};
use crate::base::secret::authority;
use crate::lookup::Lookup;
use crate::mirror::Mirror;
use crate::package::Name;
use crate::registry::Release;
use crate::verify::{SigningKey, openpgp};
use upstream::{PLATFORMS, PROTOCOL};

/// Where clients of the documented dialect put their token for the mirror.
pub const API_KEY_HEADER: HeaderName = HeaderName::from_static("x-api-key");

const DEFAULT_HOSTS: [&str; 2] = ["registry.bluelink.dev", "registry.celerityframework.io"];
const MOST_DEPENDENCIES: usize = 256;

pub static PACKAGES: Packages = Packages {
    protocol: &PROTOCOL,
    name: |_, path| name(path),
    has_platforms: true,
    is_yanked: |_| false,
    companions: |mirror, lookup, release, variants| {
        Box::pin(dependencies(mirror, lookup, release, variants))
    },
};

#[derive(Clone, Copy, PartialEq)]
enum Dialect {
    Documented,
    Cli,
}

fn name(path: &str) -> Result<Name> {
    path.split('/').try_for_each(|part| names::check("part of a plugin ID", part, "-_."))?;
    Ok(Name::new(PROTOCOL.kind, None, path))
}

pub fn is_archive(path: &[&str]) -> bool {
    matches!(path, ["files", .., filename] if !signed::is_proof(filename))
}

pub async fn answer(call: &Call<'_>, path: &[&str]) -> Result<Reply> {
    let plugin = |namespace, plugin| name(&format!("{namespace}/{plugin}"));
    match *path {
        [".well-known", "celerity-services.json"] => {
            discovery(call, &call.urls.api(&["celerity", "v1", "plugins"]))
        }
        // The CLI glues the endpoint to the origin, so it must be a path.
        [".well-known", _] => {
            discovery(call, &format!("{}/bluelink/v1/plugins", call.urls.host_and_path().1))
        }
        [_, "v1", "plugins", namespace, id, "versions"] => {
            let list = call.mirror.registry.releases(&call.lookup, &plugin(namespace, id)?).await?;
            let entries = move || {
                WithVersions(
                    list.extra.object(),
                    list.releases
                        .iter()
                        .map(|version| platforms::entry(&list, version, PLATFORMS))
                        .collect(),
                )
            };
            Reply::render(move || Document::json(&entries())).await
        }
        [prefix, "v1", "plugins", namespace, id, version, "package", os, arch] => {
            let (name, variant) = (plugin(namespace, id)?, platforms::variant(os, arch)?);
            let release = call
                .mirror
                .registry
                .release(&call.lookup, &name, &names::version(version)?)
                .await?;
            package(
                call,
                &release.artifact(&variant),
                if prefix == "bluelink" { Dialect::Cli } else { Dialect::Documented },
            )
            .await
        }
        ["celerity", "files", namespace, id, version, platform, filename] => {
            let (name, variant) = (plugin(namespace, id)?, platforms::parse_platform(platform)?);
            let release = call
                .mirror
                .registry
                .release(&call.lookup, &name, &names::version(version)?)
                .await?;
            signed::serve(call, &release.artifact(&variant), filename).await
        }
        _ => Err(no_route(
            path,
            "the endpoints are in /.well-known/bluelink-services.json and celerity-services.json",
        )),
    }
}

fn discovery(call: &Call<'_>, endpoint: &str) -> Result<Reply> {
    let service =
        json!({"endpoint": endpoint, "downloadAcceptContentType": "application/octet-stream"});
    let mut services = json!({"provider.v1": service, "transformer.v1": service});
    if call.mirror.config.auth.is_some() {
        services["auth.v1"] = json!({"apiKeyHeader": "X-Api-Key", "downloadAuth": "bearer"});
    }
    Reply::json(&services)
}

async fn package(call: &Call<'_>, file: &Artifact, dialect: Dialect) -> Result<Reply> {
    let described = call.mirror.artifacts.describe(&call.lookup, file).await?;
    let (offer, name) = (&described.offer, &file.package.name);
    let (namespace, id) = name.spelling.split_once('/').unwrap_or_default();
    let links = Links::new(
        call,
        &["celerity", "files", namespace, id, &file.version, &file.variant],
        &offer.filename,
    );
    let keys = offer.evidence.as_ref().map(|evidence| evidence.keys.clone()).unwrap_or_default();
    let (os, arch) = platforms::os_and_arch(&file.variant);
    let mut answer = offer.details.object();
    let ours = [
        ("os", os.into()),
        ("arch", arch.into()),
        ("filename", offer.filename.as_str().into()),
        ("downloadUrl", links.archive.into()),
        ("shasumsUrl", links.checksums.into()),
        ("shasum", json!(described.sha256())),
        ("signingKeys", blocking(move || Ok(signing_keys(&keys, dialect))).await?),
    ];
    answer.extend(ours.map(|(field, value)| (field.to_owned(), value)));
    if !offer.signers().is_empty() {
        let url = if dialect == Dialect::Cli { links.armored_signature } else { links.signature };
        answer.insert("shasumsSignatureUrl".to_owned(), url.into());
    }
    if let Some(Value::Object(dependencies)) = answer.get_mut("dependencies") {
        *dependencies = through_the_mirror(call, dependencies).await;
    }
    Reply::json(&answer)
}

/// The CLI fails on anything in its map but a valid key, so no answer can suit both dialects.
fn signing_keys(keys: &[SigningKey], dialect: Dialect) -> Value {
    let valid = keys.iter().filter_map(|key| Some((openpgp::key_id(&key.armor)?, key)));
    match dialect {
        Dialect::Cli => {
            let mut by_id = Object::new();
            for (number, (id, key)) in valid.enumerate() {
                // One key can be listed twice, before and after its expiry was extended.
                let label = if by_id.contains_key(&id) { format!("{id}-{number}") } else { id };
                by_id.insert(label, key.armor.as_str().into());
            }
            Value::Object(by_id)
        }
        Dialect::Documented => {
            let entry = |(id, key): (String, &SigningKey)| {
                let mut entry = key.fields.object();
                entry.entry("keyId").or_insert(id.into());
                entry.insert("publicKey".to_owned(), key.armor.as_str().into());
                entry
            };
            json!({ "gpg": valid.map(entry).collect::<Vec<_>>() })
        }
    }
}

fn host_and_path(id: &str) -> Option<(&str, &str)> {
    id.split_once('/').filter(|(_, path)| path.matches('/').count() == 1)
}

/// Whether asking the mirror for `path` gives the very plugin that `host` has under that name.
async fn leads_to(mirror: &Mirror, lookup: &Lookup, host: &str, path: &str) -> bool {
    let is_host = |upstream: &crate::config::Upstream| {
        normal_host(&authority(upstream.url.reveal())) == normal_host(host)
    };
    let is_upstream =
        lookup.context.upstreams(Ecosystem::Celerity).iter().any(|upstream| is_host(upstream));
    let Some(name) = name(path).ok().filter(|_| is_upstream) else { return false };
    match mirror.registry.owner(lookup, &name).await {
        Ok(owner) => is_host(&owner.package.upstream),
        Err(error) if error.code == Code::NotFound => false,
        // Left as it is, the dependency would get round the mirror and its policy.
        Err(error) => {
            if !error.code.is_policy() && !error.code.is_absence() {
                lookup.go_without(&name, &error);
            }
            true
        }
    }
}

async fn through_the_mirror(call: &Call<'_>, dependencies: &Object) -> Object {
    // An ID cannot hold a path. Without a host it inherits the one that its dependant came from.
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
async fn dependencies(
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
                Reference::of_kind(Kind::Celerity, &format!("{path}@{constraint}"))
                    .map_err(Error::upstream)?,
            );
        }
    }
    Ok(references)
}

//! The routes of both dialects: the one that Celerity documents, and the one that its CLI speaks.

use http::Method;
use serde_json::{Value, json};

use super::dependencies::through_the_mirror;
use super::id::name;
use super::upstream::PLATFORMS;
use crate::artifacts::Artifact;
use crate::base::blocking;
use crate::base::error::Result;
use crate::base::json::Object;
use crate::ecosystems::common::discovery::WithVersions;
use crate::ecosystems::common::signed::{self, Links};
use crate::ecosystems::common::{Call, Document, Reply, Route, names, no_route, platforms};
use crate::telemetry::Outcome;
use crate::verify::{SigningKey, openpgp};

#[derive(Clone, Copy, PartialEq)]
enum Dialect {
    Documented,
    Cli,
}

pub fn route(_: &Method, path: &[&str]) -> Option<Route> {
    match path {
        [".well-known", "celerity-services.json" | "bluelink-services.json"] => {
            Some(Route::DISCOVERY)
        }
        ["celerity" | "bluelink", "files", .., filename] if !signed::is_proof(filename) => {
            Some(Route::FILE)
        }
        ["celerity" | "bluelink", ..] => Some(Route::DOCUMENT),
        _ => None,
    }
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
            let mut list =
                call.mirror.registry.releases(&call.lookup, &plugin(namespace, id)?).await?;
            // The CLI takes the first, and in an outage only a held one can be installed.
            if call.lookup.trace.outcome() == Outcome::Stale {
                let mut releases = std::mem::take(&mut list.releases);
                releases.sort_by_key(|release| list.held(release).is_empty());
                list.releases = releases;
            }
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
                .release_with(&call.lookup, &name, &names::version(version)?, &variant)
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
                .release_with(&call.lookup, &name, &names::version(version)?, &variant)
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

/// The `signingKeys` field in the shape that `dialect` expects. The CLI fails on any value in that
/// map which is not a valid key, so no single shape can suit both dialects.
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

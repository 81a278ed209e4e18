//! The routes of both dialects: the one that Celerity documents, and the one that its CLI speaks.

use http::Method;
use serde_json::{Value, json};

use super::dependencies::point_at_mirror;
use super::id::name;
use super::upstream::PLATFORMS;
use crate::artifacts::Artifact;
use crate::base::json::Object;
use crate::base::{Result, blocking};
use crate::ecosystems::common::discovery::WithVersions;
use crate::ecosystems::common::signed::{self, ReleaseUrls};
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
        ["celerity" | "bluelink", "files", .., filename] if !signed::is_evidence_file(filename) => {
            Some(Route::FILE)
        }
        ["celerity" | "bluelink", ..] => Some(Route::DOCUMENT),
        _ => None,
    }
}

pub async fn answer(call: &Call<'_>, path: &[&str]) -> Result<Reply> {
    let Call { mirror, lookup, .. } = call;
    let plugin = |namespace, plugin| name(&format!("{namespace}/{plugin}"));
    match *path {
        [".well-known", "celerity-services.json"] => {
            discovery(call, &call.urls.api(&["celerity", "v1", "plugins"]))
        }
        // The CLI appends the endpoint to the origin, so the endpoint must be a bare path.
        [".well-known", _] => {
            discovery(call, &format!("{}/bluelink/v1/plugins", call.urls.host_and_path().1))
        }
        [_, "v1", "plugins", namespace, id, "versions"] => {
            let mut list = mirror.registry.releases(lookup, &plugin(namespace, id)?).await?;
            // The CLI installs the first version listed, so in an outage the held ones go first.
            if lookup.trace.outcome() == Outcome::Stale {
                let mut releases = std::mem::take(&mut list.releases);
                releases.sort_by_key(|release| list.held(release).is_empty());
                list.releases = releases;
            }
            let render = move || {
                let entry = |release| platforms::entry(&list, release, PLATFORMS);
                let entries = list.releases.iter().map(entry).collect();
                Document::json(&WithVersions(list.extra.object(), entries))
            };
            Reply::render(render).await
        }
        [prefix, "v1", "plugins", namespace, id, version, "package", os, arch] => {
            let name = plugin(namespace, id)?;
            let variant = platforms::variant(os, arch)?;
            let file = call.artifact(&name, &names::version(version)?, &variant).await?;
            let dialect = if prefix == "bluelink" { Dialect::Cli } else { Dialect::Documented };
            package(call, &file, dialect).await
        }
        ["celerity", "files", namespace, id, version, platform, filename] => {
            let name = plugin(namespace, id)?;
            let variant = platforms::parse_platform(platform)?;
            let file = call.artifact(&name, &names::version(version)?, &variant).await?;
            signed::serve(call, &file, filename).await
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

/// Serves the description of one platform's archive, with every URL pointing at the mirror.
async fn package(call: &Call<'_>, file: &Artifact, dialect: Dialect) -> Result<Reply> {
    let described = call.describe(file).await?;
    let offer = &described.offer;
    let (namespace, id) = file.package.name.spelling.split_once('/').unwrap_or_default();
    let folder = ["celerity", "files", namespace, id, &file.version, &file.variant];
    let urls = ReleaseUrls::new(call, &folder, &offer.filename);
    let keys = offer.evidence.as_ref().map(|evidence| evidence.keys.clone()).unwrap_or_default();
    let (os, arch) = platforms::os_and_arch(&file.variant);
    let mut answer = offer.details.object();
    let mirror_fields = [
        ("os", os.into()),
        ("arch", arch.into()),
        ("filename", offer.filename.as_str().into()),
        ("downloadUrl", urls.archive.into()),
        ("shasumsUrl", urls.checksums.into()),
        ("shasum", json!(described.sha256())),
        ("signingKeys", blocking(move || Ok(signing_keys(&keys, dialect))).await?),
    ];
    answer.extend(mirror_fields.map(|(field, value)| (field.to_owned(), value)));
    if !offer.signers().is_empty() {
        let url = if dialect == Dialect::Cli { urls.armored_signature } else { urls.signature };
        answer.insert("shasumsSignatureUrl".to_owned(), url.into());
    }
    if let Some(Value::Object(dependencies)) = answer.get_mut("dependencies") {
        *dependencies = point_at_mirror(call, dependencies).await;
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
            for (position, (id, key)) in valid.enumerate() {
                // One key can be listed twice, before and after its expiry was extended.
                let label = if by_id.contains_key(&id) { format!("{id}-{position}") } else { id };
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

//! Serving the provider registry protocol.

use http::{HeaderValue, header};
use serde_json::{Value, json};

use super::providers::PLATFORMS;
use crate::base::error::{Code, Error, Result};
use crate::base::json::Object;
use crate::base::text;
use crate::config::Signatures;
use crate::ecosystems::discovery::WithVersions;
use crate::ecosystems::signed::Links;
use crate::ecosystems::{Call, Document, Reply, platforms};
use crate::mirror::{Catalogue, Described, File, Lookup, Name};
use crate::verify::Digest;

const MOST_WARNINGS: usize = 5;

pub async fn versions(call: &Call<'_>, name: &Name) -> Result<Reply> {
    let is_cli = call.headers.contains_key("x-terraform-version");
    let mut catalogue = match call.lookup.catalogue(name).await {
        Err(refusal) if refusal.code.is_policy() && is_cli => {
            return nothing_but(warnings(&[(String::new(), refusal.clone())]), refusal);
        }
        catalogue => catalogue?,
    };
    if let Some((_, refusal)) = catalogue.withheld.first().filter(|_| catalogue.versions.is_empty())
    {
        // The CLI and other clients get different answers, so neither is kept.
        call.lookup.expires(call.lookup.now());
        if is_cli {
            return nothing_but(warnings(&catalogue.withheld), refusal.clone());
        }
    }
    catalogue.withheld.extend(newest_if_untrusted(&call.lookup, &catalogue).await);
    Reply::render(move || {
        let mut answer = catalogue.extra.object();
        if !catalogue.withheld.is_empty() {
            let upstreams =
                answer.get("warnings").and_then(Value::as_array).cloned().unwrap_or_default();
            answer.insert(
                "warnings".to_owned(),
                upstreams.into_iter().chain(warnings(&catalogue.withheld)).collect(),
            );
        }
        let entries = catalogue.versions.iter().map(|version| platforms::entry(version, PLATFORMS));
        Document::json(&WithVersions(answer, entries.collect()))
    })
    .await
}

/// A refusal that the CLI will print. It shows a 403 as rejected credentials, and drops the
/// warnings of an empty list, so this lists one prerelease that nothing selects.
fn nothing_but(warnings: Vec<Value>, refusal: Error) -> Result<Reply> {
    let placeholder = json!({"version": "0.0.0-withheld", "protocols": ["5.0"], PLATFORMS: []});
    let mut document = Document::json(&json!({"versions": [placeholder], "warnings": warnings}))?;
    document.headers.push((header::VARY, HeaderValue::from_static("X-Terraform-Version")));
    Ok(Reply::Document(Document { refusal: Some(refusal), ..document }))
}

/// Where the operator has a signature rule of their own, says if the newest version breaks it.
async fn newest_if_untrusted(lookup: &Lookup, catalogue: &Catalogue) -> Option<(String, Error)> {
    let upstream = &catalogue.package.upstream;
    if upstream.trusted_keys.is_empty() && upstream.signatures != Some(Signatures::Required) {
        return None;
    }
    let newest = catalogue
        .versions
        .iter()
        .max_by_key(|version| crate::base::version::sort_key(&version.listed.version))?;
    let variant = newest
        .held
        .first()
        .cloned()
        .unwrap_or_else(|| platforms::first_listed(&newest.listed, PLATFORMS));
    let refusal = lookup.briefly().describe(&catalogue.release(newest).file(&variant)).await.err();
    refusal
        .filter(|error| error.code == Code::Verification)
        .map(|error| (newest.listed.version.clone(), error))
}

fn warnings(withheld: &[(String, Error)]) -> Vec<Value> {
    let mut newest_first: Vec<&(String, Error)> = withheld.iter().collect();
    newest_first.sort_by_cached_key(|(version, _)| {
        std::cmp::Reverse(crate::base::version::sort_key(version))
    });
    let mut lines: Vec<String> =
        newest_first.iter().take(MOST_WARNINGS).map(|(_, reason)| reason.to_string()).collect();
    if withheld.len() > MOST_WARNINGS {
        lines.push(format!(
            "{} held back too",
            text::count(withheld.len() - MOST_WARNINGS, "older version")
        ));
    }
    lines.into_iter().map(|line| format!("plugmirror: {line}").into()).collect()
}

pub fn links(call: &Call<'_>, file: &File, filename: &str) -> Links {
    let name = &file.package.name;
    let (namespace, kind) = name.path.split_once('/').unwrap_or_default();
    Links::new(
        call,
        &["terraform", "files", name.scope(), namespace, kind, &file.listed.version, &file.variant],
        filename,
    )
}

pub async fn package(call: &Call<'_>, file: &File) -> Result<Reply> {
    let described = call.lookup.describe(file).await?;
    let (offer, sha256) = (&described.offer, digest(&call.lookup, file, &described).await?);
    let keys = offer.evidence.iter().flat_map(|evidence| &evidence.keys).map(|key| {
        let mut entry = key.fields.object();
        entry.insert("ascii_armor".to_owned(), key.armor.as_str().into());
        Value::Object(entry)
    });
    let mut answer = offer.details.object();
    let mut signing_keys =
        answer.get("signing_keys").and_then(Value::as_object).cloned().unwrap_or_else(Object::new);
    signing_keys.insert("gpg_public_keys".to_owned(), keys.collect());
    let ((os, arch), links) =
        (platforms::os_and_arch(&file.variant), links(call, file, &offer.filename));
    answer.entry("protocols").or_insert(json!([]));
    let ours = [
        ("os", os.into()),
        ("arch", arch.into()),
        ("filename", offer.filename.as_str().into()),
        ("download_url", links.archive.into()),
        ("shasums_url", links.checksums.into()),
        ("shasums_signature_url", links.signature.into()),
        ("shasum", sha256.to_string().into()),
        ("signing_keys", Value::Object(signing_keys)),
    ];
    answer.extend(ours.map(|(field, value)| (field.to_owned(), value)));
    Reply::json(&answer)
}

/// This protocol needs the zip's digest, and a network mirror may give only `h1:`.
async fn digest(lookup: &Lookup, file: &File, described: &Described) -> Result<Digest> {
    match described.sha256() {
        Some(digest) => Ok(digest),
        None => Ok(lookup.fill_in_time(file).await?.sha256),
    }
}

//! Serving the provider registry protocol.

use http::{HeaderValue, header};
use serde_json::{Value, json};

use super::providers::PLATFORMS;
use crate::artifacts::Artifact;
use crate::base::version::sort_key;
use crate::base::{Code, Error, Result, count};
use crate::config::Signatures;
use crate::ecosystems::common::discovery::WithVersions;
use crate::ecosystems::common::signed::ReleaseUrls;
use crate::ecosystems::common::{Call, Document, Reply, platforms};
use crate::registry::ReleaseList;
use crate::service::Name;

const MAX_WARNINGS: usize = 5;

pub async fn versions(call: &Call<'_>, name: &Name) -> Result<Reply> {
    let is_cli = call.headers.contains_key("x-terraform-version");
    let mut list = match call.mirror.registry.releases(&call.lookup, name).await {
        Err(refusal) if refusal.code.is_policy() && is_cli => {
            return refusal_for_cli(warnings(&[(String::new(), refusal.clone())]), refusal);
        }
        list => list?,
    };
    if let Some((_, refusal)) = list.withheld.first().filter(|_| list.releases.is_empty()) {
        // The CLI and other clients get different answers here, so the answer must not be cached.
        call.lookup.trace.expire_at(call.lookup.now());
        if is_cli {
            return refusal_for_cli(warnings(&list.withheld), refusal.clone());
        }
    }
    list.withheld.extend(newest_if_untrusted(call, &list).await);
    Reply::render(move || {
        let mut answer = list.extra.object();
        if !list.withheld.is_empty() {
            let earlier = answer.get("warnings").and_then(Value::as_array).into_iter().flatten();
            let own = warnings(&list.withheld);
            // A parent has warned of the held versions that it withholds, in almost the same words.
            let is_repeated = |theirs: &&Value| {
                let mut texts = own.iter().filter_map(|ours| ours.as_str().zip(theirs.as_str()));
                texts.any(|(ours, theirs)| ours.starts_with(theirs))
            };
            let all = earlier.filter(|theirs| !is_repeated(theirs)).chain(&own).cloned().collect();
            answer.insert("warnings".to_owned(), all);
        }
        let entries =
            list.releases.iter().map(|version| platforms::entry(&list, version, PLATFORMS));
        Document::json(&WithVersions(answer, entries.collect()))
    })
    .await
}

/// Sends a refusal in a form that the Terraform CLI prints. The CLI reports a 403 as rejected
/// credentials, and drops the warnings of an empty list. So the response has the warnings and one
/// placeholder prerelease that no constraint selects.
fn refusal_for_cli(warnings: Vec<Value>, refusal: Error) -> Result<Reply> {
    let placeholder = json!({"version": "0.0.0-withheld", "protocols": ["5.0"], PLATFORMS: []});
    let mut document = Document::json(&json!({"versions": [placeholder], "warnings": warnings}))?;
    document.headers.push((header::VARY, HeaderValue::from_static("X-Terraform-Version")));
    Ok(Reply::Document(Document { refusal: Some(refusal), ..document }))
}

/// The newest version and its refusal, if that version breaks the operator's own signature rule.
async fn newest_if_untrusted(call: &Call<'_>, list: &ReleaseList) -> Option<(String, Error)> {
    let upstream = &list.package.upstream;
    if upstream.trusted_keys.is_empty() && upstream.signatures != Some(Signatures::Required) {
        return None;
    }
    let newest = list.releases.iter().max_by_key(|release| sort_key(release.version()))?;
    let held = list.held(newest).first().cloned();
    let file =
        newest.artifact(&held.unwrap_or_else(|| platforms::first_listed(&newest.entry, PLATFORMS)));
    let lookup = call.lookup.with_short_deadline();
    let error = call.mirror.artifacts.describe(&lookup, &file).await.err()?;
    (error.code == Code::Verification).then_some((file.version, error))
}

/// The warnings that tell the CLI's user why the newest of the withheld versions are missing.
fn warnings(withheld: &[(String, Error)]) -> Vec<Value> {
    let mut newest_first: Vec<&(String, Error)> = withheld.iter().collect();
    newest_first.sort_by_cached_key(|(version, _)| std::cmp::Reverse(sort_key(version)));
    let mut lines: Vec<String> =
        newest_first.iter().take(MAX_WARNINGS).map(|(_, reason)| reason.to_string()).collect();
    if withheld.len() > MAX_WARNINGS {
        let older = count(withheld.len() - MAX_WARNINGS, "older version");
        lines.push(format!("{older} held back too"));
    }
    lines.into_iter().map(|line| format!("plugmirror: {line}").into()).collect()
}

pub fn links(call: &Call<'_>, file: &Artifact, filename: &str) -> ReleaseUrls {
    let name = &file.package.name;
    let (namespace, kind) = name.path.split_once('/').unwrap_or_default();
    let folder =
        ["terraform", "files", name.scope(), namespace, kind, &file.version, &file.variant];
    ReleaseUrls::new(call, &folder, filename)
}

/// Serves the description of one platform's archive, with every URL pointing at the mirror.
pub async fn package(call: &Call<'_>, file: &Artifact) -> Result<Reply> {
    let described = call.describe(file).await?;
    let offer = &described.offer;
    // The registry protocol requires the zip's SHA-256. A network mirror may give only an `h1:`
    // hash, and then the zip is downloaded to find its digest.
    let sha256 = match described.sha256() {
        Some(digest) => digest,
        None => call.mirror.artifacts.fill_in_time(&call.lookup, file).await?.sha256,
    };
    let keys = offer.evidence.iter().flat_map(|evidence| &evidence.keys).map(|key| {
        let mut entry = key.fields.object();
        entry.insert("ascii_armor".to_owned(), key.armor.as_str().into());
        Value::Object(entry)
    });
    let mut answer = offer.details.object();
    let mut signing_keys =
        answer.get("signing_keys").and_then(Value::as_object).cloned().unwrap_or_default();
    signing_keys.insert("gpg_public_keys".to_owned(), keys.collect());
    let (os, arch) = platforms::os_and_arch(&file.variant);
    let links = links(call, file, &offer.filename);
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

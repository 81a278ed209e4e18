//! Icons and screenshots. They have no digest, so they are cached as documents and not pinned.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, header};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::channel::Channel;
use super::slug::whole_space;
use super::{apps, latest, lists, upstream};
use crate::artifacts::Artifact;
use crate::base::json::base64_bytes;
use crate::base::{Reference, Result};
use crate::documents::{Fetch, Known};
use crate::ecosystems::common::{Call, Document, Reply};
use crate::mirror::Mirror;
use crate::registry::{Question, Release, judges_versions};
use crate::service::{Lookup, Name, Package};
use crate::upstream::Request;

const MAX_PREFETCHED_SCREENSHOTS: usize = 64;

#[derive(Serialize, Deserialize)]
struct Asset {
    content_type: String,
    #[serde(with = "base64_bytes")]
    bytes: Bytes,
}

pub fn is_asset(path: &[&str]) -> bool {
    match path {
        ["icon" | "partnership_icon"] => true,
        ["screenshots", rest @ ..] => (1..=16).contains(&rest.len()) && rest.concat().len() <= 255,
        _ => false,
    }
}

/// Reads an asset through the document cache. `path` is the part of its URL after the slug.
async fn read(
    mirror: &Mirror,
    lookup: &Lookup,
    package: &Package,
    path: &[&str],
) -> Result<Known<Asset>> {
    let link = upstream::link(package, &[&[package.name.path.as_str()], path].concat());
    let load = |fetch: Fetch| async move {
        let page = upstream::get(&fetch, Request::get(link)).await?;
        let content_type = page.header(header::CONTENT_TYPE).unwrap_or_default().to_owned();
        Ok(Asset { content_type, bytes: page.body })
    };
    mirror.documents.read(lookup, package, &format!("asset/{}", path.join("/")), load).await
}

fn reply(asset: &Asset) -> Reply {
    let is_image = asset.content_type.starts_with("image/");
    let content_type = HeaderValue::from_str(&asset.content_type).ok().filter(|_| is_image);
    let fallback = HeaderValue::from_static("application/octet-stream");
    // An SVG can hold scripts, which must not run with the mirror's origin.
    let sandbox = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; sandbox";
    let headers = vec![
        (header::CONTENT_TYPE, content_type.unwrap_or(fallback)),
        (header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(sandbox)),
        (header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
    ];
    let document = Document::new("image/png", asset.bytes.clone());
    Reply::Document(Document { headers, is_verbatim: true, ..document })
}

pub async fn serve_for_version(call: &Call<'_>, file: &Artifact, asset: &[&str]) -> Result<Reply> {
    let Call { mirror, lookup, .. } = call;
    let Artifact { package, version, .. } = file;
    let known = read(mirror, lookup, package, &[&[version.as_str()], asset].concat()).await?;
    let is_reserved = known.is_reserved;
    // An asset that upstream has withdrawn is still served, as the version itself is.
    let found = if known.withdrawn.is_some() { known.withdrawn } else { known.certain()? };
    let subject = format!("{} of {}@{version}", asset.join("/"), package.name);
    let mut absence = mirror.documents.not_found(&subject, "upstream does not have it");
    absence.is_reserved = is_reserved;
    found.map(|asset| reply(&asset)).ok_or(absence)
}

/// Serves an asset of the latest version in `channel`. If no channel is given, the first of stable,
/// beta and dev that has a version is used.
pub async fn serve_for_latest(
    call: &Call<'_>,
    name: &Name,
    channel: Option<Channel>,
    asset: &[&str],
) -> Result<Reply> {
    let Call { mirror, lookup, .. } = call;
    let prefix = channel.map(|channel| [channel.name(), "latest"]);
    let path = &[prefix.as_ref().map_or(&[][..], |prefix| prefix), asset].concat();
    let question = Question { is_open_ended: true, ..Question::NAME };
    let read_asset = |lookup, package| async move { read(mirror, &lookup, &package, path).await };
    let owner = mirror.registry.hierarchy.walk(lookup, name, question, read_asset).await?;
    if let Some(found) = owner.found.filter(|_| !judges_versions(&lookup.context)) {
        return Ok(reply(&found));
    }
    // Only pins remain, or policy may withhold upstream's latest version. Either way the mirror has
    // to work out the latest version itself.
    let mut latest = Err(mirror.documents.not_found(name, "it has no version"));
    for channel in channel.map_or(Channel::ALL.to_vec(), |asked| vec![asked]) {
        latest = latest::in_channel(mirror, lookup, name, channel).await;
        if latest.is_ok() {
            break;
        }
    }
    let (file, _) = latest?;
    serve_for_version(call, &file, asset).await
}

/// Caches what cozy-stack and the store app request when they install a release: the app, its
/// latest version, the maintenance list, icons and screenshots. Apps have no dependencies.
pub async fn read_companions(
    mirror: &Mirror,
    lookup: &Lookup,
    release: &Release,
) -> Result<Vec<Reference>> {
    let package = &release.package;
    let version = release.entry.version.as_str();
    let space = whole_space(package.name.scope.as_deref())?;
    let source = Package { name: space, upstream: Arc::clone(&package.upstream) };
    upstream::app(&mirror.documents, lookup, package).await?;
    // These two lookups cache the 404s of the upstreams that come before the owner. During an
    // outage, the mirror needs those 404s to reach the owner.
    apps::owner(mirror, lookup, &package.name).await?;
    latest::in_channel(mirror, lookup, &package.name, Channel::Stable).await.ok();
    lists::read_maintenance(&mirror.documents, lookup.clone(), source).await?;

    let offer = mirror.artifacts.describe(lookup, &release.artifact("")).await?.offer;
    let details = Value::Object(offer.details.object());
    let manifest = &details["manifest"];
    let locales = manifest["locales"].as_object().into_iter().flat_map(|locales| locales.values());
    let sections = [manifest].into_iter().chain(locales);
    let listed = sections.filter_map(|section| section["screenshots"].as_array()).flatten();
    let screenshots = listed.filter_map(Value::as_str).take(MAX_PREFETCHED_SCREENSHOTS);
    let screenshots = screenshots.map(|path| format!("screenshots/{path}"));
    let paths: Vec<String> =
        ["icon", "partnership_icon"].map(str::to_owned).into_iter().chain(screenshots).collect();
    for path in &paths {
        let asset: Vec<&str> =
            path.split('/').filter(|segment| !matches!(*segment, "" | "." | "..")).collect();
        if is_asset(&asset) {
            read(mirror, lookup, package, &[&[version], &asset[..]].concat()).await?;
        }
    }
    Ok(Vec::new())
}

//! Builds the JSON for one app and for one version of an app.

use std::sync::Arc;

use serde_json::Value;

use super::channel::Channel;
use super::latest::{newest, or_held_fallback, upstream_latest};
use super::upstream::{self, App, if_online};
use crate::artifacts::{Artifact, Offer};
use crate::base::Result;
use crate::base::json::{Json, Object};
use crate::ecosystems::common::{Call, Urls};
use crate::mirror::Mirror;
use crate::registry::{Dating, Owner, Question, Release, ReleaseList};
use crate::service::{Lookup, Name, Package};

pub fn tarball_path<'a>(name: &'a Name, version: &'a str, filename: &'a str) -> Vec<&'a str> {
    let rest = ["registry", &name.path, version, "tarball", filename];
    ["cozy"].into_iter().chain(name.scope.as_deref()).chain(rest).collect()
}

/// Upstream's JSON for a version, with `url` pointing at the mirror.
pub fn version_object(urls: &Urls, file: &Artifact, offer: &Offer) -> Object {
    let mut object = offer.details.object();
    let path = tarball_path(&file.package.name, &file.version, &offer.filename);
    object.insert("url".to_owned(), urls.file(&path).into());
    object
}

/// Finds the upstream that owns an app. The app's document is `None` if only pins remain.
pub async fn owner(
    mirror: &Mirror,
    lookup: &Lookup,
    name: &Name,
) -> Result<(Package, Option<Arc<App>>)> {
    let read = |lookup: Lookup, package: Package| async move {
        Ok(if_online(mirror, upstream::app(&mirror.documents, &lookup, &package).await?))
    };
    let Owner { package, mut found, .. } =
        mirror.registry.hierarchy.walk(lookup, name, Question::PACKAGE, read).await?;
    if mirror.config.offline {
        found = upstream::app(&mirror.documents, lookup, &package).await?.value;
    }
    Ok((package, found))
}

pub async fn app(call: &Call<'_>, name: &Name) -> Result<Value> {
    let Call { mirror, lookup, .. } = call;
    let (package, app) = owner(mirror, lookup, name).await?;
    // Real registries read an invalid channel as `dev` on this route, though they refuse it in the
    // list of apps.
    let channel = call.parameter("versionsChannel");
    let up_to = channel.and_then(|text| Channel::parse(&text).ok()).unwrap_or(Channel::Dev);
    let listing = app.as_ref().map(|app| &*app.listing);
    let list = mirror.registry.releases_of(lookup, package, listing, Dating::AskUpstream).await?;
    if list.releases.is_empty() && mirror.config.offline {
        return Err(mirror.documents.not_found(name, ""));
    }
    let fields = own_fields(mirror, lookup, &list.package, app.as_deref()).await?;
    app_object(call, &fields, &list, app.as_deref(), up_to, Channel::Stable).await
}

/// An app's fields other than its versions. If upstream has dropped the app, `type`, `editor` and
/// `created_at` are taken from a pinned version.
pub async fn own_fields(
    mirror: &Mirror,
    lookup: &Lookup,
    package: &Package,
    app: Option<&App>,
) -> Result<Json> {
    if let Some(app) = app {
        return Ok(app.listing.extra.clone());
    }
    let mut fields = Object::new();
    if let Some(version) = mirror.artifacts.pins().variants(lookup, package).await?.keys().next() {
        let pins = mirror.artifacts.pins().of_version(lookup, package, version).await?;
        fields = pins.first().map(|pin| pin.offer.details.object()).unwrap_or_default();
    }
    fields.retain(|key, _| matches!(key.as_str(), "type" | "editor" | "created_at"));
    fields.shift_insert(0, "slug".to_owned(), package.name.path.as_str().into());
    Ok(Json::of(&fields))
}

/// An app's JSON: `fields`, the `versions` of each channel from stable to `up_to`, and the
/// `latest_version` in the channel `latest_in`.
pub async fn app_object(
    call: &Call<'_>,
    fields: &Json,
    list: &ReleaseList,
    app: Option<&App>,
    up_to: Channel,
    latest_in: Channel,
) -> Result<Value> {
    let mut versions: Vec<&str> = list.releases.iter().map(Release::version).collect();
    versions.sort_by_cached_key(|version| Channel::Dev.rank(version));
    let mut by_channel =
        Object::from_iter([("has_versions".to_owned(), (!versions.is_empty()).into())]);
    for channel in Channel::ALL.into_iter().filter(|channel| *channel <= up_to) {
        let included: Vec<&str> =
            versions.iter().copied().filter(|version| channel.includes(version)).collect();
        if !included.is_empty() {
            by_channel.insert(channel.name().to_owned(), included.into());
        }
    }

    let Call { mirror, lookup, .. } = call;
    let reported = app.and_then(|app| app.latest.clone());
    let latest = match upstream_latest(mirror, lookup, &list.package, reported).await {
        Ok(Some(latest)) => Some(latest),
        Err(error) if !error.code.is_policy() => return Err(error),
        // A failure for one app must not fail a whole list. `newest` has logged the error.
        _ => newest(mirror, lookup, list, latest_in).await.unwrap_or_default(),
    };
    let latest = match latest {
        Some(latest) => Some(or_held_fallback(mirror, lookup, latest, latest_in).await),
        None => None,
    };
    // Parsed JSON is many times the size of its text. Parsing after the last `await` means that a
    // list, which renders many apps concurrently, holds only one parsed app at a time.
    let mut fields = fields.object();
    fields.insert("versions".to_owned(), by_channel.into());
    if let Some((file, offer)) = latest {
        let latest = version_object(&call.urls, &file, &offer);
        fields.insert("latest_version".to_owned(), latest.into());
    }
    Ok(fields.into())
}

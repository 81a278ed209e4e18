//! Answers about one app: the app, a version, and the latest in a channel.

use std::sync::Arc;

use serde_json::Value;

use super::channel::{self, Channel, Version};
use super::upstream::{self, App};
use crate::artifacts::{Artifact, Offer};
use crate::base::error::Result;
use crate::base::json::{Json, Object};
use crate::documents::Known;
use crate::ecosystems::common::{Call, Urls};
use crate::lookup::Lookup;
use crate::mirror::Mirror;
use crate::package::{Name, Package};
use crate::registry::{Dating, Owner, Question, Release, ReleaseList};

/// How many versions are looked at to find the latest one that can be served.
const MOST_TRIED: usize = 32;

/// Offline, discards what upstream is known to have, because only a pinned version can be
/// installed.
fn if_online<T>(mirror: &Mirror, known: Known<T>) -> Known<T> {
    if mirror.config.offline { Known::of(None) } else { known }
}

pub async fn release(call: &Call<'_>, name: &Name, version: &str) -> Result<Release> {
    call.mirror.registry.release(&call.lookup, name, channel::requested(version)?).await
}

pub async fn latest(
    mirror: &Mirror,
    lookup: &Lookup,
    name: &Name,
    channel: Channel,
) -> Result<(Artifact, Arc<Offer>)> {
    let question = Question { counts_pin: &|pinned| channel.includes(pinned), ..Question::NAME };
    let which = &format!("{}/latest", channel.name());
    let read = |lookup: Lookup, package: Package| async move {
        Ok(if_online(mirror, upstream::version(&mirror.documents, &lookup, &package, which).await?))
    };
    let Owner { package, found, .. } =
        mirror.registry.hierarchy.walk(lookup, name, question, read).await?;
    let refusal = match as_claimed(mirror, lookup, &package, found).await {
        Ok(Some(latest)) => return Ok(latest),
        Err(error) if !error.code.is_policy() => return Err(error),
        other => other.err(),
    };
    let listing = match upstream::app(
        &mirror.documents,
        &if refusal.is_some() { lookup.clone() } else { lookup.briefly() },
        &package,
    )
    .await
    {
        Ok(known) => known.value.map(|app| Arc::clone(&app.listing)),
        Err(error) => {
            lookup.go_without(name, &error);
            None
        }
    };
    let list = mirror
        .registry
        .releases_of(lookup, package, listing.as_deref(), Dating::AskUpstream)
        .await?;
    let newest = newest(mirror, lookup, &list, channel).await?;
    newest.ok_or_else(|| {
        refusal.unwrap_or_else(|| {
            mirror.documents.not_found(name, &format!("it has no {} version", channel.name()))
        })
    })
}

/// The version that upstream calls the latest, if policy allows it. If that version is pinned, the
/// pinned offer is returned, unless upstream has changed the release and the change is accepted.
pub async fn as_claimed(
    mirror: &Mirror,
    lookup: &Lookup,
    package: &Package,
    claimed: Option<Arc<Offer>>,
) -> Result<Option<(Artifact, Arc<Offer>)>> {
    let Some(offer) = claimed.filter(|_| !mirror.config.offline) else { return Ok(None) };
    let file = mirror
        .registry
        .admit(lookup, Release::new(&upstream::PROTOCOL, package.clone(), upstream::listed(&offer)))
        .await?
        .artifact("");
    let pin = mirror.artifacts.pins().get(lookup, package, &file.version, "").await?;
    let Some(pin) = pin else { return Ok(Some((file, offer))) };
    let stands = pin.contradiction(&offer).is_none()
        || mirror.artifacts.pin_prevails(lookup, &file, &pin, &offer).await;
    Ok(Some((file, if stands { Arc::clone(pin.newest_offer()) } else { offer })))
}

/// The greatest version of a list in the channel's own order.
async fn newest(
    mirror: &Mirror,
    lookup: &Lookup,
    list: &ReleaseList,
    channel: Channel,
) -> Result<Option<(Artifact, Arc<Offer>)>> {
    let ranked = list.releases.iter().filter_map(|version| {
        let parsed =
            Version::parse(&version.entry.version).filter(|parsed| parsed.channel <= channel)?;
        Some((parsed.rank(channel), version))
    });
    let mut ranked: Vec<_> = ranked.collect();
    ranked.sort_by_key(|(rank, _)| *rank);
    let (mut best, mut failure): (Option<(_, Artifact, Arc<Offer>)>, _) = (None, None);
    for (rank, version) in ranked.into_iter().rev().take(MOST_TRIED) {
        if best.as_ref().is_some_and(|(best_rank, ..)| *best_rank != rank) {
            break;
        }
        // Once upstream has failed, only what is held is worth asking about.
        if failure.is_some() && list.held(version).is_empty() {
            continue;
        }
        let file = version.artifact("");
        match async {
            mirror
                .registry
                .admit(lookup, version.clone())
                .await
                .and(mirror.artifacts.describe(lookup, &file).await)
        }
        .await
        {
            Ok(found)
                if best
                    .as_ref()
                    .is_none_or(|(.., offer)| found.offer.modified > offer.modified) =>
            {
                best = Some((rank, file, found.offer))
            }
            Err(error) if !error.code.is_absence() && !error.code.is_policy() => {
                lookup.go_without(&file, &error);
                failure = Some(error);
            }
            _ => {}
        }
    }
    match (best, failure) {
        (None, Some(error)) => Err(error),
        (best, _) => Ok(best.map(|(_, file, offer)| (file, offer))),
    }
}

pub fn tarball_path<'a>(name: &'a Name, version: &'a str, filename: &'a str) -> Vec<&'a str> {
    ["cozy"]
        .into_iter()
        .chain(name.scope.as_deref())
        .chain(["registry", &name.path, version, "tarball", filename])
        .collect()
}

pub fn version_object(urls: &Urls, file: &Artifact, offer: &Offer) -> Object {
    let mut object = offer.details.object();
    object.insert(
        "url".to_owned(),
        urls.file(&tarball_path(&file.package.name, &file.version, &offer.filename)).into(),
    );
    object
}

pub async fn owner(
    mirror: &Mirror,
    lookup: &Lookup,
    name: &Name,
) -> Result<(Package, Option<Arc<App>>)> {
    let read = |lookup: Lookup, package: Package| async move {
        Ok(if_online(mirror, upstream::app(&mirror.documents, &lookup, &package).await?))
    };
    let Owner { package, mut found, .. } =
        mirror.registry.hierarchy.walk(lookup, name, Question::NAME, read).await?;
    if mirror.config.offline {
        found = upstream::app(&mirror.documents, lookup, &package).await?.value;
    }
    Ok((package, found))
}

pub async fn app(call: &Call<'_>, name: &Name) -> Result<Value> {
    let (package, app) = owner(call.mirror, &call.lookup, name).await?;
    // Real registries read an invalid channel as `dev` on this route, though they refuse it in the
    // list of apps.
    let up_to = call
        .parameter("versionsChannel")
        .and_then(|text| Channel::parse(&text).ok())
        .unwrap_or(Channel::Dev);
    let list = call
        .mirror
        .registry
        .releases_of(
            &call.lookup,
            package,
            app.as_ref().map(|app| &*app.listing),
            Dating::AskUpstream,
        )
        .await?;
    if list.releases.is_empty() && call.mirror.config.offline {
        return Err(call.mirror.documents.not_found(name, ""));
    }
    let fields = own_fields(call.mirror, &call.lookup, &list.package, app.as_deref()).await?;
    app_object(call, &fields, &list, app.as_deref(), up_to, Channel::Stable).await
}

/// An app's fields other than its versions. If upstream has dropped the app, the main ones are
/// taken from a pinned version.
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
        fields = mirror
            .artifacts
            .pins()
            .of_version(lookup, package, version)
            .await?
            .first()
            .map(|pin| pin.offer.details.object())
            .unwrap_or_default();
    }
    fields.retain(|key, _| matches!(key.as_str(), "type" | "editor" | "created_at"));
    fields.shift_insert(0, "slug".to_owned(), package.name.path.as_str().into());
    Ok(Json::of(&fields))
}

pub async fn app_object(
    call: &Call<'_>,
    fields: &Json,
    list: &ReleaseList,
    app: Option<&App>,
    up_to: Channel,
    latest_in: Channel,
) -> Result<Value> {
    let mut versions: Vec<&str> =
        list.releases.iter().map(|version| version.entry.version.as_str()).collect();
    versions.sort_by_cached_key(|version| {
        Version::parse(version).map(|parsed| parsed.rank(Channel::Dev))
    });
    let mut by_channel =
        Object::from_iter([("has_versions".to_owned(), (!versions.is_empty()).into())]);
    for channel in Channel::ALL.into_iter().filter(|channel| *channel <= up_to) {
        let included: Vec<&str> =
            versions.iter().copied().filter(|version| channel.includes(version)).collect();
        if !included.is_empty() {
            by_channel.insert(channel.name().to_owned(), included.into());
        }
    }

    let latest = match as_claimed(
        call.mirror,
        &call.lookup,
        &list.package,
        app.and_then(|app| app.latest.clone()),
    )
    .await
    {
        Ok(Some(latest)) => Some(latest),
        Err(error) if !error.code.is_policy() => return Err(error),
        // One app's trouble must not fail a whole list; `newest` has logged it.
        _ => newest(call.mirror, &call.lookup, list, latest_in).await.unwrap_or_default(),
    };
    // Parsed JSON is many times the size of its text. It is parsed only after the last wait, so that
    // a list, which works on many apps at once, has one of them in that form at a time.
    let mut fields = fields.object();
    fields.insert("versions".to_owned(), by_channel.into());
    if let Some((file, offer)) = latest {
        fields
            .insert("latest_version".to_owned(), version_object(&call.urls, &file, &offer).into());
    }
    Ok(fields.into())
}

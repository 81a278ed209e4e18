//! Answers about one app: the app, a version, and the latest in a channel.

use std::sync::Arc;

use serde_json::Value;

use super::channel::{self, Channel, Version};
use super::upstream::{self, App};
use crate::base::error::Result;
use crate::base::json::Object;
use crate::ecosystems::{Call, Urls};
use crate::mirror::{Catalogue, File, Known, Lookup, Name, Offer, Owner, Package, Release};

/// How many versions are looked at to find the latest one that can be served.
const MOST_TRIED: usize = 32;

/// Offline, only a pin counts: an earlier registry's answer could not be installed.
fn if_online<T>(lookup: &Lookup, known: Known<T>) -> Known<T> {
    if lookup.is_offline() { Known::of(None) } else { known }
}

async fn find(
    lookup: &Lookup,
    name: &Name,
    which: &str,
    counts: impl Fn(&str) -> bool,
) -> Result<Owner<Offer>> {
    let read = |lookup: Lookup, package: Package| async move {
        Ok(if_online(&lookup, upstream::version(&lookup, &package, which).await?))
    };
    lookup.walk(name, counts, read).await
}

pub async fn release(lookup: &Lookup, name: &Name, version: &str) -> Result<Release> {
    let version = channel::requested(version)?;
    let Owner { package, found, .. } =
        find(lookup, name, version, |pinned| pinned == version).await?;
    let pinned = lookup.any_pin(&package, version).await?.map(|pin| Arc::clone(&pin.listed));
    let listed = pinned
        .or_else(|| found.as_deref().map(upstream::listed))
        .ok_or_else(|| lookup.absent(name, "no such version"))?;
    lookup.admitted(Release { package, listed }).await
}

pub async fn latest(lookup: &Lookup, name: &Name, channel: Channel) -> Result<(File, Arc<Offer>)> {
    let which = format!("{}/latest", channel.name());
    let Owner { package, found, .. } =
        find(lookup, name, &which, |pinned| channel.includes(pinned)).await?;
    let refusal = match as_claimed(lookup, &package, found).await {
        Ok(Some(latest)) => return Ok(latest),
        Err(error) if !error.code.is_policy() => return Err(error),
        other => other.err(),
    };
    let listing = match upstream::app(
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
    let newest =
        newest(lookup, &lookup.catalogue_of(package, listing.as_deref()).await?, channel).await?;
    newest.ok_or_else(|| {
        refusal.unwrap_or_else(|| {
            lookup.absent(name, &format!("it has no {} version", channel.name()))
        })
    })
}

/// The version that upstream calls the latest, if policy allows it; as pinned, if it is.
pub async fn as_claimed(
    lookup: &Lookup,
    package: &Package,
    claimed: Option<Arc<Offer>>,
) -> Result<Option<(File, Arc<Offer>)>> {
    let Some(offer) = claimed.filter(|_| !lookup.is_offline()) else { return Ok(None) };
    let file = lookup
        .admitted(Release { package: package.clone(), listed: upstream::listed(&offer) })
        .await?
        .file("");
    let pin = lookup.pin(package, &file.listed.version, "").await?;
    let overruling = pin
        .filter(|pin| lookup.overrules(&file, pin, &offer) || pin.contradiction(&offer).is_none());
    Ok(Some((file, overruling.map_or(offer, |pin| Arc::clone(&pin.offer)))))
}

/// The greatest version of a catalogue in the channel's own order.
async fn newest(
    lookup: &Lookup,
    catalogue: &Catalogue,
    channel: Channel,
) -> Result<Option<(File, Arc<Offer>)>> {
    let ranked = catalogue.versions.iter().filter_map(|version| {
        let parsed =
            Version::parse(&version.listed.version).filter(|parsed| parsed.channel <= channel)?;
        Some((parsed.rank(channel), version))
    });
    let mut ranked: Vec<_> = ranked.collect();
    ranked.sort_by_key(|(rank, _)| *rank);
    let (mut best, mut failure): (Option<(_, File, Arc<Offer>)>, _) = (None, None);
    for (rank, version) in ranked.into_iter().rev().take(MOST_TRIED) {
        if best.as_ref().is_some_and(|(best_rank, ..)| *best_rank != rank) {
            break;
        }
        // Once upstream has failed, only what is held is worth asking about.
        if failure.is_some() && version.held.is_empty() {
            continue;
        }
        let file = catalogue.release(version).file("");
        match async {
            lookup.admitted(catalogue.release(version)).await.and(lookup.describe(&file).await)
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

pub fn version_object(urls: &Urls, file: &File, offer: &Offer) -> Object {
    let mut object = offer.details.object();
    object.insert(
        "url".to_owned(),
        urls.file(&tarball_path(&file.package.name, &file.listed.version, &offer.filename)).into(),
    );
    object
}

pub async fn owner(lookup: &Lookup, name: &Name) -> Result<(Package, Option<Arc<App>>)> {
    let read = |lookup: Lookup, package: Package| async move {
        Ok(if_online(&lookup, upstream::app(&lookup, &package).await?))
    };
    let Owner { package, mut found, .. } = lookup.walk(name, |_| true, read).await?;
    if lookup.is_offline() {
        found = upstream::app(lookup, &package).await?.value;
    }
    Ok((package, found))
}

pub async fn app(call: &Call<'_>, name: &Name) -> Result<Value> {
    let (package, app) = owner(&call.lookup, name).await?;
    // Here, unlike in the list, registries read a bad channel as `dev`.
    let up_to = call
        .parameter("versionsChannel")
        .and_then(|text| Channel::parse(&text).ok())
        .unwrap_or(Channel::Dev);
    let catalogue =
        call.lookup.catalogue_of(package, app.as_ref().map(|app| &*app.listing)).await?;
    if catalogue.versions.is_empty() && call.lookup.is_offline() {
        return Err(call.lookup.absent(name, ""));
    }
    let fields = own_fields(&call.lookup, &catalogue.package, app.as_deref()).await?;
    app_object(call, fields, &catalogue, app.as_deref(), up_to, Channel::Stable).await
}

/// An app's own fields. Where upstream has dropped it, a pinned version tells the main ones.
pub async fn own_fields(lookup: &Lookup, package: &Package, app: Option<&App>) -> Result<Object> {
    if let Some(app) = app {
        return Ok(app.listing.extra.object());
    }
    let mut fields = Object::new();
    if let Some(version) = lookup.held(package).await?.keys().next() {
        fields = lookup
            .any_pin(package, version)
            .await?
            .map(|pin| pin.offer.details.object())
            .unwrap_or_default();
    }
    fields.retain(|key, _| matches!(key.as_str(), "type" | "editor" | "created_at"));
    fields.shift_insert(0, "slug".to_owned(), package.name.path.as_str().into());
    Ok(fields)
}

pub async fn app_object(
    call: &Call<'_>,
    mut fields: Object,
    catalogue: &Catalogue,
    app: Option<&App>,
    up_to: Channel,
    latest_in: Channel,
) -> Result<Value> {
    let mut versions: Vec<&str> =
        catalogue.versions.iter().map(|version| version.listed.version.as_str()).collect();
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
    fields.insert("versions".to_owned(), by_channel.into());

    let latest =
        match as_claimed(&call.lookup, &catalogue.package, app.and_then(|app| app.latest.clone()))
            .await
        {
            Ok(Some(latest)) => Some(latest),
            Err(error) if !error.code.is_policy() => return Err(error),
            // One app's trouble must not fail a whole list; `newest` has logged it.
            _ => newest(&call.lookup, catalogue, latest_in).await.unwrap_or_default(),
        };
    if let Some((file, offer)) = latest {
        fields
            .insert("latest_version".to_owned(), version_object(&call.urls, &file, &offer).into());
    }
    Ok(fields.into())
}

//! Which version of an app is the latest in a channel.

use std::sync::Arc;

use super::channel::{Channel, Version};
use super::upstream::{self, if_online};
use crate::artifacts::{Artifact, Offer};
use crate::base::error::{Error, Result};
use crate::documents::Known;
use crate::mirror::Mirror;
use crate::registry::{Dating, Owner, Question, Release, ReleaseList};
use crate::service::lookup::Lookup;
use crate::service::package::{Name, Package};

/// How many versions are looked at to find the latest one that can be served.
const MAX_TRIED: usize = 32;

pub type Latest = (Artifact, Arc<Offer>);

/// The version that a client should install, described as its tarball will be served.
pub async fn in_channel(
    mirror: &Mirror,
    lookup: &Lookup,
    name: &Name,
    channel: Channel,
) -> Result<Latest> {
    let (file, claimed) = admitted(mirror, lookup, name, channel).await?;
    // The tarball goes by the version's own document, which may be older or newer than this claim.
    let offer = match mirror.artifacts.pins().of(lookup, &file).await? {
        Some(_) => claimed,
        None => mirror
            .artifacts
            .describe(&lookup.briefly(), &file)
            .await
            .map_or(claimed, |found| found.offer),
    };
    Ok(installable(mirror, lookup, (file, offer), channel).await)
}

/// `latest` itself, unless it cannot be downloaded now and an earlier version is held.
pub async fn installable(
    mirror: &Mirror,
    lookup: &Lookup,
    latest: Latest,
    channel: Channel,
) -> Latest {
    let (file, _) = &latest;
    let rank = |version: &str| Version::parse(version).map(|parsed| parsed.rank(channel));
    let is_earlier = |version: &str| {
        version != file.version && channel.includes(version) && rank(version) <= rank(&file.version)
    };
    let pinned = mirror.artifacts.pins().variants(lookup, &file.package).await.unwrap_or_default();
    if !pinned.keys().any(|version| is_earlier(version))
        || mirror.artifacts.is_held(lookup, file).await
    {
        return latest;
    }
    // A download that fails changes this answer, and nothing else would say so.
    lookup.trace.expire_at(lookup.now());
    let Some(why) = obstacle(mirror, &lookup.briefly(), file).await else { return latest };
    let pinned = mirror.registry.releases_of(lookup, file.package.clone(), None, Dating::ListOnly);
    let Ok(mut list) = pinned.await else { return latest };
    for release in std::mem::take(&mut list.releases) {
        if is_earlier(release.version())
            && mirror.artifacts.is_held(lookup, &release.artifact("")).await
        {
            list.releases.push(release);
        }
    }
    let held = newest(mirror, lookup, &list, channel).await.unwrap_or_default();
    held.inspect(|_| lookup.go_without(file, &why)).unwrap_or(latest)
}

/// Why a file that is not held could not be downloaded now, as far as is known without trying.
async fn obstacle(mirror: &Mirror, lookup: &Lookup, file: &Artifact) -> Option<Error> {
    match upstream::version(&mirror.documents, lookup, &file.package, &file.version).await {
        Err(error) | Ok(Known { stale: Some(error), .. }) => Some(error),
        Ok(Known { value: None, .. }) => Some(Error::not_found("upstream no longer has it")),
        Ok(_) => mirror.artifacts.latest_failure(lookup, file).await,
    }
}

/// The latest version that policy admits.
async fn admitted(
    mirror: &Mirror,
    lookup: &Lookup,
    name: &Name,
    channel: Channel,
) -> Result<Latest> {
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
    let app_lookup = if refusal.is_some() { lookup.clone() } else { lookup.briefly() };
    let listing = match upstream::app(&mirror.documents, &app_lookup, &package).await {
        Ok(known) => known.value.map(|app| Arc::clone(&app.listing)),
        Err(error) => {
            lookup.go_without(name, &error);
            None
        }
    };
    let list =
        mirror.registry.releases_of(lookup, package, listing.as_deref(), Dating::AskUpstream);
    let newest = newest(mirror, lookup, &list.await?, channel).await?;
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
) -> Result<Option<Latest>> {
    let Some(offer) = claimed.filter(|_| !mirror.config.offline) else { return Ok(None) };
    let release = Release::new(&upstream::PROTOCOL, package.clone(), upstream::listed(&offer));
    let file = mirror.registry.admit(lookup, release).await?.artifact("");
    let pin = mirror.artifacts.pins().get(lookup, package, &file.version, "").await?;
    let Some(pin) = pin else { return Ok(Some((file, offer))) };
    // Where the bytes may change, only the version's own document says which ones are served.
    if package.upstream.accepts_changes {
        let served = mirror.artifacts.describe(lookup, &file).await?.offer;
        return Ok(Some((file, served)));
    }
    // This raises the alarm if upstream now claims other bytes.
    mirror.artifacts.pin_prevails(lookup, &file, &pin, &offer).await;
    Ok(Some((file, Arc::clone(pin.newest_offer()))))
}

/// The greatest version of a list in the channel's own order.
pub async fn newest(
    mirror: &Mirror,
    lookup: &Lookup,
    list: &ReleaseList,
    channel: Channel,
) -> Result<Option<Latest>> {
    let ranked = list.releases.iter().filter_map(|version| {
        let parsed =
            Version::parse(&version.entry.version).filter(|parsed| parsed.channel <= channel)?;
        Some((parsed.rank(channel), version))
    });
    let mut ranked: Vec<_> = ranked.collect();
    ranked.sort_by_key(|(rank, _)| *rank);
    let mut best: Option<(_, Artifact, Arc<Offer>)> = None;
    let mut failure = None;
    for (rank, version) in ranked.into_iter().rev().take(MAX_TRIED) {
        if best.as_ref().is_some_and(|(best_rank, ..)| *best_rank != rank) {
            break;
        }
        // Once upstream has failed, only what is held is worth asking about.
        if failure.is_some() && list.held(version).is_empty() {
            continue;
        }
        let file = version.artifact("");
        let admitted = mirror.registry.admit(lookup, version.clone()).await;
        let is_newer =
            |new: &Offer| best.as_ref().is_none_or(|(.., old)| new.modified > old.modified);
        match admitted.and(mirror.artifacts.describe(lookup, &file).await) {
            Ok(found) if is_newer(&found.offer) => best = Some((rank, file, found.offer)),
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

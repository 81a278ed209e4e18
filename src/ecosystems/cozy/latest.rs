//! Decides which version of an app is served as the latest in a channel.
//!
//! Usually that is the version that upstream calls the latest. If policy withholds that version, or
//! it cannot be downloaded, the newest version that can be served replaces it.

use std::sync::Arc;

use super::channel::Channel;
use super::upstream::{self, if_online};
use crate::artifacts::{Artifact, Offer};
use crate::base::{Error, Result};
use crate::documents::Known;
use crate::mirror::Mirror;
use crate::registry::{Dating, Owner, Question, Release, ReleaseList};
use crate::service::{Lookup, Name, Package};

/// How many versions [`newest`] examines before it gives up.
const MAX_VERSIONS_TRIED: usize = 32;

pub type Latest = (Artifact, Arc<Offer>);

/// The version that a client should install, with the offer that matches the tarball it will get.
pub async fn in_channel(
    mirror: &Mirror,
    lookup: &Lookup,
    name: &Name,
    channel: Channel,
) -> Result<Latest> {
    let (file, mut offer) = latest_admitted(mirror, lookup, name, channel).await?;
    // An unpinned tarball is verified against the version's own document, which may be older or
    // newer than the `latest` document. So the version's own document is preferred.
    if mirror.artifacts.pins().of(lookup, &file).await?.is_none() {
        let described = mirror.artifacts.describe(&lookup.with_short_deadline(), &file).await;
        offer = described.map_or(offer, |found| found.offer);
    }
    Ok(or_held_fallback(mirror, lookup, (file, offer), channel).await)
}

/// Returns `latest`, or the newest earlier version that is held if `latest` cannot be downloaded.
pub async fn or_held_fallback(
    mirror: &Mirror,
    lookup: &Lookup,
    latest: Latest,
    channel: Channel,
) -> Latest {
    let (file, _) = &latest;
    let rank = |version: &str| channel.rank(version);
    let is_earlier = |version: &str| {
        version != file.version && channel.includes(version) && rank(version) <= rank(&file.version)
    };
    let pinned = mirror.artifacts.pins().variants(lookup, &file.package).await.unwrap_or_default();
    if !pinned.keys().any(|version| is_earlier(version))
        || mirror.artifacts.is_held(lookup, file).await
    {
        return latest;
    }
    // Do not cache the response: a failed download would change it, but invalidates nothing.
    lookup.trace.expire_at(lookup.now());
    let Some(error) = download_blocker(mirror, &lookup.with_short_deadline(), file).await else {
        return latest;
    };
    let pinned = mirror.registry.releases_of(lookup, file.package.clone(), None, Dating::ListOnly);
    let Ok(mut list) = pinned.await else { return latest };
    for release in std::mem::take(&mut list.releases) {
        let archive = release.artifact("");
        if is_earlier(release.version()) && mirror.artifacts.is_held(lookup, &archive).await {
            list.releases.push(release);
        }
    }
    let held = newest(mirror, lookup, &list, channel).await.unwrap_or_default();
    held.inspect(|_| lookup.warn_serving_stale(file, &error)).unwrap_or(latest)
}

/// Why a file that is not held could not be downloaded now, as far as is known without trying.
async fn download_blocker(mirror: &Mirror, lookup: &Lookup, file: &Artifact) -> Option<Error> {
    match upstream::version(&mirror.documents, lookup, &file.package, &file.version).await {
        Err(error) | Ok(Known { stale: Some(error), .. }) => Some(error),
        Ok(Known { value: None, .. }) => Some(Error::not_found("upstream no longer has it")),
        Ok(_) => mirror.artifacts.latest_failure(lookup, file).await,
    }
}

/// The latest version that policy admits.
async fn latest_admitted(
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
    let refusal = match upstream_latest(mirror, lookup, &package, found).await {
        Ok(Some(latest)) => return Ok(latest),
        Err(error) if !error.code.is_policy() => return Err(error),
        other => other.err(),
    };
    let app_lookup = if refusal.is_some() { lookup.clone() } else { lookup.with_short_deadline() };
    let app = upstream::app(&mirror.documents, &app_lookup, &package).await;
    let app = app.inspect_err(|error| lookup.warn_serving_stale(name, error)).ok();
    let listing = app.and_then(|known| known.value).map(|app| Arc::clone(&app.listing));
    let list =
        mirror.registry.releases_of(lookup, package, listing.as_deref(), Dating::AskUpstream);
    let newest = newest(mirror, lookup, &list.await?, channel).await?;
    let why = format!("it has no {} version", channel.name());
    newest.ok_or_else(|| refusal.unwrap_or_else(|| mirror.documents.not_found(name, &why)))
}

/// The version that upstream calls the latest, if policy allows it. If that version is pinned, the
/// pinned offer is returned, unless upstream has changed the release and the change is accepted.
pub async fn upstream_latest(
    mirror: &Mirror,
    lookup: &Lookup,
    package: &Package,
    reported: Option<Arc<Offer>>,
) -> Result<Option<Latest>> {
    let Some(offer) = reported.filter(|_| !mirror.config.offline) else { return Ok(None) };
    let release =
        Release::new(&upstream::PROTOCOL, package.clone(), upstream::version_entry(&offer));
    let file = mirror.registry.admit(lookup, release).await?.artifact("");
    let pin = mirror.artifacts.pins().of(lookup, &file).await?;
    let Some(pin) = pin else { return Ok(Some((file, offer))) };
    // Under `on_change: accept`, only the version's own document says which bytes are served.
    if package.upstream.accepts_changes {
        let served = mirror.artifacts.describe(lookup, &file).await?.offer;
        return Ok(Some((file, served)));
    }
    // This call raises the re-release alarm if upstream now lists other bytes.
    mirror.artifacts.pin_prevails(lookup, &file, &pin, &offer).await;
    Ok(Some((file, Arc::clone(pin.newest_offer()))))
}

/// The highest version of `list` in `channel` that policy admits and that can be described. Among
/// versions of equal rank, the most recently created wins.
pub async fn newest(
    mirror: &Mirror,
    lookup: &Lookup,
    list: &ReleaseList,
    channel: Channel,
) -> Result<Option<Latest>> {
    let included = list.releases.iter().filter(|release| channel.includes(release.version()));
    let mut ranked: Vec<_> =
        included.map(|release| (channel.rank(release.version()), release)).collect();
    ranked.sort_by_key(|(rank, _)| *rank);
    let mut best: Option<(_, Artifact, Arc<Offer>)> = None;
    let mut failure = None;
    for (rank, version) in ranked.into_iter().rev().take(MAX_VERSIONS_TRIED) {
        if best.as_ref().is_some_and(|(best_rank, ..)| *best_rank != rank) {
            break;
        }
        // Once upstream has failed, only pinned versions are worth trying.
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
                lookup.warn_serving_stale(&file, &error);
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

//! The routes of the Cozy registry API.

use std::time::Duration;

use http::Method;

use super::channel::Channel;
use super::slug::{everything, name};
use super::{apps, assets, lists, publish};
use crate::base::error::Result;
use crate::ecosystems::common::{Audience, Call, Reply, Route, no_route};

/// cozy-stack gives up on a lookup after 5 s, so the mirror must answer sooner.
const DOCUMENT: Route =
    Route { time_limit: Duration::from_secs(4), reads_query: true, ..Route::DOCUMENT };

/// The space, and what follows `registry`.
fn split<'a>(path: &'a [&'a str]) -> Option<(Option<&'a str>, &'a [&'a str])> {
    match path {
        ["registry", rest @ ..] => Some((None, rest)),
        [space, "registry", rest @ ..] => Some((Some(space), rest)),
        _ => None,
    }
}

pub fn route(method: &Method, path: &[&str]) -> Option<Route> {
    let ["cozy", rest @ ..] = path else { return None };
    Some(match split(rest) {
        Some((_, rest)) if publish::is_route(method, rest) => {
            // The registries that it goes to accept no larger body.
            Route { audience: Audience::Publishers, largest_body: 100 << 10, ..DOCUMENT }
        }
        Some((_, [_, _, "tarball", _])) => Route::FILE,
        _ => DOCUMENT,
    })
}

pub async fn answer(call: &Call<'_>, path: &[&str]) -> Result<Reply> {
    let unknown = || no_route(path, "the registry is at /cozy/registry, or /cozy/SPACE/registry");
    let (space, rest) = path.get(1..).and_then(split).ok_or_else(unknown)?;
    let (all, app) = (everything(space)?, |slug| name(space, slug));
    match *rest {
        _ if publish::is_route(call.method, rest) => publish::forward(call, &all, rest).await,
        [] => lists::apps(call, &all).await,
        ["slugs"] => lists::slugs(call, &all).await,
        ["maintenance"] => lists::maintenance(call, &all).await,
        [slug] => Reply::json(&apps::app(call, &app(slug)?).await?),
        [slug, "versions"] => Reply::json(&apps::app(call, &app(slug)?).await?["versions"]),
        [slug, ref asset @ ..] if assets::is_asset(asset) => {
            assets::of_latest(call, &app(slug)?, None, asset).await
        }
        [slug, channel, "latest"] => {
            let (file, offer) =
                apps::latest(call.mirror, &call.lookup, &app(slug)?, Channel::parse(channel)?)
                    .await?;
            Reply::json(&apps::version_object(&call.urls, &file, &offer))
        }
        [slug, channel, "latest", ref asset @ ..] if assets::is_asset(asset) => {
            assets::of_latest(call, &app(slug)?, Some(Channel::parse(channel)?), asset).await
        }
        [slug, version, ref asset @ ..] if assets::is_asset(asset) => {
            assets::of_version(call, &apps::release(call, &app(slug)?, version).await?, asset).await
        }
        // cozy-client asks for the second form, though no registry has it.
        [slug, version] | [slug, "stable" | "beta" | "dev", version] => {
            let file = apps::release(call, &app(slug)?, version).await?.artifact("");
            Reply::json(&apps::version_object(
                &call.urls,
                &file,
                &call.mirror.artifacts.describe(&call.lookup, &file).await?.offer,
            ))
        }
        [slug, version, "tarball", filename] => {
            let release = apps::release(call, &app(slug)?, version).await?;
            // cozy-stack unpacks by the exact media type, and misreads a plain tar under any other.
            let media_type = |magic: &[u8]| {
                if magic == [0x1F, 0x8B] { "application/gzip" } else { "application/x-tar" }
            };
            Ok(Reply::File(
                call.mirror
                    .artifacts
                    .open(&call.lookup, &release.artifact(""), Some(filename))
                    .await?,
                media_type,
            ))
        }
        _ => Err(unknown()),
    }
}

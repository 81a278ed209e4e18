//! The routes of the Cozy registry API.

use std::time::Duration;

use http::Method;

use super::channel::{self, Channel};
use super::slug::{name, whole_space};
use super::stack::FALLBACK;
use super::{apps, assets, latest, lists, publish, stack};
use crate::base::{Error, Result};
use crate::ecosystems::common::{Audience, Call, Reply, Route, no_route};
use crate::service::Name;

/// cozy-stack gives up on a lookup after 5 s, so the mirror must answer sooner.
const DOCUMENT: Route =
    Route { time_limit: Duration::from_secs(4), reads_query: true, ..Route::DOCUMENT };

/// Splits `[~fallback/][SPACE/]registry/REST` into the space and the rest.
fn split<'a>(path: &'a [&'a str]) -> Option<(Option<&'a str>, &'a [&'a str])> {
    match path.strip_prefix(&[FALLBACK]).unwrap_or(path) {
        ["registry", rest @ ..] => Some((None, rest)),
        [space, "registry", rest @ ..] => Some((Some(space), rest)),
        _ => None,
    }
}

pub fn route(method: &Method, path: &[&str]) -> Option<Route> {
    let ["cozy", rest @ ..] = path else { return None };
    Some(match split(rest) {
        Some((_, rest)) if publish::is_route(method, rest) => {
            // Upstream registries accept no larger body.
            Route { audience: Audience::Publishers, max_body_size: 100 << 10, ..DOCUMENT }
        }
        Some((_, [_, _, "tarball", _])) => Route::FILE,
        _ => DOCUMENT,
    })
}

pub async fn answer(call: &Call<'_>, path: &[&str]) -> Result<Reply> {
    let (space, rest) = path.get(1..).and_then(split).ok_or_else(|| unknown_route(path))?;
    let all = whole_space(space)?;
    let is_fallback = path.get(1) == Some(&FALLBACK);
    match *rest {
        _ if publish::is_route(call.method, rest) => publish::forward(call, &all, rest).await,
        [] => lists::apps(call, &all, is_fallback).await,
        ["slugs"] => lists::slugs(call, &all, is_fallback).await,
        ["maintenance"] => lists::maintenance(call, &all, is_fallback).await,
        [slug, ref inner @ ..] => {
            let name = name(space, slug)?;
            let reply = answer_for_app(call, &name, inner).await;
            let reply = reply.map_err(|error| stack::prevent_fallback(call, &name, error))?;
            reply.ok_or_else(|| unknown_route(path))
        }
    }
}

fn unknown_route(path: &[&str]) -> Error {
    no_route(path, "the registry is at /cozy/registry, or /cozy/SPACE/registry")
}

/// Serves a request about one app. `path` follows the slug. Returns `None` for an unknown route.
async fn answer_for_app(call: &Call<'_>, name: &Name, path: &[&str]) -> Result<Option<Reply>> {
    let Call { mirror, lookup, .. } = call;
    let reply = match *path {
        [] => Reply::json(&apps::app(call, name).await?),
        ["versions"] => Reply::json(&apps::app(call, name).await?["versions"]),
        _ if assets::is_asset(path) => assets::serve_for_latest(call, name, None, path).await,
        [channel, "latest"] => {
            let (file, offer) =
                latest::in_channel(mirror, lookup, name, Channel::parse(channel)?).await?;
            Reply::json(&apps::version_object(&call.urls, &file, &offer))
        }
        [channel, "latest", ref asset @ ..] if assets::is_asset(asset) => {
            assets::serve_for_latest(call, name, Some(Channel::parse(channel)?), asset).await
        }
        [version, ref asset @ ..] if assets::is_asset(asset) => {
            let file = call.artifact(name, channel::requested(version)?, "").await?;
            assets::serve_for_version(call, &file, asset).await
        }
        // cozy-client requests `CHANNEL/VERSION`, though no real registry has that route.
        [version] | ["stable" | "beta" | "dev", version] => {
            let file = call.artifact(name, channel::requested(version)?, "").await?;
            let offer = mirror.artifacts.describe(lookup, &file).await?.offer;
            Reply::json(&apps::version_object(&call.urls, &file, &offer))
        }
        [version, "tarball", filename] => {
            let file = call.artifact(name, channel::requested(version)?, "").await?;
            // cozy-stack unpacks by the exact media type, and misreads a plain tar under any other.
            let media_type = |magic: &[u8]| {
                if magic == [0x1F, 0x8B] { "application/gzip" } else { "application/x-tar" }
            };
            Ok(Reply::File(mirror.artifacts.open(lookup, &file, Some(filename)).await?, media_type))
        }
        _ => return Ok(None),
    };
    reply.map(Some)
}

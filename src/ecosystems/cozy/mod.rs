//! The Cozy apps registry. Unlike the others it walks the hierarchy anew for each request, as
//! cozy-stack does: a version that one registry lacks may come from the next.

mod apps;
mod assets;
mod channel;
mod lists;
mod publish;
mod upstream;

use std::time::Duration;

use http::Method;

use super::{Call, Packages, Reply, no_route};
use crate::base::error::{Error, Result};
use crate::package::Name;
use channel::Channel;
use upstream::PROTOCOL;

/// cozy-stack gives its own lookups 5 s.
pub const DEADLINE: Duration = Duration::from_secs(4);

pub static PACKAGES: Packages = Packages {
    protocol: &PROTOCOL,
    name,
    has_platforms: false,
    is_yanked: |_| false,
    companions: |mirror, lookup, release, _| {
        Box::pin(assets::read_companions(mirror, lookup, release))
    },
};

fn is_slug(text: &str) -> bool {
    (1..=255).contains(&text.len())
        && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

/// Stands for all the apps of a space.
fn everything(space: Option<&str>) -> Result<Name> {
    let is_space = |text: &str| {
        text.starts_with(|first: char| first.is_ascii_lowercase())
            && is_slug(&text.replace('_', "-"))
    };
    match space {
        Some(space) if !is_space(space) => Err(Error::malformed(format!(
            "`{space}` is not a space: a lower-case letter, then those, digits, `-` and `_`"
        ))),
        _ => Ok(Name::new(PROTOCOL.kind, space, "")),
    }
}

fn name(space: Option<&str>, slug: &str) -> Result<Name> {
    if !is_slug(slug) {
        return Err(Error::malformed(format!(
            "`{slug}` is not an app slug: lower-case letters, digits and `-`"
        )));
    }
    everything(space).map(|_| Name::new(PROTOCOL.kind, space, slug))
}

/// The space, and what follows `registry`.
fn split<'a>(path: &'a [&'a str]) -> Option<(Option<&'a str>, &'a [&'a str])> {
    match path {
        ["registry", rest @ ..] => Some((None, rest)),
        [space, "registry", rest @ ..] => Some((Some(space), rest)),
        _ => None,
    }
}

pub fn is_archive(path: &[&str]) -> bool {
    matches!(split(path), Some((_, [_, _, "tarball", _])))
}

pub fn is_publishing(method: &Method, path: &[&str]) -> bool {
    split(path).is_some_and(|(_, rest)| publish::is_route(method, rest))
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

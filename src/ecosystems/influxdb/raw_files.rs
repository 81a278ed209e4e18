//! Serves the single files that an InfluxDB 3 server fetches for a `gh:OWNER/NAME/FILE` path. Each
//! file is extracted from the plugin's verified archive.

use std::cmp::Reverse;
use std::fs::File;
use std::io::{self, Seek};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt};
use tokio_util::io::ReaderStream;

use super::packages::PLUGINS;
use super::plugin::{PLUGIN, name};
use crate::archive::extract_file;
use crate::base::{Error, Reference, Result, blocking_limited, version};
use crate::ecosystems::common::{Call, Reply, Wanted, choose};
use crate::mirror::Mirror;
use crate::registry::Release;
use crate::service::Lookup;

/// How long to wait for the newest archive when an older one is held and could be served instead.
const NEWEST_ARCHIVE_TIMEOUT: Duration = Duration::from_secs(8);

/// Serves the file at `path` in a plugin. `plugin` is `NAME`, `NAME@VERSION` or `NAME@CONSTRAINT`.
pub async fn answer(call: &Call<'_>, plugin: &str, path: &[&str]) -> Result<Reply> {
    let Call { mirror, lookup, .. } = call;
    name(plugin.split_once('@').map_or(plugin, |(name, _)| name))?;
    let wanted = Wanted::from(Reference::of_kind(PLUGIN, plugin).map_err(Error::malformed)?);
    let newest = choose(mirror, lookup, &PLUGINS, &wanted).await?;
    let older = older_held(mirror, lookup, &wanted, &newest).await;
    let limited = match older {
        Some(_) => lookup.with_deadline(lookup.deadline.min(lookup.now() + NEWEST_ARCHIVE_TIMEOUT)),
        None => lookup.clone(),
    };
    let (release, archive) = match (verified_archive(mirror, &limited, &newest).await, older) {
        // InfluxDB fetches the file whenever a trigger starts, so an outage must not stop triggers.
        (Err(error), Some(older)) => {
            lookup.warn_serving_stale(&newest, &error);
            let older = mirror.registry.admit(lookup, older).await?;
            let archive = verified_archive(mirror, lookup, &older).await?;
            (older, archive)
        }
        (archive, _) => (newest, archive?),
    };

    let store = Arc::clone(&mirror.store);
    let file_path = path.join("/");
    let extract = move || {
        let mut file = store.spool()?;
        let unreadable =
            |cause: io::Error| Error::upstream(format!("cannot read its archive: {cause}"));
        let size = extract_file(&archive, &file_path, &mut file).map_err(unreadable)?;
        let size = size.ok_or_else(|| Error::not_found(format!("it has no file `{file_path}`")))?;
        file.rewind().map_err(unreadable).map(|()| (file, size))
    };
    let (file, size) = blocking_limited(extract).await.map_err(|error| error.about(&release))?;
    let chunks = ReaderStream::new(tokio::fs::File::from_std(file))
        .map_err(|cause| Error::store(format!("cannot read the extracted file: {cause}")));
    let media_type = "text/plain; charset=utf-8";
    Ok(Reply::Stream { media_type, size: Some(size), chunks: chunks.boxed() })
}

async fn verified_archive(
    mirror: &Mirror,
    lookup: &Lookup,
    release: &Release,
) -> Result<Arc<File>> {
    let reader = mirror.artifacts.open(lookup, &release.artifact(""), None).await?;
    let timed_out = || Error::timeout(format!("{release} is still downloading; try again"));
    lookup.wait_for(reader.into_verified_file()).await.ok_or_else(timed_out)?
}

/// The newest matching release whose archive is in the store, to fall back on. Returns `None` if
/// `newest` itself is in the store, since no fallback is needed then.
async fn older_held(
    mirror: &Mirror,
    lookup: &Lookup,
    wanted: &Wanted,
    newest: &Release,
) -> Option<Release> {
    if mirror.artifacts.is_held(lookup, &newest.artifact("")).await {
        return None;
    }
    let list = mirror.registry.releases(lookup, &newest.package.name).await.ok()?;
    let fits = |release: &&Release| {
        !list.held(release).is_empty()
            && !(PLUGINS.is_yanked)(&release.entry)
            && wanted.allows(release.version())
    };
    let mut fitting: Vec<&Release> = list.releases.iter().filter(fits).collect();
    let rank = |text: &str| Reverse((version::is_stable(text), version::sort_key(text)));
    fitting.sort_by_cached_key(|release| rank(release.version()));
    for release in fitting {
        if mirror.artifacts.is_held(lookup, &release.artifact("")).await {
            return Some(release.clone());
        }
    }
    None
}

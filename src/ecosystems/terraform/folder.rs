//! Imports the layout that `terraform providers mirror` writes: `HOST/NAMESPACE/TYPE/` holds each
//! version's zips, and a `VERSION.json` with their hashes.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::Value;

use super::address::{SETTINGS, provider_name};
use super::providers::{PROTOCOL, bare_entry, mirror_offer};
use crate::artifacts::Offer;
use crate::base::{Error, Result, authority, blocking, json, read_text_file};
use crate::config::Upstream;
use crate::ecosystems::common::platforms::parse_platform;
use crate::maintenance::bundle::{self, Summary};
use crate::mirror::Mirror;
use crate::registry::{Release, candidates};
use crate::service::{Lookup, Name, Package, VersionEntry};

struct Zip {
    name: Name,
    listed: VersionEntry,
    variant: String,
    filename: String,
}

impl Zip {
    /// `path` is relative to the mirror folder.
    fn at(path: &Path) -> Result<Zip> {
        let form = "HOST/NAMESPACE/TYPE/terraform-provider-TYPE_VERSION_OS_ARCH.zip";
        let misnamed = || Error::malformed(format!("its path is not {form}"));
        let parts: Option<Vec<&str>> = path.iter().map(|part| part.to_str()).collect();
        let Some([host, namespace, kind, filename]) = parts.as_deref() else {
            return Err(misnamed());
        };
        let prefix = format!("terraform-provider-{kind}_");
        let (start, rest) = filename.split_at_checked(prefix.len()).ok_or_else(misnamed)?;
        let stem = rest.rsplit_once('.').filter(|_| start.eq_ignore_ascii_case(&prefix));
        let (version, platform) =
            stem.and_then(|(stem, _)| stem.split_once('_')).ok_or_else(misnamed)?;
        Ok(Zip {
            name: provider_name(Some(host), &format!("{namespace}/{kind}"))?,
            listed: bare_entry(version).ok_or_else(misnamed)?,
            variant: parse_platform(platform)?,
            filename: (*filename).to_owned(),
        })
    }
}

/// Finds the zips in `folder` and up to `depth` levels below it, sorted by path. Blocks.
fn find_zips(folder: &Path, depth: usize) -> io::Result<Vec<PathBuf>> {
    let mut entries = std::fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()?;
    entries.sort_by_cached_key(|entry| entry.file_name());
    // Hidden files are skipped: on other file systems, macOS leaves `._name.zip` beside each file.
    entries.retain(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
    let mut zips = Vec::new();
    for path in entries.iter().map(|entry| entry.path()) {
        let extension = path.extension().unwrap_or_default();
        if path.is_dir() && depth > 0 {
            zips.extend(find_zips(&path, depth - 1)?);
        } else if path.is_file() && extension.eq_ignore_ascii_case("zip") {
            zips.push(path);
        }
    }
    Ok(zips)
}

pub async fn import(mirror: &Mirror, lookup: &Lookup, folder: &Path) -> Result<Summary> {
    let root = folder.to_owned();
    let zips = blocking(move || Ok(find_zips(&root, 3))).await?;
    let zips = zips.map_err(|cause| Error::store(cause.to_string()))?;
    if zips.is_empty() {
        let why =
            "it has no HOST/NAMESPACE/TYPE/*.zip, as `terraform providers mirror` writes them";
        return Err(Error::not_found(why));
    }
    let mut summary = Summary::default();
    for path in zips {
        let relative = path.strip_prefix(folder).unwrap_or(&path).to_owned();
        if let Err(error) = import_zip(mirror, lookup, path, &relative, &mut summary).await {
            summary.failures.push(error.about(relative.display()).to_string());
        }
    }
    Ok(summary)
}

/// Reads a `VERSION.json`, which may be missing. Blocks.
fn read_hashes(path: &Path) -> Result<Value> {
    if !path.exists() {
        return Ok(Value::Null);
    }
    let text = read_text_file(path).map_err(Error::malformed)?;
    json::parse(text.as_bytes()).map_err(|error| error.about(path.display()))
}

async fn import_zip(
    mirror: &Mirror,
    lookup: &Lookup,
    path: PathBuf,
    relative: &Path,
    summary: &mut Summary,
) -> Result<()> {
    let zip = Zip::at(relative)?;
    let beside = path.with_file_name(format!("{}.json", zip.listed.spelling()));
    let hashes = blocking(move || read_hashes(&beside)).await?;
    // If several upstreams serve the host, prefer the registry at that very host, since that is
    // where the folder's files came from.
    let host = zip.name.scope();
    let candidates = candidates(&lookup.context, &zip.name);
    let own = candidates.iter().find(|package| authority(package.upstream.url.reveal()) == host);
    let package = match own.or(candidates.first()) {
        Some(package) => package.clone(),
        None => {
            summary.warn(format!(
                "no context lists an upstream for {host}; add https://{host} to serve its providers"
            ));
            let upstream = Upstream::at_url(&SETTINGS, &format!("https://{host}"));
            let upstream = upstream.map_err(|error| Error::malformed(error.to_string()))?;
            Package { name: zip.name.clone(), upstream: Arc::new(upstream) }
        }
    };
    let offer = mirror_offer(zip.filename.clone(), &hashes["archives"][&zip.variant]);
    let offer = offer.unwrap_or_else(|| Offer { filename: zip.filename, ..Offer::default() });
    let file = Release::new(&PROTOCOL, package, Arc::new(zip.listed)).artifact(&zip.variant);
    bundle::adopt(mirror, &file, offer, path, summary).await
}

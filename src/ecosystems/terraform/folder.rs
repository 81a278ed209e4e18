//! Imports the layout that `terraform providers mirror` writes: `HOST/NAMESPACE/TYPE/` holds each
//! version's zips, and a `VERSION.json` with their hashes.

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
        let misnamed = || {
            Error::malformed(
                "its path is not HOST/NAMESPACE/TYPE/terraform-provider-TYPE_VERSION_OS_ARCH.zip",
            )
        };
        let parts: Option<Vec<&str>> = path.iter().map(|part| part.to_str()).collect();
        let Some([host, namespace, kind, filename]) = parts.as_deref() else {
            return Err(misnamed());
        };
        let prefix = format!("terraform-provider-{kind}_");
        let rest = filename
            .get(..prefix.len())
            .filter(|start| start.eq_ignore_ascii_case(&prefix))
            .and_then(|_| filename.get(prefix.len()..));
        let (version, platform) =
            rest.and_then(|rest| rest.rsplit_once('.')?.0.split_once('_')).ok_or_else(misnamed)?;
        Ok(Zip {
            name: provider_name(Some(host), &format!("{namespace}/{kind}"))?,
            listed: bare_entry(version).ok_or_else(misnamed)?,
            variant: parse_platform(platform)?,
            filename: (*filename).to_owned(),
        })
    }

    /// The name of the `VERSION.json` in the same folder, which lists the zip's hashes.
    fn hashes_file(&self) -> String {
        format!("{}.json", self.listed.spelling())
    }

    /// The zip's offer, with any hashes that `hashes`, its parsed `VERSION.json`, lists for it.
    fn offer(&self, hashes: &Value) -> Offer {
        let unhashed = || Offer { filename: self.filename.clone(), ..Offer::default() };
        mirror_offer(self.filename.clone(), &hashes["archives"][&self.variant])
            .unwrap_or_else(unhashed)
    }
}

/// Finds the zips in `folder` and up to `depth` levels below it, sorted by path. Blocks.
fn find_zips(folder: &Path, depth: usize, found: &mut Vec<PathBuf>) -> std::io::Result<()> {
    let mut paths: Vec<PathBuf> = std::fs::read_dir(folder)?
        .map(|entry| entry.map(|entry| entry.path()))
        .collect::<std::io::Result<_>>()?;
    paths.sort();
    // Hidden files are skipped: on other file systems, macOS leaves `._name.zip` beside each file.
    for path in paths.into_iter().filter(|path| {
        !path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
    }) {
        if path.is_dir() && depth > 0 {
            find_zips(&path, depth - 1, found)?;
        } else if path.is_file()
            && path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("zip"))
        {
            found.push(path);
        }
    }
    Ok(())
}

pub async fn import(mirror: &Mirror, lookup: &Lookup, folder: &Path) -> Result<Summary> {
    let (root, mut zips) = (folder.to_owned(), Vec::new());
    let zips = blocking(move || {
        find_zips(&root, 3, &mut zips)
            .map(|()| zips)
            .map_err(|cause| Error::store(cause.to_string()))
    })
    .await?;
    if zips.is_empty() {
        return Err(Error::not_found(
            "it has no HOST/NAMESPACE/TYPE/*.zip, as `terraform providers mirror` writes them",
        ));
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

async fn import_zip(
    mirror: &Mirror,
    lookup: &Lookup,
    path: PathBuf,
    relative: &Path,
    summary: &mut Summary,
) -> Result<()> {
    let zip = Zip::at(relative)?;
    let beside = path.with_file_name(zip.hashes_file());
    let hashes: Value = blocking(move || match beside.exists() {
        true => json::parse(read_text_file(&beside).map_err(Error::malformed)?.as_bytes())
            .map_err(|error| error.about(beside.display())),
        false => Ok(Value::Null),
    })
    .await?;
    // If several upstreams serve the host, prefer the registry at that very host, since that is
    // where the folder's files came from.
    let (host, candidates) = (zip.name.scope(), candidates(&lookup.context, &zip.name));
    let own = candidates.iter().find(|package| authority(package.upstream.url.reveal()) == host);
    let package = match own.or(candidates.first()) {
        Some(package) => package.clone(),
        None => {
            summary.warn(format!(
                "no context lists an upstream for {host}; add https://{host} to serve its providers"
            ));
            Package {
                name: zip.name.clone(),
                upstream: Arc::new(
                    Upstream::registry_at(&SETTINGS, host)
                        .map_err(|mistake| Error::malformed(mistake.to_string()))?,
                ),
            }
        }
    };
    let offer = zip.offer(&hashes);
    bundle::adopt(
        mirror,
        &Release::new(&PROTOCOL, package, Arc::new(zip.listed)).artifact(&zip.variant),
        offer,
        path,
        summary,
    )
    .await
}

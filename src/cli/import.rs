use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Args;
use serde_json::Value;

use super::{Exit, Format, Setting, export, output};
use crate::base::error::{Error, Result};
use crate::base::text::{self, count};
use crate::base::{blocking, json};
use crate::config::Upstream;
use crate::ecosystems::terraform::folder::Zip;
use crate::lookup::Lookup;
use crate::maintenance::bundle::{self, Summary};
use crate::maintenance::upkeep;
use crate::mirror::Mirror;
use crate::package::Package;
use crate::registry::{Release, candidates};

/// Add a bundle, or a `terraform providers mirror` folder, to the store
#[derive(Args)]
#[command(after_help = "\
Examples:
  plugmirror import bundle.tar
  plugmirror import ./terraform-providers

Digests and signatures are checked again, and a pin in the store is never replaced.")]
pub struct Arguments {
    /// A file from `plugmirror export` (- for standard input), or a folder
    path: PathBuf,
    #[command(flatten)]
    format: Format,
}

pub async fn run(Arguments { path, format }: Arguments, setting: Setting) -> Exit {
    let (mirror, lookup) = &setting.open().await?;
    let imported = if path == Path::new("-") {
        bundle::import(mirror, std::io::stdin()).await
    } else if path.is_dir() {
        import_folder(mirror, lookup, &path).await
    } else {
        let file = std::fs::File::open(&path)
            .map_err(|cause| Error::store(format!("cannot read {}: {cause}", path.display())))?;
        bundle::import(mirror, file).await
    };
    let summary = imported.map_err(|error| error.about(path.display()))?;
    upkeep::announce_change(mirror).await?;
    let left_out = if summary.failures.is_empty() {
        String::new()
    } else {
        format!(", {} left out", summary.failures.len())
    };
    let headline = format!(
        "Imported {} ({}); {} already held{left_out}.",
        count(summary.files, "file"),
        output::size(summary.bytes),
        summary.already_held
    );
    export::report(&summary, &headline, &format, output::line)
}

/// The zips down to `depth` folders below, in order. Blocks.
fn find_zips(folder: &Path, depth: usize, found: &mut Vec<PathBuf>) -> std::io::Result<()> {
    let mut paths: Vec<PathBuf> = std::fs::read_dir(folder)?
        .map(|entry| entry.map(|entry| entry.path()))
        .collect::<std::io::Result<_>>()?;
    paths.sort();
    // macOS leaves `._name.zip` beside each file on a foreign disk.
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

async fn import_folder(mirror: &Arc<Mirror>, lookup: &Lookup, folder: &Path) -> Result<Summary> {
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
    mirror: &Arc<Mirror>,
    lookup: &Lookup,
    path: PathBuf,
    relative: &Path,
    summary: &mut Summary,
) -> Result<()> {
    let zip = Zip::at(relative)?;
    let beside = path.with_file_name(zip.hashes_file());
    let hashes: Value = blocking(move || match beside.exists() {
        true => json::parse(text::read_file(&beside).map_err(Error::malformed)?.as_bytes())
            .map_err(|error| error.about(beside.display())),
        false => Ok(Value::Null),
    })
    .await?;
    // Of several upstreams for the host, its own registry is where the folder came from.
    let (host, candidates) = (zip.name.scope(), candidates(&lookup.context, &zip.name));
    let own = candidates
        .iter()
        .find(|package| crate::base::secret::authority(package.upstream.url.reveal()) == host);
    let package = match own.or(candidates.first()) {
        Some(package) => package.clone(),
        None => {
            summary.warn(format!(
                "no context lists an upstream for {host}; add https://{host} to serve its providers"
            ));
            Package {
                name: zip.name.clone(),
                upstream: Arc::new(
                    Upstream::registry_at(crate::ecosystems::terraform::ECOSYSTEM.settings, host)
                        .map_err(|mistake| Error::malformed(mistake.to_string()))?,
                ),
            }
        }
    };
    let offer = zip.offer(&hashes);
    bundle::adopt(
        mirror,
        &Release::new(mirror.registry.protocol(package.name.kind)?, package, Arc::new(zip.listed))
            .artifact(&zip.variant),
        offer,
        path,
        summary,
    )
    .await
}

use std::io::Read;
use std::path::{Path, PathBuf};

use clap::Args;
use serde::Serialize;

use super::export;
use super::invocation::{Exit, Failure, Invocation};
use super::output::{self, Format};
use crate::base::{Error, Result, count};
use crate::ecosystems::import_folder;
use crate::maintenance::bundle::{self, ListedFile, Summary};
use crate::maintenance::upkeep;

/// Add a bundle, or a `terraform providers mirror` folder, to the store
#[derive(Args)]
#[command(after_help = "\
Examples:
  plugmirror import bundle.tar
  plugmirror import --dry-run bundle.tar
  plugmirror import ./terraform-providers

Digests and signatures are checked again, and a pin in the store is never replaced.")]
pub struct Arguments {
    /// A file from `plugmirror export` (- for standard input), or a folder
    path: PathBuf,
    /// Check a bundle and list its files, and import nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    format: Format,
}

pub async fn run(Arguments { path, dry_run, format }: Arguments, invocation: Invocation) -> Exit {
    if dry_run {
        return run_dry(&path, &format, invocation).await;
    }
    // The bundle is opened first, so that a mistyped path does not leave a new store behind.
    let bundle = (path == Path::new("-") || !path.is_dir()).then(|| open(&path)).transpose()?;
    let (mirror, lookup) = &invocation.open().await?;
    let imported = match bundle {
        Some(bundle) => bundle::import(mirror, bundle).await,
        None => import_folder(mirror, lookup, &path).await,
    };
    let summary = imported.map_err(|error| error.about(path.display()))?;
    // An import that was killed may have left pins on this disk that the bucket lacks.
    upkeep::send_unsent(mirror).await;
    super::invocation::announce_change(mirror).await?;
    export::report(&summary, &summary, &headline("Imported", &summary), &format, output::line)
}

fn open(path: &Path) -> Result<Box<dyn Read + Send>> {
    if path == Path::new("-") {
        return Ok(Box::new(std::io::stdin()));
    }
    let file = std::fs::File::open(path)
        .map_err(|cause| Error::store(format!("cannot read {}: {cause}", path.display())))?;
    Ok(Box::new(file))
}

fn headline(verb: &str, summary: &Summary) -> String {
    let left_out = match summary.failures.len() {
        0 => String::new(),
        failures => format!(", {failures} left out"),
    };
    let files = count(summary.files, "file");
    let size = output::size(summary.bytes);
    format!("{verb} {files} ({size}); {} already held{left_out}.", summary.already_held)
}

#[derive(Serialize)]
struct DryRunReport<'a> {
    #[serde(flatten)]
    summary: &'a Summary,
    dry_run: bool,
    contents: &'a [ListedFile],
}

async fn run_dry(path: &Path, format: &Format, mut invocation: Invocation) -> Exit {
    if path.is_dir() {
        return Err(Failure::Usage("--dry-run takes a bundle, not a folder".to_owned()));
    }
    invocation.config.store.may_create = false;
    let (mirror, _) = &invocation.open().await?;
    let checked = bundle::dry_run_import(mirror, open(path)?).await;
    let (summary, contents) = &checked.map_err(|error| error.about(path.display()))?;
    if !format.json {
        let row = |it: &ListedFile| {
            let size = it.size.map(output::size).unwrap_or_default();
            [&it.reference, &it.platform, &it.state, &size, &it.upstream].map(String::clone)
        };
        let headings = ["RELEASE", "PLATFORM", "STATE", "SIZE", "UPSTREAM"];
        output::table(headings, contents.iter().map(row));
    }
    let json = DryRunReport { summary, dry_run: true, contents };
    export::report(summary, &json, &headline("Would import", summary), format, output::line)
}

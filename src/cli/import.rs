use std::path::{Path, PathBuf};

use clap::Args;

use super::export;
use super::output::{self, Format};
use super::session::{Exit, Session};
use crate::base::error::Error;
use crate::base::text::count;
use crate::ecosystems::import_folder;
use crate::maintenance::{bundle, upkeep};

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

pub async fn run(Arguments { path, format }: Arguments, session: Session) -> Exit {
    let (mirror, lookup) = &session.open().await?;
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
    export::report(&summary, &summary, &headline, &format, output::line)
}

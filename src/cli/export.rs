use std::io::{BufWriter, IsTerminal, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use clap::Args;

use super::prefetch::{Mode, Planner, Target, Targets};
use super::{Exit, Failure, Format, Setting, exit, ls, output, protocol};
use crate::base::blocking;
use crate::base::error::{Error, Result};
use crate::base::text::count;
use crate::mirror::Lookup;
use crate::mirror::bundle::{self, Summary};
use crate::store::PinName;

/// Write held releases to one file, to `import` them elsewhere
#[derive(Args)]
#[command(after_help = "\
Examples:
  plugmirror export --output everything.tar
  plugmirror export --output project.tar ./infra 'cozy:*'

It packs what is held and contacts no upstream: run `prefetch` first.")]
pub struct Arguments {
    /// The bundle to write, or - for standard output
    #[arg(long, short, value_name = "FILE", env = "PLUGMIRROR_OUTPUT")]
    output: PathBuf,
    #[command(flatten)]
    targets: Targets,
    #[command(flatten)]
    format: Format,
}

pub async fn run(
    Arguments { output: path, targets, format }: Arguments,
    mut setting: Setting,
) -> Exit {
    let to_stdout = path == Path::new("-");
    if to_stdout && (format.json || std::io::stdout().is_terminal()) {
        return Err(Failure::Usage(
            "`--output -` needs standard output to itself: redirect it, and leave out --json"
                .to_owned(),
        ));
    }
    (setting.config.offline, setting.config.client_platforms) = (true, targets.platforms.clone());
    let in_context = setting.named_context.is_some();
    let lookup = setting.open().await?;
    let (names, mut failures) = select(&lookup, &targets, in_context).await?;
    if names.is_empty() && failures.is_empty() {
        failures.push(format!(
            "there is nothing to export from the store at {}",
            lookup.config().store.place
        ));
    }
    let mut summary = match failures.is_empty() {
        true if to_stdout => {
            finish(
                bundle::export(
                    &lookup.mirror,
                    names,
                    protocol,
                    BufWriter::with_capacity(1 << 20, std::io::stdout()),
                )
                .await?,
            )?
            .0
        }
        true => to_file(&lookup, names, path.clone()).await?,
        false => Summary::default(),
    };
    summary.failures = failures;
    let headline = match summary.failures.is_empty() {
        true => format!(
            "Exported {} ({}) to {}.",
            count(summary.files, "file"),
            output::size(summary.bytes),
            path.display()
        ),
        false => "Wrote no bundle, since it would be incomplete.".to_owned(),
    };
    report(&summary, &headline, &format, if to_stdout { output::note } else { output::line })
}

pub fn report(summary: &Summary, headline: &str, format: &Format, say: fn(String)) -> Exit {
    summary.warnings.iter().for_each(|warning| output::note(format!("warning: {warning}")));
    summary.failures.iter().for_each(|failure| output::note(format!("error: {failure}")));
    if format.json {
        output::json(summary)
    } else {
        say(headline.to_owned())
    }
    exit(summary.failures.is_empty())
}

/// A reference takes every held version that it matches; then come the dependencies of each.
async fn select(
    lookup: &Lookup,
    targets: &Targets,
    in_context: bool,
) -> Result<(Vec<PinName>, Vec<String>), Failure> {
    let parsed = targets.parse()?;
    let platforms = targets.platforms.clone();
    let is_wanted = |name: &PinName| {
        platforms.is_empty() || name.variant.is_empty() || platforms.contains(&name.variant)
    };
    if parsed.is_empty() {
        return Ok((
            ls::select(lookup, None, in_context).await?.into_iter().filter(is_wanted).collect(),
            Vec::new(),
        ));
    }
    let (mut to_plan, mut names, mut failures) = (Vec::new(), Vec::new(), Vec::new());
    for target in parsed {
        let Target::Reference(reference) = target else {
            to_plan.push(target);
            continue;
        };
        let matched: Vec<PinName> = ls::select(lookup, Some(vec![reference.clone()]), in_context)
            .await?
            .into_iter()
            .filter(is_wanted)
            .collect();
        if matched.is_empty() {
            failures.push(format!("{reference}: nothing that is held matches; prefetch it first"));
        }
        // What this context would not serve, or no longer has, has no dependencies to follow.
        for name in &matched {
            let exact = crate::mirror::inventory::label(lookup.config(), name).parse().ok();
            if let Some(exact) = exact
                && super::prefetch::choose(lookup, &exact)
                    .await
                    .is_ok_and(|release| release.package.upstream.name == name.upstream)
            {
                to_plan.push(Target::Reference(exact));
            }
        }
        names.extend(matched);
    }
    let plan = Planner::new(lookup, Mode::Survey, targets).run(to_plan).await;
    failures.extend(
        plan.failures
            .iter()
            .map(|failure| failure.error.replace(", and the mirror is offline", "")),
    );
    names.extend(plan.files.into_iter().map(|file| file.name));
    Ok((names, failures))
}

fn cannot_write(cause: &dyn std::fmt::Display) -> Error {
    Error::store(format!("cannot write the bundle: {cause}"))
}

fn finish<W: Write>((summary, buffered): (Summary, BufWriter<W>)) -> Result<(Summary, W)> {
    let mut out = buffered.into_inner().map_err(|cause| cannot_write(cause.error()))?;
    out.flush().map_err(|cause| cannot_write(&cause)).map(|()| (summary, out))
}

/// The file appears whole or not at all, and a failure leaves an older one as it was.
async fn to_file(lookup: &Lookup, names: Vec<PinName>, path: PathBuf) -> Result<Summary> {
    // A device or a pipe, such as /dev/stdout, must be written to, not replaced.
    if path.metadata().is_ok_and(|existing| !existing.is_file()) {
        let device = std::fs::File::options()
            .write(true)
            .open(&path)
            .map_err(|cause| cannot_write(&cause).about(path.display()))?;
        return Ok(finish(
            bundle::export(
                &lookup.mirror,
                names,
                protocol,
                BufWriter::with_capacity(1 << 20, device),
            )
            .await?,
        )?
        .0);
    }
    let folder =
        path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let mut staging = tempfile::Builder::new();
    let staged = staging
        .prefix(".plugmirror-export-")
        .permissions(std::fs::Permissions::from_mode(0o644))
        .tempfile_in(folder);
    let staged = staged.map_err(|cause| cannot_write(&cause))?;
    let written =
        bundle::export(&lookup.mirror, names, protocol, BufWriter::with_capacity(1 << 20, staged))
            .await?;
    blocking(move || {
        let (summary, staged) = finish(written)?;
        staged.as_file().sync_all().map_err(|cause| cannot_write(&cause))?;
        staged.persist(&path).map(|_| summary).map_err(|cause| cannot_write(&cause))
    })
    .await
}

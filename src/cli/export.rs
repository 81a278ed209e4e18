use std::collections::{BTreeSet, HashSet};
use std::fs::{File, Permissions};
use std::io::{IsTerminal, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Args;
use serde::Serialize;
use tempfile::NamedTempFile;

use super::invocation::{Exit, Failure, Invocation, exit};
use super::ls;
use super::output::{self, Format};
use super::targets::{Targets, count_not_mirrored, note_assumptions};
use crate::artifacts::Pin;
use crate::base::{Reference, Result, blocking, count};
use crate::client::plan::planner::{Mode, PlanOptions};
use crate::client::plan::{Assumption, Plan, PlanFailure, plan};
use crate::client::project::{NotMirrored, Target};
use crate::client::user::context::as_user;
use crate::ecosystems;
use crate::ecosystems::common::choose;
use crate::git::HeldRefs;
use crate::maintenance::bundle::{self, HeldElsewhere, Summary, cannot_write};
use crate::maintenance::{inventory, repositories};
use crate::mirror::Mirror;
use crate::service::Lookup;
use crate::store::PinName;

/// Write held releases to one file, to `import` them elsewhere
#[derive(Args)]
#[command(after_help = "\
Examples:
  plugmirror export --output everything.tar
  plugmirror export --output project.tar ./infra 'cozy:*'
  plugmirror export --output june.tar.gz --without may.tar.gz

It packs what is held and contacts no upstream: run `prefetch` first.")]
pub struct Arguments {
    /// The bundle to write, or - for standard output. A name that ends in .gz or .tgz is compressed
    #[arg(long, short, value_name = "FILE", env = "PLUGMIRROR_OUTPUT")]
    output: PathBuf,
    /// Leave out what this has: an earlier bundle, or `ls --json` from the other side. May be repeated
    #[arg(long, value_name = "FILE")]
    without: Vec<PathBuf>,
    #[command(flatten)]
    targets: Targets,
    #[command(flatten)]
    format: Format,
}

pub async fn run(arguments: Arguments, mut invocation: Invocation) -> Exit {
    let Arguments { output: path, without, targets, format } = arguments;
    let to_stdout = path == Path::new("-");
    if to_stdout && (format.json || std::io::stdout().is_terminal()) {
        let why = "`--output -` needs standard output to itself: redirect it, and leave out --json";
        return Err(Failure::Usage(why.to_owned()));
    }
    if is_among(path.clone(), without.clone()).await? {
        let why =
            "the new bundle would replace the one that it leaves out; choose another --output";
        return Err(Failure::Usage(why.to_owned()));
    }
    let ending = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    if ["xz", "bz2", "zst", "zip"].contains(&ending.as_str()) {
        output::warning(format!(
            "the bundle is a plain tar despite `.{ending}`; only `.gz` compresses it"
        ));
    }
    invocation.config.offline = true;
    invocation.config.client_platforms = targets.platforms.clone();
    let (mirror, lookup) = &invocation.open_existing().await?;
    let mut elsewhere = HeldElsewhere::default();
    for file in &without {
        elsewhere.add(mirror, file).await.map_err(|error| error.about(file.display()))?;
    }
    let Selection { names, warnings, failures, project_failures, not_mirrored, assumed } =
        select(mirror, lookup, &targets).await?;
    note_assumptions(&assumed);
    let mut summary = if !failures.is_empty() {
        Summary::of_failures(failures)
    } else if to_stdout {
        bundle::export(mirror, names, elsewhere, std::io::stdout()).await?.0
    } else {
        to_file(mirror, names, elsewhere, path.clone()).await?
    };
    summary.warnings.extend(warnings);
    let is_written = summary.failures.is_empty();
    if !project_failures.is_empty() {
        let advice = "`prefetch` says why upstream cannot supply something, and --exclude leaves a project out";
        summary.notes.insert(advice.to_owned());
    }
    summary.failures.extend(project_failures);
    let outcome = if is_written {
        let files = count(summary.files, "file");
        let omitted = format!(", without {} that the other side has", summary.already_held);
        let omitted = if without.is_empty() { "" } else { &omitted };
        let lacking = match summary.failures.len() {
            0 => String::new(),
            errors => format!("; incomplete for the projects in {}", count(errors, "error")),
        };
        let size = output::size(summary.bytes);
        format!("Exported {files} ({size}) to {}{omitted}{lacking}", path.display())
    } else {
        "Wrote no bundle, since it would be incomplete".to_owned()
    };
    let headline = format!("{outcome}{}.", count_not_mirrored(";", &not_mirrored));
    let json = Exported {
        summary: &summary,
        written: is_written,
        not_mirrored: &not_mirrored,
        assumed: &assumed,
    };
    report(&summary, &json, &headline, &format, if to_stdout { output::note } else { output::line })
}

/// Whether `path` is an existing file that one of `others` names too.
async fn is_among(path: PathBuf, others: Vec<PathBuf>) -> Result<bool> {
    blocking(move || {
        let mut others = others.iter().flat_map(|other| other.canonicalize());
        Ok(path.canonicalize().is_ok_and(|path| others.any(|other| other == path)))
    })
    .await
}

#[derive(Serialize)]
struct Exported<'a> {
    #[serde(flatten)]
    summary: &'a Summary,
    written: bool,
    not_mirrored: &'a [NotMirrored],
    assumed: &'a [Assumption],
}

/// Prints the summary's warnings and failures, and then `json` or `headline`, as `format` asks.
pub fn report(
    summary: &Summary,
    json: &impl Serialize,
    headline: &str,
    format: &Format,
    print_line: fn(String),
) -> Exit {
    summary.notes.iter().for_each(|note| output::note(format!("note: {note}")));
    summary.warnings.iter().for_each(output::warning);
    summary.failures.iter().for_each(|failure| output::note(format!("error: {failure}")));
    if format.json {
        output::json(json)
    } else {
        print_line(headline.to_owned())
    }
    exit(summary.failures.is_empty())
}

/// The pins to export, and what the user should be told about them.
#[derive(Default)]
struct Selection {
    names: Vec<PinName>,
    warnings: BTreeSet<String>,
    /// Any of these keeps the bundle from being written.
    failures: Vec<String>,
    /// The failures of some projects, beside which others are whole.
    project_failures: Vec<String>,
    not_mirrored: Vec<NotMirrored>,
    assumed: Vec<Assumption>,
}

impl Selection {
    /// Takes in a plan's files and remarks, and returns its failures.
    fn add(&mut self, plan: Plan) -> Vec<String> {
        self.names.extend(plan.files.into_iter().map(|file| file.name));
        self.warnings.extend(plan.warnings);
        self.not_mirrored.extend(plan.not_mirrored);
        self.assumed.extend(plan.assumed);
        // The usual "not held" message says that the mirror is offline. `export` made it so itself,
        // and that would only confuse the user, so the message is reworded.
        let describe = |failure: &PlanFailure| match failure.only_not_held() {
            Some(subject) => {
                format!("{subject} is not held; prefetch or import it{}", failure.needed_by())
            }
            None => format!("{}{}", failure.error, failure.needed_by()),
        };
        plan.failures.iter().map(describe).collect()
    }

    /// Keeps the pins for `platforms`, or returns none if all of their files have been evicted.
    async fn for_platforms(
        &mut self,
        mirror: &Arc<Mirror>,
        pins: Vec<PinName>,
        platforms: &[String],
    ) -> Result<Vec<PinName>> {
        let (wanted, others): (Vec<_>, Vec<_>) = pins.into_iter().partition(|name| {
            platforms.is_empty() || !name.kind.has_platforms() || platforms.contains(&name.variant)
        });
        let label = |name| inventory::label(&mirror.config, name);
        let covered: HashSet<String> = wanted.iter().map(label).collect();
        for release in others.iter().map(label).filter(|release| !covered.contains(release)) {
            let platforms = platforms.join(" or ");
            self.warnings.insert(format!("left out {release}: it is not held for {platforms}"));
        }
        // Refs have no file to check here. The bundle's writer reports an evicted repository.
        if wanted.iter().any(repositories::is_ref) {
            return Ok(wanted);
        }
        for name in &wanted {
            if let Some(pin) = Pin::read(&mirror.store, name).await?
                && mirror.artifacts.has_file(&pin).await?
            {
                return Ok(wanted);
            }
        }
        Ok(Vec::new())
    }
}

/// The matched refs that `prefetch` named. Other tags are held too, but not their dependencies.
async fn prefetched_refs(mirror: &Mirror, matched: &[PinName]) -> Result<Vec<Reference>> {
    let mut references = Vec::new();
    for repository in repositories::of(matched) {
        let held = HeldRefs::read(&mirror.store, &repository).await?;
        let named = repositories::named(&held.list).map(|revision| repository.beside(revision, ""));
        let named = named.filter(|name| matched.contains(name));
        let labels = named.map(|name| inventory::label(&mirror.config, &name));
        references.extend(labels.filter_map(|label| ecosystems::parse_reference(&label).ok()));
    }
    Ok(references)
}

/// Selects every held version that a reference matches, and the dependencies of every target.
async fn select(
    mirror: &Arc<Mirror>,
    lookup: &Lookup,
    targets: &Targets,
) -> Result<Selection, Failure> {
    let in_context = mirror.config.named_context.is_some();
    let parsed = targets.parse()?;
    let mut selection = Selection::default();
    let (mut references, mut paths) = (Vec::new(), Vec::new());
    // Personal packages have dependencies too. The plan repeats the warnings that are dropped here.
    let (lookup, _) = &as_user(mirror, lookup, &parsed).await;
    if parsed.is_empty() {
        let all = ls::select(mirror, lookup, None, in_context).await?;
        selection.names = selection.for_platforms(mirror, all, &targets.platforms).await?;
    }
    for target in parsed {
        let Target::Reference(reference) = target else {
            paths.push(target);
            continue;
        };
        let matched = ls::select(mirror, lookup, Some(reference.clone()), in_context).await?;
        let matched = selection.for_platforms(mirror, matched, &targets.platforms).await?;
        if matched.is_empty() {
            let failure = format!("{reference}: nothing that is held matches; prefetch it first");
            selection.failures.push(failure);
        }
        // Dependencies are followed only for the releases that this context would serve from the
        // upstream that they were pinned from.
        references
            .extend(prefetched_refs(mirror, &matched).await?.into_iter().map(Target::Reference));
        for name in matched.iter().filter(|name| !name.kind.is_repository()) {
            let label = inventory::label(&mirror.config, name);
            let Ok(exact) = ecosystems::parse_reference(&label) else { continue };
            let kind = ecosystems::packages(exact.kind)?;
            let chosen = choose(mirror, lookup, kind, &exact.clone().into()).await;
            if chosen.is_ok_and(|release| release.package.upstream.name == name.upstream) {
                references.push(Target::Reference(exact));
            }
        }
        selection.names.extend(matched);
    }
    let options = targets.options(Mode::ListHeld);
    let for_references = PlanOptions { exclude: &[], ..options };
    let failures = selection.add(plan(mirror, lookup, for_references, &references).await);
    selection.failures.extend(failures);
    let of_projects = plan(mirror, lookup, options, &paths).await;
    // Few large repositories have no root that is broken, and the others should still cross.
    if of_projects.has_whole_project() && !targets.strict {
        selection.project_failures = selection.add(of_projects);
    } else {
        let failures = selection.add(of_projects);
        selection.failures.extend(failures);
    }
    if !targets.tolerates(&selection.not_mirrored) {
        let sources = count(selection.not_mirrored.len(), "source");
        selection.failures.push(format!("{sources} cannot be mirrored, which --strict forbids"));
    }
    if selection.names.is_empty() && selection.failures.is_empty() {
        let place = &mirror.config.store.place;
        selection.failures.push(format!("there is nothing to export from the store at {place}"));
    }
    Ok(selection)
}

/// Writes the bundle to `out`, compressed if `path` ends in `.gz` or `.tgz`.
async fn write<W: Write + Send + 'static>(
    mirror: &Arc<Mirror>,
    names: Vec<PinName>,
    elsewhere: HeldElsewhere,
    path: &Path,
    out: W,
) -> Result<(Summary, W)> {
    let ending = path.extension().unwrap_or_default();
    if !["gz", "tgz"].iter().any(|compressed| ending.eq_ignore_ascii_case(compressed)) {
        return bundle::export(mirror, names, elsewhere, out).await;
    }
    // The archives are compressed already, so more effort would gain nothing.
    let out = flate2::write::GzEncoder::new(out, flate2::Compression::fast());
    let (summary, out) = bundle::export(mirror, names, elsewhere, out).await?;
    blocking(move || Ok((summary, out.finish().map_err(|cause| cannot_write(&cause))?))).await
}

enum Output {
    /// A device or a pipe, such as /dev/stdout, which must be written to, not replaced.
    Device(File),
    Staged(NamedTempFile),
}

/// Blocks. For a pipe, that lasts until the pipe has a reader.
fn open_output(path: &Path) -> Result<Output> {
    if path.metadata().is_ok_and(|existing| !existing.is_file()) {
        let device = File::options().write(true).open(path).map(Output::Device);
        return device.map_err(|cause| cannot_write(&cause).about(path.display()));
    }
    let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    let mut staging = tempfile::Builder::new();
    staging.prefix(".plugmirror-export-").permissions(Permissions::from_mode(0o644));
    staging.tempfile_in(folder).map(Output::Staged).map_err(|cause| cannot_write(&cause))
}

/// Writes the bundle atomically, so that a failure leaves any older file at `path` intact.
async fn to_file(
    mirror: &Arc<Mirror>,
    names: Vec<PinName>,
    elsewhere: HeldElsewhere,
    path: PathBuf,
) -> Result<Summary> {
    let target = path.clone();
    let staged = match blocking(move || open_output(&target)).await? {
        Output::Device(device) => {
            return Ok(write(mirror, names, elsewhere, &path, device).await?.0);
        }
        Output::Staged(staged) => staged,
    };
    let (summary, staged) = write(mirror, names, elsewhere, &path, staged).await?;
    blocking(move || {
        staged.as_file().sync_all().map_err(|cause| cannot_write(&cause))?;
        staged.persist(&path).map(|_| summary).map_err(|cause| cannot_write(&cause))
    })
    .await
}

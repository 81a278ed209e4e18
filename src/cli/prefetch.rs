use std::process::ExitCode;

use clap::Args;
use tokio::signal::unix::SignalKind;

use super::invocation::{Exit, Invocation, exit};
use super::output::{self, Format};
use super::progress::Bars;
use super::serve::catch;
use super::targets::{Targets, count_not_mirrored, note_assumptions, single_name};
use crate::base::count;
use crate::client::plan::plan;
use crate::client::plan::planner::Mode;
use crate::client::project::Target;
use crate::ecosystems::common::platforms;
use crate::maintenance::upkeep;

/// Fill the store from references, lock files and Terraform projects
#[derive(Args)]
#[command(mut_arg("targets", |targets| targets.required(true)), after_help = "\
Examples:
  plugmirror prefetch .
  plugmirror prefetch . --upgrade --exclude examples
  plugmirror prefetch .terraform.lock.hcl --platform linux_amd64 --platform darwin_arm64
  plugmirror prefetch 'terraform:hashicorp/aws@~> 5.0' cozy:drive influxdb:downsampler

What it fetches is never evicted. Exits 1 if anything is missing, or contradicts a lock file.")]
pub struct Arguments {
    #[command(flatten)]
    targets: Targets,
    #[command(flatten)]
    format: Format,
}

pub async fn run(Arguments { mut targets, format }: Arguments, invocation: Invocation) -> Exit {
    let parsed = targets.parse()?;
    for target in &parsed {
        if let Target::Reference(reference) = target {
            single_name(reference)?;
        }
    }
    if targets.platforms.is_empty() {
        targets.platforms.push(platforms::of_this_machine());
    }
    let (mirror, lookup) = &invocation.open().await?;
    // git runs in its own process group, so a signal that killed this process would leave it
    // running. Catching the signal lets the mirror end git on the way out.
    let mut interrupt = catch(SignalKind::interrupt())?;
    let mut terminate = catch(SignalKind::terminate())?;
    let bars = Bars::default();
    let plan = tokio::select! {
        plan = plan(mirror, lookup, targets.options(Mode::Fetch(&bars)), &parsed) => plan,
        _ = interrupt.recv() => return Ok(ExitCode::from(130)),
        _ = terminate.recv() => return Ok(ExitCode::from(143)),
    };
    let downloaded: Vec<_> = plan.files.iter().filter(|file| file.downloaded).collect();
    mirror.artifacts.stop().await;
    upkeep::finish(mirror).await;
    // Prefetching a commit changes a repository's list of refs, even if nothing is downloaded.
    if !downloaded.is_empty() || plan.files.iter().any(|file| file.name.kind.is_repository()) {
        super::invocation::announce_change(mirror).await?;
    }
    note_assumptions(&plan.assumed);
    plan.warnings.iter().for_each(output::warning);
    if format.json {
        output::json(&plan);
    } else {
        for failure in &plan.failures {
            output::line(format!("FAILED {}{}", failure.error, failure.needed_by()));
        }
        output::line(format!(
            "Downloaded {} ({}); {} already held, {} failed{}.",
            count(downloaded.len(), "file"),
            output::size(downloaded.iter().map(|file| file.size).sum()),
            plan.files.len() - downloaded.len(),
            plan.failures.len(),
            count_not_mirrored(",", &plan.not_mirrored),
        ));
    }
    exit(plan.failures.is_empty() && targets.tolerates(&plan.not_mirrored))
}

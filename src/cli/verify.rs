use clap::Args;

use super::invocation::{Exit, Invocation, exit};
use super::output::{self, Format};
use crate::base::{Error, count};
use crate::maintenance::integrity;

/// Hash every stored file again, and check every pin's signature
#[derive(Args)]
#[command(
    after_help = "Example:\n  plugmirror verify --repair\n\nExits 1 if a problem remains, or if there is no store."
)]
pub struct Arguments {
    /// Replace what is damaged, from this disk or from upstream. A pin with no intact copy needs `purge`
    #[arg(long)]
    repair: bool,
    #[command(flatten)]
    format: Format,
}

pub async fn run(Arguments { repair, format }: Arguments, invocation: Invocation) -> Exit {
    let (mirror, _) = &invocation.open_existing().await?;
    if mirror.store.is_missing() {
        return Err(Error::store("nothing was verified").into());
    }
    let report = integrity::verify(mirror, repair).await?;
    if repair && !report.problems.is_empty() {
        super::invocation::announce_change(mirror).await?;
    }
    if report.pins + report.files + report.documents == 0 {
        output::warning(format!("the store at {} is empty", mirror.config.store.place));
    }
    let remaining = report.problems.iter().filter(|problem| !problem.repaired).count();
    if format.json {
        output::json(&report);
        return exit(remaining == 0);
    }
    for problem in &report.problems {
        let state = if problem.repaired { "repaired" } else { "PROBLEM" };
        output::line(format!("{state} {}: {}", problem.subject, problem.problem));
    }
    let verdict = match (report.problems.len(), remaining) {
        (0, _) => "all intact".to_owned(),
        (found, _) if repair => {
            format!("{}, {} repaired", count(found, "problem"), found - remaining)
        }
        (found, _) => format!("{}; try --repair", count(found, "problem")),
    };
    let pins = count(report.pins, "pin");
    let files = count(report.files, "intact file");
    let documents = count(report.documents, "document");
    let size = output::size(report.bytes);
    output::line(format!("Checked {pins}, {files} ({size}) and {documents}: {verdict}."));
    exit(remaining == 0)
}

use std::collections::BTreeSet;
use std::io::IsTerminal;
use std::time::Duration;

use clap::Args;
use serde_json::json;

use super::invocation::{Exit, Invocation, exit};
use super::ls;
use super::output::{self, Format};
use crate::base::{Error, Reference, Result, blocking, count};
use crate::config;
use crate::maintenance::gc;
use crate::maintenance::inventory::{self, Item};

/// Forget a release and its pin, so that upstream's current bytes are taken next
#[derive(Args)]
#[command(after_help = "\
Examples:
  plugmirror purge terraform:hashicorp/aws@5.84.0
  plugmirror purge 'terraform:acme/*' --unused-for 90d --dry-run

With a reference alone, it forgets exactly what `plugmirror ls REF` lists.
To free space and keep the pins, use `plugmirror gc --unused-for` instead.")]
pub struct Arguments {
    /// What to forget; it may hold globs
    #[arg(value_name = "REF", value_parser = crate::ecosystems::parse_reference, required_unless_present = "unused_for")]
    reference: Option<Reference>,
    /// Only what nobody has pulled, prefetched or imported for this long, such as 90d
    #[arg(long, value_name = "DURATION", value_parser = config::parse_duration)]
    unused_for: Option<Duration>,
    /// Say what would go, and remove nothing
    #[arg(long)]
    dry_run: bool,
    /// On a terminal, do not ask before several releases go
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    format: Format,
}

pub async fn run(arguments: Arguments, invocation: Invocation) -> Exit {
    let Arguments { reference, unused_for, dry_run, yes, format } = arguments;
    let in_context = invocation.named_context.is_some();
    let (mirror, lookup) = &invocation.open_existing().await?;
    let mut names = ls::select(mirror, lookup, reference.clone(), in_context).await?;
    if let Some(reference) = reference.filter(|_| names.is_empty()) {
        let message = format!("nothing that is held matches {reference}; see `plugmirror ls`");
        return Err(Error::not_found(message).into());
    }
    if let Some(period) = unused_for {
        names = gc::unused(mirror, names, period).await?;
    }
    let items = inventory::describe(mirror, names.clone()).await?;
    let freed = if dry_run || names.is_empty() {
        gc::freed_by(mirror, &names, &items).await?.map(|files| files.values().sum())
    } else {
        if !yes {
            confirm(&items).await?;
        }
        let freed = gc::purge(mirror, &names, &items).await;
        super::invocation::announce_change(mirror).await?;
        freed?
    };
    if freed.is_none() && !names.is_empty() {
        output::warning(
            "a pin cannot be read and may name the same files, so those stay for now; `plugmirror verify` names it, and `plugmirror gc` frees them later",
        );
    }
    let freed = freed.unwrap_or(0);
    if format.json {
        output::json(&json!({"purged": items, "freed": freed, "dry_run": dry_run}));
        return exit(true);
    }
    let verb = if dry_run { "would purge" } else { "purged" };
    for item in &items {
        output::line(format!("{verb} {} {}", item.reference, item.platform).trim_end());
    }
    let refs = items.iter().filter(|item| item.commit.is_some()).count();
    let purged = match (items.len() - refs, refs) {
        (files, 0) => count(files, "file"),
        (0, refs) => count(refs, "ref"),
        (files, refs) => format!("{} and {}", count(files, "file"), count(refs, "ref")),
    };
    let freed = output::size(freed);
    if dry_run {
        output::line(format!("Would purge {purged}, and free {freed}."));
    } else {
        output::line(format!("Purged {purged}, and freed {freed}."));
    }
    exit(true)
}

/// Asks for confirmation before several releases are purged, if standard input is a terminal.
async fn confirm(items: &[Item]) -> Result<()> {
    const MAX_SHOWN: usize = 20;
    let releases: BTreeSet<&str> = items.iter().map(|item| item.reference.as_str()).collect();
    if releases.len() < 2 || !std::io::stdin().is_terminal() {
        return Ok(());
    }
    releases.iter().take(MAX_SHOWN).for_each(|release| output::note(format!("  {release}")));
    if releases.len() > MAX_SHOWN {
        output::note(format!("  and {} more; --dry-run lists all", releases.len() - MAX_SHOWN));
    }
    output::note(format!("Purge these {} releases, with their pins? [y/N]", releases.len()));
    let answer = blocking(|| Ok(std::io::stdin().lines().next().and_then(Result::ok))).await?;
    match answer.unwrap_or_default().trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err(Error::malformed("nothing was purged")),
    }
}

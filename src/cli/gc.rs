use std::collections::HashMap;
use std::time::Duration;

use clap::Args;
use serde_json::json;

use super::invocation::{Exit, Invocation, exit};
use super::output::{self, Format};
use crate::base::count;
use crate::config;
use crate::maintenance::{self, inventory};

/// Bring the store down to `store.max_size`, and sweep what crashes left behind
#[derive(Args)]
#[command(after_help = "\
Examples:
  plugmirror gc --dry-run --config plugmirror.yaml
  plugmirror gc --unused-for 90d

Least recently used files go first. Their pins stay, so a file comes back with the same bytes or not at all.
What was prefetched or imported goes only with --unused-for.")]
pub struct Arguments {
    /// Also remove the files that nobody has pulled, prefetched or imported for this long, such as 90d
    #[arg(long, value_name = "DURATION", value_parser = config::parse_duration)]
    unused_for: Option<Duration>,
    /// Say what would go, and remove nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    format: Format,
}

pub async fn run(
    Arguments { unused_for, dry_run, format }: Arguments,
    invocation: Invocation,
) -> Exit {
    let (mirror, _) = &invocation.open_existing().await?;
    let store = &mirror.store;
    let cap = store.max_size().filter(|_| !mirror.config.offline);
    let [mut unused, staying] = match unused_for {
        Some(period) => store.evict_unused(period, dry_run).await?,
        None => Default::default(),
    };
    let partial = store.sweep(dry_run).await?.into_iter();
    let partial = partial.map(|(path, size)| (path.display().to_string(), size));
    let orphans = maintenance::gc::remove_orphans(mirror, dry_run).await?;
    let mut leftovers: Vec<(String, u64)> =
        partial.chain(orphans.iter().map(|orphan| (orphan.key.to_string(), orphan.size))).collect();
    // A dry run removes nothing, so each step is told what the earlier steps would have removed.
    unused.retain(|file| orphans.iter().all(|orphan| orphan.key != file.key));
    let removed = [&orphans[..], &unused].concat();
    let mut eviction = store.evict(cap, dry_run.then_some(&removed[..])).await?;
    eviction.evicted.splice(..0, unused);
    if !dry_run {
        store.trim_tier().await?;
    }
    let gone = orphans.iter().chain(&eviction.evicted).map(|file| file.key.clone()).collect();
    let copies = store.trim_unpacked(dry_run.then_some(&gone)).await?;
    leftovers.extend(copies.removed.iter().map(|(path, size)| (path.display().to_string(), *size)));
    eviction.size += if store.has_bucket() { 0 } else { copies.size };
    if !dry_run && !eviction.evicted.is_empty() {
        super::invocation::announce_change(mirror).await?;
    }

    if format.json {
        let evicted: Vec<_> = eviction.evicted.iter().map(|file| json!({"sha256": file.key.digest(), "size": file.size, "last_used": file.modified})).collect();
        let leftovers: Vec<_> =
            leftovers.iter().map(|(path, size)| json!({"path": path, "size": size})).collect();
        output::json(
            &json!({"dry_run": dry_run, "evicted": evicted, "leftovers": leftovers, "size": eviction.size, "max_size": store.max_size()}),
        );
        return exit(true);
    }
    if !eviction.evicted.is_empty() {
        let pins = inventory::search(mirror, |_, _| true).await?;
        let mut names = HashMap::new();
        for item in inventory::describe(mirror, pins).await? {
            names.insert(item.sha256, format!("{} {}", item.reference, item.platform));
        }
        let row = |file: &crate::store::StoredObject| {
            let name =
                names.get(&file.key.digest()).cloned().unwrap_or_else(|| file.key.to_string());
            [name, output::size(file.size), file.modified.whole_seconds().to_string()]
        };
        output::table(["RELEASE", "SIZE", "LAST USED"], eviction.evicted.iter().map(row));
    }
    output::line(format!(
        "{} {} ({}) and {} ({}), leaving {}.",
        if dry_run { "Would remove" } else { "Removed" },
        count(eviction.evicted.len(), "file"),
        output::size(eviction.evicted.iter().map(|file| file.size).sum()),
        count(leftovers.len(), "leftover"),
        output::size(leftovers.iter().map(|(_, size)| size).sum()),
        output::size(eviction.size),
    ));
    if unused_for.is_some() && !eviction.evicted.is_empty() {
        output::line(
            "Their pins stay. A file comes back only if upstream still has the same bytes, or by `import`.",
        );
    }
    if !staying.is_empty() {
        let size = output::size(staying.iter().map(|file| file.size).sum());
        output::line(format!(
            "Kept {} ({size}) that upstream has replaced or withdrawn; only `purge` removes those.",
            count(staying.len(), "unused file")
        ));
    }
    match store.max_size() {
        _ if unused_for.is_some() && cap.is_none() => {}
        None => output::line("No `store.max_size` is set, so no file is evicted."),
        Some(_) if cap.is_none() => output::line("Nothing is evicted while offline."),
        Some(cap) if eviction.size > cap => output::line(format!(
            "That is above the cap of {}: the rest was prefetched or imported, and goes only by `gc --unused-for` or `purge`.",
            output::size(cap)
        )),
        Some(_) => {}
    }
    exit(true)
}

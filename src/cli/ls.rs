use std::collections::HashMap;
use std::sync::Arc;

use clap::Args;

use super::invocation::{Exit, Invocation, exit};
use super::output::{self, Format};
use crate::base::{Reference, Result, count};
use crate::maintenance::inventory::{self, Item};
use crate::maintenance::repositories;
use crate::mirror::Mirror;
use crate::service::Lookup;
use crate::store::PinName;

/// List what is held
#[derive(Args)]
#[command(
    after_help = "Examples:\n  plugmirror ls\n  plugmirror ls 'terraform:hashicorp/*@>= 5' --json"
)]
pub struct Arguments {
    /// Only this reference; it may hold globs
    #[arg(value_name = "REF", value_parser = crate::ecosystems::parse_reference)]
    reference: Option<Reference>,
    #[command(flatten)]
    format: Format,
}

/// The pins that match `reference`, or all pins for `None`. With `in_context`, only pins from the
/// upstreams of the lookup's context count.
pub async fn select(
    mirror: &Arc<Mirror>,
    lookup: &Lookup,
    reference: Option<Reference>,
    in_context: bool,
) -> Result<Vec<PinName>> {
    let config = Arc::clone(&mirror.config);
    let context = Arc::clone(&lookup.context);
    let is_visible = move |name: &PinName| {
        let mut upstreams = context.upstreams(name.kind.ecosystem()).iter();
        !in_context || upstreams.any(|upstream| upstream.has_supplied(&name.upstream))
    };
    let references = reference.as_ref().map(std::slice::from_ref);
    let refs = repositories::search(mirror, references, &is_visible).await?;
    let keep = move |_: &str, name: &PinName| {
        let is_named = |reference| inventory::matches(&config, name, reference);
        is_visible(name) && reference.as_ref().is_none_or(is_named)
    };
    let mut names = [inventory::search(mirror, keep).await?, refs].concat();
    // The sort is stable, so each repository's refs stay after its packs.
    names.sort_by(|a, b| (a.kind, &a.package, &a.upstream).cmp(&(b.kind, &b.package, &b.upstream)));
    Ok(names)
}

pub fn print_items(items: &[Item]) {
    let row = |item: &Item| {
        let signer = item.key_id().unwrap_or(item.unsigned_label());
        let size = item.size.map(output::size).unwrap_or_default();
        let commit = item.commit.as_ref().map(|commit| format!("git:{commit:.8}"));
        let digest =
            item.sha256.map(|digest| format!("{digest:.12}")).or(commit).unwrap_or_default();
        let state =
            format!("{}{}", item.state, if item.denied.is_some() { ", denied" } else { "" });
        [&item.reference, &item.platform, &state, &size, &digest, signer, &item.upstream]
            .map(str::to_owned)
    };
    let headings = ["RELEASE", "PLATFORM", "STATE", "SIZE", "SHA-256", "SIGNER", "UPSTREAM"];
    output::table(headings, items.iter().map(row));
    items.iter().filter_map(|item| item.problem.as_ref()).for_each(output::warning);
}

pub async fn run(Arguments { reference, format }: Arguments, invocation: Invocation) -> Exit {
    let in_context = invocation.named_context.is_some();
    let nothing =
        if reference.is_some() { "Nothing that is held matches." } else { "Nothing is held." };
    let (mirror, lookup) = &invocation.open_existing().await?;
    let names = select(mirror, lookup, reference, in_context).await?;
    let items = inventory::describe(mirror, names).await?;
    if format.json {
        output::json(&items);
    } else if items.is_empty() {
        output::line(nothing);
    } else {
        print_items(&items);
        let present = items.iter().filter(|item| item.state != "evicted");
        let present = present.filter_map(|item| item.sha256.zip(item.size));
        // Pins with the same digest share a file, whose size counts once.
        let size = output::size(present.clone().collect::<HashMap<_, _>>().values().sum());
        output::line(format!("{} held, {size}", count(present.count(), "file")));
    }
    exit(true)
}

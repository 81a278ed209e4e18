use clap::Args;
use serde_json::json;

use super::ls;
use super::output::{self, Format};
use super::session::{Exit, Session, exit};
use crate::base::error::Error;
use crate::base::reference::Reference;
use crate::base::text::count;
use crate::maintenance::{self};
use crate::maintenance::{inventory, upkeep};

/// Forget a release and its pin, so that upstream's current bytes are taken next
#[derive(Args)]
#[command(after_help = "\
Example:
  plugmirror purge terraform:hashicorp/aws@5.84.0

It forgets exactly what `plugmirror ls REF` lists.")]
pub struct Arguments {
    #[arg(value_name = "REF", value_parser = crate::ecosystems::parse_reference)]
    reference: Reference,
    #[command(flatten)]
    format: Format,
}

pub async fn run(Arguments { reference, format }: Arguments, session: Session) -> Exit {
    let in_context = session.named_context.is_some();
    let (mirror, lookup) = &session.open_existing().await?;
    let names = ls::select(mirror, lookup, Some(vec![reference.clone()]), in_context).await?;
    if names.is_empty() {
        return Err(Error::not_found(format!(
            "nothing that is held matches {reference}; see `plugmirror ls`"
        ))
        .into());
    }
    let items = inventory::describe(mirror, names.clone()).await?;
    let freed = maintenance::gc::purge(mirror, &names, &items).await;
    upkeep::announce_change(mirror).await?;
    let freed = freed?;
    if format.json {
        output::json(&json!({"purged": items, "freed": freed}));
    } else {
        items.iter().for_each(|item| {
            output::line(format!("purged {} {}", item.reference, item.platform).trim_end())
        });
        let refs = items.iter().filter(|item| item.commit.is_some()).count();
        let purged = match (items.len() - refs, refs) {
            (files, 0) => count(files, "file"),
            (0, refs) => count(refs, "ref"),
            (files, refs) => format!("{} and {}", count(files, "file"), count(refs, "ref")),
        };
        output::line(format!("Purged {purged}, and freed {}.", output::size(freed)));
    }
    exit(true)
}

//! What a bundle leaves out because the other side was said to have it.

use futures_util::{StreamExt, stream};

use crate::artifacts::Pin;
use crate::base::{count, listed, printable};
use crate::maintenance::inventory::{self, MAX_CONCURRENT_READS};
use crate::mirror::Mirror;
use crate::store::PinName;

/// A bundle's header is read into memory, so it names only this many of the omitted pins.
pub const MAX_RECORDED: usize = 10_000;
const MAX_NAMED: usize = 3;

/// A warning if this store lacks any of the pins that a bundle has left out.
pub async fn warning_if_missing(mirror: &Mirror, omitted: Vec<PinName>) -> Option<String> {
    // A pin that cannot be read is there, and is no reason to refuse the bundle.
    let if_missing = async |name: PinName| {
        matches!(Pin::read(&mirror.store, &name).await, Ok(None)).then_some(name)
    };
    let checked = stream::iter(omitted).map(if_missing).buffered(MAX_CONCURRENT_READS);
    let missing = checked.filter_map(std::future::ready).collect::<Vec<_>>().await;
    let label = |name| printable(&inventory::file_label(&mirror.config, name), 300);
    let mut named = Vec::from_iter(missing.iter().take(MAX_NAMED).map(label));
    if missing.len() > MAX_NAMED {
        named.push(format!("{} more", missing.len() - MAX_NAMED));
    }
    (!missing.is_empty()).then(|| {
        format!(
            "the bundle was made --without {} that this store lacks ({}); unless you have purged them, import the earlier bundle, or export again --without the `ls --json` of this store",
            count(missing.len(), "file"),
            listed(&named, "and")
        )
    })
}

//! Keeps a repository's packs from piling up.

use std::sync::Arc;

use super::dependencies::{Dependencies, packing_size};
use super::held_refs::HeldRefs;
use super::objects::{self, lines};
use super::packs::{self, MAX_PACKS};
use super::ref_list::{Pack, RefList};
use crate::base::{Clock, Error, Result};
use crate::store::PinName;
use crate::upstream::git::CLONE_TIMEOUT;

/// Whether the first pack stays as it is, and only the others are merged. Then a large repository
/// is written again only when it has grown by half, and not after every few commits.
fn spares_the_first(packs: &[Pack]) -> bool {
    let others: u64 = packs.iter().skip(1).map(|pack| pack.size).sum();
    packs.first().is_some_and(|first| others < first.size / 2)
}

/// Merges the packs of a repository that has too many. If another writer changes the list
/// meanwhile, the merge is left to the next fetch.
pub async fn merge(deps: &Arc<Dependencies>, name: &PinName, clock: &Clock) -> Result<()> {
    let held = HeldRefs::read(&deps.store, name).await?;
    if held.list.held_packs().count() <= MAX_PACKS {
        return Ok(());
    }
    let old = packs::open(deps, &held.list, None).await?;
    if !old.is_complete {
        return Ok(());
    }
    let (git, _scratch) =
        deps.scratch_repository(u64::MAX, held.list.has_sha256(), old.folders()).await?;
    let (spared, merged) = old.usable.split_at(spares_the_first(&old.usable).into());
    let repack = async {
        let _memory = deps.state.packing.take(packing_size(&held.list)).await;
        let _permit = deps.process_permit().await?;
        // Only a whole new pack leaves out what nothing refers to any more.
        if spared.is_empty() {
            let needed = objects::present(&git, held.list.objects()).await?;
            return packs::repack(&git, "--revs", &lines(needed)).await;
        }
        let names = merged.iter().map(|pack| Pack::file_name(pack.sha256));
        packs::repack(&git, "--stdin-packs", &lines(names)).await
    };
    let late = || Error::timeout(format!("merging its packs took more than {CLONE_TIMEOUT:?}"));
    let path = clock.within(CLONE_TIMEOUT, repack).await.ok_or_else(late)??;
    let (pack, _) = packs::store(deps, name, path, spared, held.list.is_kept).await?;
    let packs = [spared, &old.lost_of(&held.list), std::slice::from_ref(&pack)].concat();
    held.replace(&deps.store, RefList { packs, ..held.list.clone() }).await?;
    let latest = HeldRefs::read(&deps.store, name).await?;
    let dropped = [merged, &[pack]].concat();
    let own = Arc::clone(deps);
    // Removing a pack lists every pin in the store, and a clone may be waiting for this merge.
    deps.state.removals.start(latest.state(), async move {
        let removed = packs::remove_unlisted(&own, &latest, &dropped).await;
        removed.inspect_err(|error| own.store.note_failure(error))
    });
    Ok(())
}

/// Waits until the packs that have been merged away are removed.
pub async fn finish(deps: &Dependencies) {
    for (removal, ()) in deps.state.removals.running() {
        removal.await.ok();
    }
}

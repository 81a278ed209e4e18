//! What a running mirror does in the background: eviction, sweeping, and noticing other processes.

use std::time::Duration;

use tokio::time::Instant;

use super::gc;
use crate::base::error::Result;
use crate::mirror::Mirror;

/// How soon a server on the same disk notices a `purge`, `import`, `prefetch` or `gc`.
const NOTICED_WITHIN: Duration = Duration::from_millis(200);
const PASS_EVERY: Duration = Duration::from_secs(600);

/// Applies the size caps once. Offline nothing could be fetched again, so nothing is evicted.
async fn apply_caps(mirror: &Mirror) -> Result<()> {
    let store = &mirror.store;
    store.trim_tier().await?;
    if store.is_whole() {
        store.record_uses().await?;
        store.evict(store.max_size().filter(|_| !mirror.config.offline), None).await?;
    }
    Ok(())
}

/// Does one pass, and waits until the next is due. Returns whether that one is periodic, rather
/// than prompted by a new file. Only a periodic pass sweeps.
pub async fn pass(mirror: &Mirror, is_periodic: bool) -> bool {
    let (store, started) = (&mirror.store, Instant::now());
    let mut swept = Ok(());
    if is_periodic {
        swept = store.sweep(false).await.map(drop);
        // Finding orphans reads every pin. A bucket is spared that, since eviction takes its
        // orphans in the end, as the least recently used files.
        if store.max_size().is_some() && !store.has_bucket() {
            swept = swept.and(gc::remove_orphans(mirror, false).await.map(drop));
        }
    }
    if let Err(error) = apply_caps(mirror).await.and(swept) {
        store.note_failure(&error);
    }
    // A store that stays over its cap must not be listed without pause.
    tokio::time::sleep(started.elapsed() * 10).await;
    mirror.clock.within(PASS_EVERY, store.may_be_over_cap()).await.is_none()
}

/// Leaves the store in order, for a process that is about to end.
pub async fn finish(mirror: &Mirror) {
    let store = &mirror.store;
    let done =
        if store.needs_eviction() { apply_caps(mirror).await } else { store.record_uses().await };
    done.unwrap_or_else(|error| store.note_failure(&error));
}

/// Tells the servers on this disk that the store has changed, and gives them time to notice.
pub async fn announce_change(mirror: &Mirror) -> Result<()> {
    mirror.store.announce_change().await?;
    tokio::time::sleep(NOTICED_WITHIN).await;
    Ok(())
}

/// Forgets what is in memory whenever a command announces a change. Never returns.
pub async fn follow_changes(mirror: &Mirror) {
    let mut seen = mirror.store.last_change().await;
    loop {
        tokio::time::sleep(NOTICED_WITHIN / 2).await;
        // This also sets off the probe of a bucket that is down.
        mirror.store.is_whole();
        let latest = mirror.store.last_change().await;
        if latest != seen {
            seen = latest;
            mirror.memory.clear();
            mirror.artifacts.alarms().clear();
        }
    }
}

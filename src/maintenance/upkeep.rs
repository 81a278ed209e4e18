//! What a running mirror does in the background: eviction, sweeping, and noticing other processes.

use std::sync::Arc;
use std::time::Duration;

use super::{gc, inventory};
use crate::artifacts::Pin;
use crate::base::tasks::idle;
use crate::base::{Result, Time};
use crate::git::HeldRefs;
use crate::mirror::Mirror;
use crate::store::{WriteConflict, record};

const SEND_INTERVAL: Duration = Duration::from_secs(2);
const PASS_INTERVAL: Duration = Duration::from_secs(600);

/// Applies the size caps once. Offline nothing could be fetched again, so nothing is evicted.
async fn apply_caps(mirror: &Mirror, may_list: bool) -> Result<()> {
    let store = &mirror.store;
    store.trim_tier().await?;
    if store.is_reachable() {
        store.keep_within(store.max_size().filter(|_| !mirror.config.offline), may_list).await?;
    }
    store.trim_unpacked(None).await.map(drop)
}

/// Does one pass of eviction, and waits until the next is due: at `next_periodic`, or sooner if a
/// new file may exceed the cap. Only a periodic pass sweeps, or lists a bucket.
pub async fn pass(mirror: &Mirror, next_periodic: &mut Time) {
    let store = &mirror.store;
    let started = mirror.clock.instant();
    let is_periodic = mirror.clock.now() >= *next_periodic;
    let mut swept = Ok(());
    if is_periodic {
        *next_periodic = mirror.clock.now() + PASS_INTERVAL;
        mirror.repositories.sweep(mirror.clock.now());
        swept = store.sweep(false).await.map(drop);
        // Finding orphans reads every pin, so it is skipped for a bucket. Eviction removes a
        // bucket's orphans in the end anyway, as its least recently used files.
        if store.max_size().is_some() && !store.has_bucket() {
            swept = swept.and(gc::remove_orphans(mirror, false).await.map(drop));
        }
    }
    if let Err(error) = apply_caps(mirror, is_periodic).await.and(swept) {
        store.note_failure(&error);
    }
    // Rest for ten times as long as the pass took. Otherwise a store that stays over its cap would
    // be listed without pause.
    mirror.clock.pause(mirror.clock.elapsed(started) * 10).await;
    // Limit the rate, so that new files do not make the census a hot key in the bucket.
    if store.has_bucket() {
        mirror.clock.sleep(Duration::from_secs(1)).await;
    }
    *next_periodic = (*next_periodic).min(mirror.clock.now() + PASS_INTERVAL);
    idle(mirror.clock.before(*next_periodic, store.may_be_over_cap())).await;
}

/// Keeps sending the bucket the pins that it lacks, and the times that files were used. Never
/// returns.
pub async fn keep_sending(mirror: Arc<Mirror>) {
    loop {
        let started = mirror.clock.instant();
        send_unsent(&mirror).await;
        mirror.store.record_uses().await.unwrap_or_else(|error| mirror.store.note_failure(&error));
        // The pause grows with the time that the attempt took, so that a bucket which refuses many
        // writes is not kept busy with them.
        let rest = async {
            mirror.clock.pause(mirror.clock.elapsed(started) * 4).await;
            mirror.clock.sleep(SEND_INTERVAL).await;
        };
        tokio::select! {
            () = rest => {}
            () = mirror.store.recovered() => {}
        }
    }
}

/// Sends the waiting records to the bucket. If another replica has pinned other bytes meanwhile,
/// its pin is the one in force, and a re-release alarm is raised.
pub async fn send_unsent(mirror: &Mirror) {
    let sent = mirror.store.send_unsent().await;
    let conflicts = sent.inspect_err(|error| mirror.store.note_failure(error)).unwrap_or_default();
    for WriteConflict { key, ours, theirs } in conflicts {
        if let Some(name) = key.repository_name(&mirror.config.kinds) {
            let merged = HeldRefs::merge_conflict(&mirror.store, &name, [&theirs, &ours]).await;
            merged.unwrap_or_else(|error| mirror.store.note_failure(&error));
            mirror.memory.clear();
        }
        if let Some(name) = key.pin_name(&mirror.config.kinds)
            && let [Ok(ours), Ok(theirs)] =
                [ours, theirs].map(|pin| record::open::<Pin>(&key, &pin))
            && ours.identity() != theirs.identity()
        {
            mirror.memory.clear();
            let subject = inventory::file_label(&mirror.config, &name);
            let pinned = theirs.identity();
            let served = ours.identity();
            let reason = format!(
                "pinned {pinned}, but a replica that could not reach the bucket has served {served}"
            );
            tracing::error!(
                subject,
                upstream = name.upstream,
                reason,
                "re-release: the first bytes are back in force"
            );
            let alarms = mirror.artifacts.alarms();
            alarms.raise(&name, theirs.pinned, (subject, reason), mirror.clock.now()).await;
        }
    }
}

/// Leaves the store in order, for a process that is about to end.
pub async fn finish(mirror: &Mirror) {
    mirror.repositories.stop().await;
    let store = &mirror.store;
    // A pod's disk is deleted with the pod, so try twice to send what the bucket lacks.
    for pause in [Duration::ZERO, SEND_INTERVAL / 2] {
        if store.unsent_count().await > 0 && (pause.is_zero() || store.is_reachable()) {
            mirror.clock.pause(pause).await;
            store.probe_if_down().await;
            send_unsent(mirror).await;
        }
    }
    mirror.clock.within(SEND_INTERVAL, store.locks_released()).await;
    let records = store.unsent_count().await;
    if records > 0 {
        tracing::warn!(
            records,
            "the bucket has not taken every pin; the rest are sent when this `data_dir` is next used"
        );
    }
    store.record_uses().await.unwrap_or_else(|error| store.note_failure(&error));
    if store.needs_eviction() {
        // Where only commands use a capped bucket, nobody else would ever list it.
        let may_list = mirror.config.inputs.is_for_command && store.max_size().is_some();
        apply_caps(mirror, may_list).await.unwrap_or_else(|error| store.note_failure(&error));
    }
}

/// Forgets what is in memory whenever a command announces a change. Never returns.
pub async fn follow_changes(mirror: Arc<Mirror>) {
    let forget = || {
        mirror.memory.clear();
        mirror.artifacts.alarms().expire();
    };
    mirror.store.follow_changes(forget).await;
}

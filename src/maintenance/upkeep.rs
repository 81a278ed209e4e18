//! What a running mirror does in the background: eviction, sweeping, and noticing other processes.

use std::sync::Arc;
use std::time::Duration;

use serde::de::IgnoredAny;

use super::{gc, inventory};
use crate::artifacts::Pin;
use crate::base::tasks::idle;
use crate::base::{Result, Time};
use crate::git;
use crate::mirror::Mirror;
use crate::store::{Key, PinName};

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
        swept = Box::pin(follow_bucket(mirror)).await.and(store.sweep(false).await.map(drop));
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

/// Sends the waiting records to the bucket.
pub async fn send_unsent(mirror: &Mirror) {
    let sent = mirror.store.send_unsent(|key| Box::pin(send(mirror, key))).await;
    sent.unwrap_or_else(|error| mirror.store.note_failure(&error));
}

async fn send(mirror: &Mirror, key: Key) -> Result<()> {
    let (store, kinds) = (&mirror.store, &mirror.config.kinds);
    if let Some(name) = key.pin_name(kinds) {
        send_pin(mirror, &name).await
    } else if let Some(name) = key.purge_name(kinds) {
        store.write_purge(&name, |_| {}).await
    } else if let Some(name) = key.repository_name(kinds) {
        git::unsent::send(store, &name, &key).await
    } else {
        store.send(&key).await.map(drop)
    }
}

/// Raises the re-release alarm if two replicas have pinned different bytes.
async fn send_pin(mirror: &Mirror, name: &PinName) -> Result<()> {
    let (Some(pin), Some(served)) = Pin::send(&mirror.store, name, None).await? else {
        return Ok(());
    };
    let alarms = mirror.artifacts.alarms();
    let subject = inventory::file_label(&mirror.config, name);
    let pinned = pin.identity();
    let reason =
        format!("pinned {pinned}, but a replica that could not read the pin has served {served}");
    if alarms.raise(name, pin.pinned, (subject.clone(), reason.clone()), mirror.clock.now()).await {
        mirror.memory.clear();
        tracing::error!(
            subject,
            upstream = name.upstream,
            reason,
            "re-release: the first bytes are back in force"
        );
    }
    Ok(())
}

/// Learns what has happened in the bucket to things that no client has asked for.
async fn follow_bucket(mirror: &Mirror) -> Result<()> {
    let store = &mirror.store;
    if store.has_bucket() && store.is_reachable() && !store.check_bucket().await? {
        store.follow_purges(&mirror.config.kinds).await?;
        store.follow_marks().await?;
        // Reading puts this disk's copy in the place of a garbled one.
        for key in store.local_keys(&Key::raw("keys")).await? {
            store.read::<IgnoredAny>(&key).await?;
        }
        // A command on this disk may have left records behind.
        if store.unsent_count().await > 0 {
            send_unsent(mirror).await;
        }
    }
    Ok(())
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

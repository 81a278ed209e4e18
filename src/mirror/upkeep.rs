//! What a running mirror does in the background: eviction, sweeping, and noticing other processes.

use std::time::Duration;

use tokio::time::Instant;

use super::{Mirror, Shared};
use crate::base::error::Result;

/// How soon a server on the same disk notices a `purge`, `import`, `prefetch` or `gc`.
pub const NOTICED_WITHIN: Duration = Duration::from_millis(200);
const PASS_EVERY: Duration = Duration::from_secs(600);

impl Mirror {
    /// Applies the size caps once. Offline nothing could be fetched again, so nothing is evicted.
    pub async fn apply_caps(&self) -> Result<()> {
        let store = &self.shared.store;
        store.trim_tier().await?;
        if store.is_whole() {
            store.record_uses().await?;
            store.evict(store.max_size().filter(|_| !self.config.offline), None).await?;
        }
        Ok(())
    }

    /// Does one round of upkeep and waits until the next is due. Returns whether that one is
    /// periodic, rather than prompted by a new file.
    pub async fn tend(&self, is_periodic: bool) -> bool {
        let (store, started) = (&self.shared.store, Instant::now());
        let mut swept = Ok(());
        if is_periodic {
            swept = store.sweep(false).await.map(drop);
            // This reads every pin. A bucket is spared that: its orphans go as least recently used.
            if store.max_size().is_some() && !store.has_bucket() {
                swept = swept.and(
                    super::inventory::remove_orphans(store, self.shared.clock.now(), false)
                        .await
                        .map(drop),
                );
            }
        }
        if let Err(error) = self.apply_caps().await.and(swept) {
            store.note_failure(&error);
        }
        // A store that stays over its cap must not be listed without pause.
        tokio::time::sleep(started.elapsed() * 10).await;
        self.shared.clock.within(PASS_EVERY, store.may_be_over_cap()).await.is_none()
    }

    /// What a process that is about to end leaves in order.
    pub async fn finish(&self) {
        let store = &self.shared.store;
        let done = if store.needs_eviction() {
            self.apply_caps().await
        } else {
            store.record_uses().await
        };
        done.unwrap_or_else(|error| store.note_failure(&error));
    }

    /// Tells the servers on this disk that the store has changed, and gives them time to notice.
    pub async fn announce_change(&self) -> Result<()> {
        self.shared.store.announce_change().await?;
        tokio::time::sleep(NOTICED_WITHIN).await;
        Ok(())
    }
}

impl Shared {
    /// Forgets what is in memory whenever a command announces a change. Never returns.
    pub async fn follow_changes(&self) {
        let mut seen = self.store.last_change().await;
        loop {
            tokio::time::sleep(NOTICED_WITHIN / 2).await;
            // This also sets off the probe of a bucket that is down.
            self.store.is_whole();
            let latest = self.store.last_change().await;
            if latest != seen {
                seen = latest;
                self.memory.clear();
                self.rereleases.clear();
            }
        }
    }
}

//! Reloads the configuration without dropping a connection.

use std::sync::Arc;
use std::time::Duration;

use super::site::Site;
use super::state::ServerState;
use crate::base::{Error, Result, blocking};
use crate::config::{Config, StoreSettings, WatchedFile};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// A refused configuration is tried again this often even if it has not changed. It may name a file
/// that did not exist yet, and only the files of the configuration in force are watched.
const RETRY_AFTER_POLLS: u32 = 20;
const RENEWAL_MARGIN: Duration = Duration::from_secs(30 * 86_400);

/// Loads the configuration again. A failure that equals `reported` is not logged again.
pub async fn reload(state: &ServerState, reported: Option<&Error>) -> Result<()> {
    let _one_at_a_time = state.reloading.lock().await;
    let current = state.site.load_full();
    let site = next_site(&current).await.inspect_err(|error| {
        if reported.is_none_or(|reported| reported.to_string() != error.to_string()) {
            state.metrics.reloaded(false);
            tracing::error!(%error, "cannot reload the configuration; the old one stays in force");
        }
    })?;
    state.site.store(site);
    state.metrics.reloaded(true);
    tracing::info!("reloaded the configuration");
    Ok(())
}

async fn next_site(current: &Site) -> Result<Arc<Site>> {
    let old = Arc::clone(&current.mirror.config);
    let source = old.inputs.clone();
    let load = move || Config::load(source).map_err(|mistake| Error::internal(mistake.to_string()));
    let mut new = blocking(load).await?;
    // An editor that truncates before it writes would otherwise open the mirror to everyone.
    if new.is_blank && !old.is_blank {
        let message = "the file is empty; restart the mirror if the defaults are meant";
        return Err(Error::internal(message));
    }
    let mut needs_restart = Vec::new();
    let mut keep = |name, is_same: bool| needs_restart.extend((!is_same).then_some(name));
    keep("listen", restore(&mut new.listen, &old.listen));
    keep("data_dir", restore(&mut new.data_dir, &old.data_dir));
    let is_same_store = new.store.place.is_same_store(&old.store.place);
    let place = if is_same_store { &new.store.place } else { &old.store.place };
    let store = StoreSettings { place: place.clone(), ..old.store.clone() };
    keep("store", restore(&mut new.store, &store));
    keep("log", restore(&mut new.log, &old.log));
    keep("cache.memory", restore(&mut new.cache.memory, &old.cache.memory));
    keep("limits.connections", restore(&mut new.limits.connections, &old.limits.connections));
    keep("limits.fills", restore(&mut new.limits.fills, &old.limits.fills));
    if !needs_restart.is_empty() {
        let settings = needs_restart.join(", ");
        tracing::warn!(settings, "these changes take effect only after a restart");
    }
    new.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    current.mirror.store.reconnect(&new).await?;
    Site::new(current.mirror.reconfigured(new), Some(current)).await
}

/// Puts back a setting that only a restart can change. Returns whether it was the same anyway.
fn restore<T: Clone + PartialEq>(new: &mut T, old: &T) -> bool {
    std::mem::replace(new, old.clone()) == *old
}

/// Reloads when the files have changed, and then stayed the same for one poll. Never returns.
pub async fn watch(state: &ServerState) {
    let mut latest = Vec::new();
    let mut polls = 0_u32;
    // The files as they were when they were refused, and why.
    let mut refused: Option<(Vec<WatchedFile>, Error)> = None;
    loop {
        state.clock.sleep(POLL_INTERVAL).await;
        let site = state.site.load_full();
        let config = &site.mirror.config;
        let loaded = config.files.clone();
        let stat = move || Ok(loaded.into_iter().map(WatchedFile::stat_again).collect());
        let now = blocking(stat).await.unwrap_or_default();
        let is_settled = std::mem::replace(&mut latest, now) == latest;
        let reported =
            refused.as_ref().filter(|(files, _)| *files == latest).map(|(_, error)| error);
        polls = polls.wrapping_add(1);
        let expires_soon =
            site.tls.as_ref().is_some_and(|tls| tls.expires < state.clock.now() + RENEWAL_MARGIN);
        let needs_renewal = expires_soon && config.tls.is_none();
        let is_due = match reported {
            Some(_) => polls.is_multiple_of(RETRY_AFTER_POLLS),
            None => latest != config.files || refused.is_some() || needs_renewal,
        };
        if is_settled && is_due {
            refused = reload(state, reported).await.err().map(|error| (latest.clone(), error));
        }
    }
}

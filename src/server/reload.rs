//! Taking a new configuration without dropping a connection.

use std::sync::Arc;
use std::time::Duration;

use super::site::Site;
use super::state::ServerState;
use crate::base::blocking;
use crate::base::error::{Error, Result};
use crate::config::{Config, StoreSettings, WatchedFile};

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// A refused configuration is tried again this often even if it has not changed. It may name a file
/// that did not exist yet, and only the files of the configuration in force are watched.
const RETRY_AFTER_LOOKS: u32 = 20;
const RENEW_LOCAL_CERTIFICATE: Duration = Duration::from_secs(30 * 86_400);

/// A failure that equals `reported` is not logged again.
pub async fn reload(state: &ServerState, reported: Option<&Error>) -> Result<()> {
    let _one_at_a_time = state.reloading.lock().await;
    let current = state.site.load_full();
    match next_site(&current).await {
        Ok(site) => {
            state.site.store(site);
            state.metrics.reloaded(true);
            tracing::info!("reloaded the configuration");
            Ok(())
        }
        Err(error)
            if reported.is_some_and(|reported| reported.to_string() == error.to_string()) =>
        {
            Err(error)
        }
        Err(error) => {
            state.metrics.reloaded(false);
            tracing::error!(%error, "cannot reload the configuration; the old one stays in force");
            Err(error)
        }
    }
}

async fn next_site(current: &Site) -> Result<Arc<Site>> {
    let old = Arc::clone(&current.mirror.config);
    let source = old.inputs.clone();
    let mut new = blocking(move || {
        Config::load(source).map_err(|mistake| Error::internal(mistake.to_string()))
    })
    .await?;
    // An editor that truncates before it writes would otherwise open the mirror to everyone.
    if new.is_blank && !old.is_blank {
        return Err(Error::internal(
            "the file is empty; restart the mirror if the defaults are meant",
        ));
    }
    let mut unchanged = Vec::new();
    let mut keep = |name, is_same: bool| unchanged.extend((!is_same).then_some(name));
    keep("listen", std::mem::replace(&mut new.listen, old.listen.clone()) == old.listen);
    keep("data_dir", std::mem::replace(&mut new.data_dir, old.data_dir.clone()) == old.data_dir);
    let place = if new.store.place.is_same_store(&old.store.place) {
        &new.store.place
    } else {
        &old.store.place
    };
    let store = StoreSettings { place: place.clone(), ..old.store.clone() };
    keep("store", std::mem::replace(&mut new.store, store.clone()) == store);
    keep("log", std::mem::replace(&mut new.log, old.log.clone()) == old.log);
    keep(
        "cache.memory",
        std::mem::replace(&mut new.cache.memory, old.cache.memory) == old.cache.memory,
    );
    keep(
        "limits.connections",
        std::mem::replace(&mut new.limits.connections, old.limits.connections)
            == old.limits.connections,
    );
    keep(
        "limits.fills",
        std::mem::replace(&mut new.limits.fills, old.limits.fills) == old.limits.fills,
    );
    if !unchanged.is_empty() {
        tracing::warn!(
            settings = unchanged.join(", "),
            "these changes take effect only after a restart"
        );
    }
    new.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    current.mirror.store.reconnect(&new).await?;
    Site::new(current.mirror.reconfigured(new), Some(current)).await
}

/// Reloads once the files have changed and then stood still for a moment. Never returns.
pub async fn watch(state: &ServerState) {
    let (mut latest, mut looks) = (Vec::new(), 0_u32);
    // The files as they were when they were refused, and why.
    let mut refused: Option<(Vec<WatchedFile>, Error)> = None;
    loop {
        state.clock.sleep(LOOK_EVERY).await;
        let site = state.site.load_full();
        let (config, loaded) = (&site.mirror.config, site.mirror.config.files.clone());
        let now = blocking(move || Ok(loaded.into_iter().map(WatchedFile::stat_again).collect()))
            .await
            .unwrap_or_default();
        let is_still = std::mem::replace(&mut latest, now) == latest;
        let reported =
            refused.as_ref().filter(|(files, _)| *files == latest).map(|(_, error)| error);
        looks = looks.wrapping_add(1);
        let expires_soon = site
            .tls
            .as_ref()
            .is_some_and(|tls| tls.expires < state.clock.now() + RENEW_LOCAL_CERTIFICATE);
        let needs_renewal = expires_soon && config.tls.is_none();
        let is_due = match reported {
            Some(_) => looks % RETRY_AFTER_LOOKS == 0,
            None => latest != config.files || refused.is_some() || needs_renewal,
        };
        if is_still && is_due {
            refused = reload(state, reported).await.err().map(|error| (latest.clone(), error));
        }
    }
}

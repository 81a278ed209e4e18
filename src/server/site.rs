//! The part of the server that a reload replaces.

use std::sync::Arc;

use tokio::sync::Semaphore;

use super::local_ca::ca_file;
use super::{answers, auth, tls};
use crate::base::blocking;
use crate::base::error::Result;
use crate::mirror::Mirror;

const LARGE_BODIES_AT_ONCE: usize = 16;
const MIN_WAITERS: usize = 10_000;

pub struct Site {
    pub mirror: Arc<Mirror>,
    pub answers: answers::Answers,
    /// Limits how many requests without a ready answer are handled at once. The limit on
    /// connections is not enough, because one HTTP/2 connection carries many requests.
    pub waiting_places: Semaphore,
    /// Limits how many large request bodies are in memory at once.
    pub large_bodies: Semaphore,
    pub gate: Option<auth::Gate>,
    pub tls: Option<tls::Tls>,
}

impl Site {
    pub async fn new(mirror: Arc<Mirror>, earlier: Option<&Site>) -> Result<Arc<Site>> {
        let (config, now) = (Arc::clone(&mirror.config), mirror.clock.now());
        let tls = blocking(move || {
            config
                .listen
                .https
                .map(|_| tls::Tls::new(&config, &ca_file(&config.data_dir), now))
                .transpose()
        })
        .await?;
        let config = &mirror.config;
        let mut addresses = [config.listen.http, config.listen.https].into_iter().flatten();
        if let Some(address) =
            addresses.find(|address| !address.ip().is_loopback()).filter(|_| config.auth.is_none())
        {
            tracing::warn!(%address, "listening beyond loopback with no `auth`: anyone who can connect can pull, private upstreams included");
        }
        mirror.metrics.certificate_expiry.set(tls.as_ref().map_or(0, |tls| tls.expires.seconds()));
        let gate = auth::Gate::new(&mirror, earlier.map(|site| site.gate.as_ref()));
        if let Some(gate) = gate.as_ref().filter(|_| mirror.store.has_bucket()) {
            gate.check_readiness()
                .await
                .unwrap_or_else(|error| tracing::warn!(%error, "not ready"));
        }
        Ok(Site::assemble(mirror, gate, tls))
    }

    pub fn assemble(
        mirror: Arc<Mirror>,
        gate: Option<auth::Gate>,
        tls: Option<tls::Tls>,
    ) -> Arc<Site> {
        let config = &mirror.config;
        Arc::new(Site {
            answers: answers::Answers::new(config.cache.memory / 2),
            waiting_places: Semaphore::new(config.limits.connections.max(MIN_WAITERS)),
            large_bodies: Semaphore::new(LARGE_BODIES_AT_ONCE),
            gate,
            tls,
            mirror,
        })
    }
}

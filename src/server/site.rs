//! The part of the server that a reload replaces.

use std::sync::Arc;

use tokio::sync::Semaphore;

use super::local_ca::ca_file;
use super::{auth, responses, tls};
use crate::base::{Result, blocking};
use crate::mirror::Mirror;

const MAX_LARGE_BODIES: usize = 16;
const MIN_REQUEST_PERMITS: usize = 10_000;

pub struct Site {
    pub mirror: Arc<Mirror>,
    pub responses: responses::ResponseCache,
    /// Limits how many requests without a cached response are handled at once. The limit on
    /// connections is not enough, because one HTTP/2 connection carries many requests.
    pub request_permits: Semaphore,
    /// Limits how many large request bodies are in memory at once.
    pub large_body_permits: Semaphore,
    pub auth: Option<auth::Authenticator>,
    pub tls: Option<tls::Tls>,
}

impl Site {
    pub async fn new(mirror: Arc<Mirror>, earlier: Option<&Site>) -> Result<Arc<Site>> {
        let config = Arc::clone(&mirror.config);
        let now = mirror.clock.now();
        let tls = blocking(move || {
            let load = |_| tls::Tls::new(&config, &ca_file(&config.data_dir), now);
            config.listen.https.map(load).transpose()
        })
        .await?;
        let config = &mirror.config;
        let mut addresses = [config.listen.http, config.listen.https].into_iter().flatten();
        let exposed = addresses.find(|address| !address.ip().is_loopback());
        if let Some(address) = exposed.filter(|_| config.auth.is_none()) {
            tracing::warn!(%address, "listening beyond loopback with no `auth`: anyone who can connect can pull, private upstreams included");
        }
        mirror.metrics.certificate_expiry.set(tls.as_ref().map_or(0, |tls| tls.expires.seconds()));
        let auth = auth::Authenticator::new(&mirror, earlier.map(|site| site.auth.as_ref()));
        if let Some(auth) = auth.as_ref().filter(|_| mirror.store.has_bucket()) {
            let readiness = auth.check_readiness().await;
            readiness.unwrap_or_else(|error| tracing::warn!(%error, "not ready"));
        }
        Ok(Site::assemble(mirror, auth, tls))
    }

    pub fn assemble(
        mirror: Arc<Mirror>,
        auth: Option<auth::Authenticator>,
        tls: Option<tls::Tls>,
    ) -> Arc<Site> {
        let config = &mirror.config;
        Arc::new(Site {
            responses: responses::ResponseCache::new(config.cache.memory / 2),
            request_permits: Semaphore::new(config.limits.connections.max(MIN_REQUEST_PERMITS)),
            large_body_permits: Semaphore::new(MAX_LARGE_BODIES),
            auth,
            tls,
            mirror,
        })
    }
}

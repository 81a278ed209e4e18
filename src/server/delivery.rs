//! Follows one download to its end, and reports it to the audit.

use std::sync::Arc;

use super::connection::Connection;
use super::exchange::{Exchange, Resolved};
use crate::audit::{AuditEvent, Disposition, Requester};
use crate::base::Error;
use crate::mirror::Mirror;
use crate::telemetry::{Outcome, Series};
use crate::verify::Digest;

/// A file being sent. Its audit event is recorded on drop, so that there is one whether the
/// download finishes, fails or is abandoned.
pub struct Delivery {
    mirror: Arc<Mirror>,
    requester: Requester,
    series: Series,
    digest: Option<Digest>,
    pub cache: Outcome,
    pub connection: Arc<Connection>,
    pub size: Option<u64>,
    pub sent: u64,
    pub failure: Option<Error>,
}

impl Delivery {
    pub fn new(
        exchange: Exchange<'_>,
        resolved: &Resolved,
        digest: Option<Digest>,
        cache: Outcome,
        size: Option<u64>,
    ) -> Delivery {
        Delivery {
            mirror: Arc::clone(exchange.mirror),
            requester: exchange.requester(resolved),
            series: resolved.series,
            digest,
            cache,
            size,
            sent: 0,
            failure: None,
            connection: Arc::clone(exchange.connection),
        }
    }

    pub fn add(&mut self, bytes: usize) {
        self.sent += bytes as u64;
        self.mirror.metrics.served(self.series, self.cache, bytes as u64);
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        let disposition = match &self.failure {
            Some(error) => Disposition::Failed(error),
            None if self.size == Some(self.sent) => Disposition::Served,
            None => self.connection.cut.get().copied().unwrap_or(Disposition::Abandoned),
        };
        let Delivery { ref mirror, ref requester, digest, cache, sent: bytes, .. } = *self;
        let time = mirror.clock.now();
        mirror.audit.record(&AuditEvent { time, requester, disposition, digest, bytes, cache });
    }
}

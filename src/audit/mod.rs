//! The audit: one typed event for each download and each refusal, and where those events go.
//!
//! [`Audit::record`] hands an event to every sink: the log, the metrics, and the lists that the
//! status page shows. A sink must never block, because events come from async threads.

mod event;
mod log;
mod pulls;
mod refusals;

use std::sync::Arc;

pub use event::{AuditEvent, Disposition, Requester};
pub use refusals::Refusal;

use crate::telemetry::Metrics;

pub struct Audit {
    pub refusals: refusals::Refusals,
    pub pulls: pulls::Pulls,
    metrics: Arc<Metrics>,
}

impl Audit {
    pub fn new(metrics: &Arc<Metrics>) -> Audit {
        let metrics = Arc::clone(metrics);
        Audit { refusals: Default::default(), pulls: Default::default(), metrics }
    }

    pub fn record(&self, event: &AuditEvent<'_>) {
        log::write(event);
        if let Some(error) = event.disposition.error() {
            self.metrics.refused(error.code);
            self.refusals.record(event, error);
        }
        let ending = match event.disposition {
            Disposition::Refused(_) => return,
            Disposition::Served => {
                self.pulls.record(event);
                "served"
            }
            // A client that stops reading has given the download up, whoever closes the connection.
            Disposition::Abandoned | Disposition::Stalled => "abandoned",
            Disposition::Failed(_) | Disposition::CutByShutdown => "cut",
        };
        self.metrics.download_ended(ending);
    }
}

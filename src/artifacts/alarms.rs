//! The alarm that is raised when upstream changes the bytes of a pinned artifact.

use std::sync::Arc;

use super::artifact::Artifact;
use super::pin::Pin;
use crate::base::clock::Time;
use crate::base::error::{Code, Error};
use crate::telemetry::{Event, Events, Metrics};

/// Clones share everything.
#[derive(Clone)]
pub struct Alarms {
    events: Arc<Events>,
    metrics: Arc<Metrics>,
}

impl Alarms {
    pub(super) fn new(metrics: &Arc<Metrics>) -> Alarms {
        Alarms { events: Arc::default(), metrics: Arc::clone(metrics) }
    }

    /// Alerts once for each new set of bytes.
    pub fn note(
        &self,
        subject: String,
        upstream: &str,
        pin: &Pin,
        offered: &str,
        now: Time,
    ) -> String {
        let reason = format!("pinned {}, but {upstream} now offers {offered}", pin.identity());
        if self.events.record(now, Code::Verification, subject.clone(), reason.clone()) {
            self.metrics.rereleased(upstream);
            tracing::error!(
                subject,
                upstream,
                expected = pin.identity(),
                actual = offered,
                "re-release: upstream changed a held version; the first bytes stay in force"
            );
        }
        reason
    }

    /// Raises the alarm, and returns the refusal to serve the new bytes.
    pub(super) fn raise(&self, artifact: &Artifact, pin: &Pin, offered: &str, now: Time) -> Error {
        let reason =
            self.note(artifact.to_string(), &artifact.package.upstream.name, pin, offered, now);
        Error::verification(format!(
            "re-release refused: {reason}; if the new bytes are right, run `plugmirror purge {}`",
            artifact.reference()
        ))
    }

    pub(super) fn end(&self, artifact: &Artifact) {
        self.events.forget(&artifact.to_string());
    }

    pub fn clear(&self) {
        self.events.clear();
    }

    pub fn recent(&self) -> Vec<Event> {
        self.events.recent()
    }
}

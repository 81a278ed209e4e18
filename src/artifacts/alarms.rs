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

    /// Alerts once for each new set of bytes, and returns the refusal to serve them.
    pub(super) fn raise(&self, artifact: &Artifact, pin: &Pin, offered: &str, now: Time) -> Error {
        let upstream = &artifact.package.upstream.name;
        let reason = format!("pinned {}, but {upstream} now offers {offered}", pin.identity());
        if self.events.record(now, Code::Verification, artifact.to_string(), reason.clone()) {
            self.metrics.rereleased(upstream);
            tracing::error!(subject = %artifact, upstream, expected = pin.identity(), actual = offered, "re-release: upstream changed a held version; the first bytes stay in force");
        }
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

//! The registry service's state. What it answers is in `queries.rs`.

use std::sync::Arc;

use super::hierarchy::Hierarchy;
use super::protocol::Protocol;
use crate::artifacts::{Artifacts, Pins};
use crate::base::{Error, Flights, Kind, Result};
use crate::config::Config;
use crate::documents::Documents;
use crate::service::{Memory, Resources};

/// Clones share everything.
#[derive(Clone)]
pub struct Registry {
    /// For an ecosystem that walks the upstreams for something other than versions.
    pub hierarchy: Arc<Hierarchy>,
    protocols: Arc<[&'static Protocol]>,
    pub(super) config: Arc<Config>,
    pub(super) memory: Arc<Memory>,
    pub(super) documents: Documents,
    pub(super) artifacts: Artifacts,
    pub(super) takeover_checks: Arc<Flights<()>>,
}

impl Registry {
    pub fn new(
        protocols: &Arc<[&'static Protocol]>,
        resources: &Resources,
        documents: &Documents,
        artifacts: &Artifacts,
    ) -> Registry {
        Registry {
            hierarchy: Arc::new(Hierarchy::new(resources, documents, artifacts)),
            protocols: Arc::clone(protocols),
            config: Arc::clone(&resources.config),
            memory: Arc::clone(&resources.memory),
            documents: documents.clone(),
            artifacts: artifacts.clone(),
            takeover_checks: Arc::default(),
        }
    }

    pub(super) fn pins(&self) -> &Pins {
        self.artifacts.pins()
    }

    pub fn protocol(&self, kind: Kind) -> Result<&'static Protocol> {
        let protocol = self.protocols.iter().copied().find(|protocol| protocol.kind == kind);
        protocol.ok_or_else(|| Error::internal(format!("`{}:` has no protocol", kind.name())))
    }
}

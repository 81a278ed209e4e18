//! What a source is given to work with.

use std::sync::Arc;

use tokio::sync::watch;

use crate::artifacts::artifact::Artifact;
use crate::artifacts::dependencies::Dependencies;
use crate::artifacts::pin::Pin;
use crate::artifacts::spool::FillProgress;
use crate::base::error::Error;
use crate::lookup::Lookup;

pub struct Job {
    pub deps: Arc<Dependencies>,
    /// Detached from the request that started the fill.
    pub lookup: Lookup,
    pub artifact: Artifact,
    /// Where the fill's clients watch it.
    pub progress: watch::Sender<FillProgress>,
}

impl Job {
    /// Raises the alarm, because upstream has `offered` in place of the pinned bytes.
    pub async fn refuse_rerelease(&self, pin: &Pin, offered: &str) -> Error {
        self.deps.alarms.refuse_rerelease(&self.artifact, pin, offered, self.lookup.now()).await
    }
}

//! What a source is given to work with.

use std::sync::{Arc, OnceLock};

use tokio::sync::watch;

use crate::artifacts::artifact::Artifact;
use crate::artifacts::dependencies::Dependencies;
use crate::artifacts::offer::Offer;
use crate::artifacts::pin::Pin;
use crate::artifacts::spool::FillProgress;
use crate::base::error::Error;
use crate::lookup::Lookup;
use crate::store::Claim;

pub struct Job {
    pub deps: Arc<Dependencies>,
    /// Detached from the request that started the fill.
    pub lookup: Lookup,
    pub artifact: Artifact,
    /// Where the fill's clients watch it.
    pub progress: watch::Sender<FillProgress>,
    /// Once this is set, other processes on this disk wait for the fill to end.
    pub claim: OnceLock<Claim>,
}

impl Job {
    /// Names the download for a claim. Processes share one only if they expect the same bytes.
    pub fn work(&self, Offer { sha256, h1, source, .. }: &Offer) -> String {
        format!("{} {}", self.artifact.pin_name().key(), serde_json::json!([sha256, h1, source]))
    }

    /// Raises the alarm, because upstream has `offered` in place of the pinned bytes.
    pub async fn refuse_rerelease(&self, pin: &Pin, offered: &str) -> Error {
        self.deps.alarms.refuse_rerelease(&self.artifact, pin, offered, self.lookup.now()).await
    }
}

//! Reads an artifact for one client, from the store or from a fill that is still running.

use std::fs::File;
use std::sync::Arc;

use bytes::Bytes;

use super::pin::Pin;
use crate::base::{Error, Result};
use crate::service::Follower;
use crate::service::chunks::read_at;
use crate::service::progress::Stage;
use crate::telemetry::Outcome;
use crate::verify::{Digest, Verified};

pub type ArtifactReader = Follower<Arc<Pin>>;

impl ArtifactReader {
    /// Waits until there is something to send, so that an early failure is still an error status.
    pub async fn started(&mut self) -> Result<()> {
        self.wait_until(|progress| progress.readable() >= 2).await
    }

    pub async fn verified(&mut self) -> Result<()> {
        self.wait_until(|_| false).await
    }

    /// The file, if it had verified when this reader last waited for it.
    pub fn whole(&self) -> Option<Verified> {
        let Stage::Whole { file, .. } = &self.progress.stage else { return None };
        Some(file.clone())
    }

    /// The whole file, once it has verified. Other readers share the handle, so read it by
    /// position.
    pub async fn into_verified_file(mut self) -> Result<Arc<File>> {
        self.verified().await?;
        self.progress.file().cloned().ok_or_else(|| Error::internal("a verified file is missing"))
    }

    /// Waits until the file and its pin are in the store. `report` is told how many bytes have
    /// come, and of how many.
    pub async fn stored(
        mut self,
        report: impl Fn(u64, Option<u64>),
    ) -> Result<(Arc<Pin>, Outcome)> {
        while !self.progress.is_verified() {
            let seen = self.progress.received;
            self.wait_until(|progress| progress.received != seen).await?;
            report(self.progress.received, self.progress.size);
        }
        let outcome = self.outcome();
        Ok((self.result().await?, outcome))
    }

    pub fn outcome(&self) -> Outcome {
        match self.progress.stage {
            Stage::Whole { was_held: true, .. } | Stage::GrowingFile { was_held: true, .. } => {
                Outcome::Hit
            }
            _ => Outcome::Miss,
        }
    }

    pub fn sha256(&self) -> Option<Digest> {
        match &self.progress.stage {
            Stage::Waiting | Stage::Output { .. } => None,
            Stage::GrowingFile { promised, .. } => *promised,
            Stage::Whole { file, .. } => Some(file.digest()),
        }
    }

    pub fn size(&self) -> Option<u64> {
        self.progress.size
    }

    /// The first two bytes, once [`ArtifactReader::started`] has returned.
    pub async fn magic(&self) -> Result<Bytes> {
        let Some(file) = self.progress.file() else { return Ok(Bytes::new()) };
        read_at(file, 0, self.progress.readable().min(2) as usize).await
    }
}

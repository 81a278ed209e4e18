//! Reads an artifact for one client, from the store or from a fill that is still running.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{Stream, stream};
use tokio::sync::watch;

use super::pin::Pin;
use super::spool::{FillProgress, HELD_BACK, Stage};
use crate::base::error::{Error, Result};
use crate::base::flight::Flight;
use crate::service::chunks::{CHUNK, MAX_SPAN_LEN, is_cached, read_at};
use crate::telemetry::Outcome;
use crate::verify::{Digest, Verified};

#[derive(Clone)]
pub struct ArtifactReader {
    /// As it was when this reader last looked.
    progress: FillProgress,
    supply: Supply,
    /// The files that it has read from before they had verified.
    followed: Vec<Arc<File>>,
}

#[derive(Clone)]
enum Supply {
    Store(Arc<Pin>),
    Fill(Flight<Arc<Pin>>, watch::Receiver<FillProgress>),
}

impl ArtifactReader {
    pub(super) fn of_held(file: Verified, pin: Arc<Pin>) -> ArtifactReader {
        ArtifactReader {
            progress: FillProgress::whole(file, true),
            supply: Supply::Store(pin),
            followed: Vec::new(),
        }
    }

    pub(super) fn of_fill(fill: Flight<Arc<Pin>>, progress: watch::Receiver<FillProgress>) -> Self {
        ArtifactReader {
            progress: FillProgress::default(),
            supply: Supply::Fill(fill, progress),
            followed: Vec::new(),
        }
    }

    /// Resolves to the artifact's pin, once that is in the store.
    pub(super) fn pin(&self) -> BoxFuture<'static, Result<Arc<Pin>>> {
        match &self.supply {
            Supply::Store(pin) => Box::pin(std::future::ready(Ok(Arc::clone(pin)))),
            Supply::Fill(fill, _) => Box::pin(fill.clone()),
        }
    }

    async fn wait_until(&mut self, is_ready: impl Fn(&FillProgress) -> bool) -> Result<()> {
        let Supply::Fill(fill, updates) = &mut self.supply else { return Ok(()) };
        let reached = updates.wait_for(|now| now.is_verified() || is_ready(now)).await;
        // The channel closes on an unverified file only when the fill has failed.
        let Ok(progress) = reached.map(|progress| progress.clone()) else {
            fill.clone().await?;
            return Err(Error::internal("the fill ended early"));
        };
        let was_followed =
            |(file, _): &(Arc<File>, u64)| self.followed.iter().any(|own| Arc::ptr_eq(own, file));
        if progress.is_verified() && progress.doubtful.iter().any(was_followed) {
            return Err(Error::verification("its first bytes came from a damaged copy; try again"));
        }
        self.progress = progress;
        Ok(())
    }

    /// Waits until there is something to send, so that an early failure is still an error status.
    pub async fn started(&mut self) -> Result<()> {
        self.wait_until(|progress| progress.readable() >= 2).await
    }

    pub async fn verified(&mut self) -> Result<()> {
        self.wait_until(|_| false).await
    }

    /// The file, if it had verified when this reader last looked.
    pub fn whole(&self) -> Option<Verified> {
        match &self.progress.stage {
            Stage::Whole { file, .. } => Some(file.clone()),
            _ => None,
        }
    }

    /// The whole file, once it has verified. Others share it, so it must be read by position.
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
        match self.supply {
            Supply::Store(pin) => Ok((pin, outcome)),
            Supply::Fill(fill, _) => Ok((fill.await?, outcome)),
        }
    }

    pub fn outcome(&self) -> Outcome {
        match self.progress.stage {
            Stage::Whole { was_held: true, .. } | Stage::Growing { was_held: true, .. } => {
                Outcome::Hit
            }
            _ => Outcome::Miss,
        }
    }

    pub fn sha256(&self) -> Option<Digest> {
        match &self.progress.stage {
            Stage::Waiting => None,
            Stage::Growing { promised, .. } => *promised,
            Stage::Whole { file, .. } => Some(file.digest()),
        }
    }

    pub fn size(&self) -> Option<u64> {
        self.progress.size
    }

    /// The first two bytes, once [`ArtifactReader::started`] has returned.
    pub async fn magic(&self) -> Result<Bytes> {
        match self.progress.file() {
            Some(file) => read_at(file, 0, self.progress.readable().min(2) as usize).await,
            None => Ok(Bytes::new()),
        }
    }

    /// The stream ends in an error, short of the last 64 KiB, if the file does not verify.
    pub fn into_stream(self, range: Range<u64>) -> impl Stream<Item = Result<Bytes>> + Send {
        self.into_stream_or_spans(range, None::<fn(&Arc<File>, u64, usize) -> Bytes>)
    }

    /// The same for a caller that can send from a file by itself. What is in the page cache is then
    /// not read: `by_span` is given its file, offset and length, and returns what stands for it.
    pub fn into_stream_or_spans(
        self,
        range: Range<u64>,
        by_span: Option<impl Fn(&Arc<File>, u64, usize) -> Bytes + Send + Sync>,
    ) -> impl Stream<Item = Result<Bytes>> + Send {
        stream::try_unfold((self, range, by_span), |(mut reader, range, by_span)| async move {
            if !reader.progress.is_verified() {
                reader.wait_until(|progress| progress.readable() > range.start).await?;
            }
            let left = reader.progress.readable().min(range.end).saturating_sub(range.start);
            let Some(file) = reader.progress.file().filter(|_| left > 0) else { return Ok(None) };
            if !reader.progress.is_verified()
                && !reader.followed.last().is_some_and(|last| Arc::ptr_eq(last, file))
            {
                reader.followed.push(Arc::clone(file));
            }
            // The last piece is never tiny. A client that stops reading at a tar's end marker
            // fails its checksum when the last few bytes come in a piece of their own.
            let up_to = |most: u64| if left <= most { left } else { most.min(left - HELD_BACK) };
            let span = up_to(MAX_SPAN_LEN);
            let chunk = match by_span.as_ref().filter(|_| is_cached(file, range.start, span)) {
                Some(by_span) => by_span(file, range.start, span as usize),
                None => read_at(file, range.start, up_to(CHUNK) as usize).await?,
            };
            let rest = range.start + chunk.len() as u64..range.end;
            Ok(Some((chunk, (reader, rest, by_span))))
        })
    }
}

//! Reads a file for one client while the file is still being written.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, stream};
use tokio::sync::watch;

use super::chunks::{CHUNK, MAX_SPAN_LEN, is_cached, read_at};
use super::progress::{FillProgress, HELD_BACK};
use crate::base::{Error, Flight, Result};

/// `T` is the result of the task that writes the file.
#[derive(Clone)]
pub struct Follower<T> {
    /// The file's state when this follower last waited for it.
    pub progress: FillProgress,
    source: Source<T>,
    /// The files that this follower has read from before they were complete.
    followed: Vec<Arc<File>>,
}

#[derive(Clone)]
enum Source<T> {
    Done(T),
    Running(Flight<T>, watch::Receiver<FillProgress>),
}

impl<T: Clone + Send + Sync + 'static> Follower<T> {
    pub fn of_complete(progress: FillProgress, result: T) -> Follower<T> {
        Follower { progress, source: Source::Done(result), followed: Vec::new() }
    }

    pub fn of_running(writer: Flight<T>, updates: watch::Receiver<FillProgress>) -> Follower<T> {
        let source = Source::Running(writer, updates);
        Follower { progress: FillProgress::default(), source, followed: Vec::new() }
    }

    /// Resolves once the writer has ended, which may be after the file is complete.
    pub fn result(&self) -> impl Future<Output = Result<T>> + use<T> {
        let source = self.source.clone();
        async move {
            match source {
                Source::Done(result) => Ok(result),
                Source::Running(writer, _) => writer.await,
            }
        }
    }

    /// Waits until `is_ready`, or until the file is complete. Fails if the writer fails first.
    pub async fn wait_until(&mut self, is_ready: impl Fn(&FillProgress) -> bool) -> Result<()> {
        let Source::Running(writer, updates) = &mut self.source else { return Ok(()) };
        let reached = updates.wait_for(|now| now.is_complete() || is_ready(now)).await;
        // The channel closes on an incomplete file only when the writer has failed.
        let Ok(progress) = reached.map(|progress| progress.clone()) else {
            writer.clone().await?;
            return Err(Error::internal("the fill ended early"));
        };
        let was_followed =
            |(file, _): &(Arc<File>, u64)| self.followed.iter().any(|own| Arc::ptr_eq(own, file));
        if progress.is_complete() && progress.abandoned.iter().any(was_followed) {
            return Err(Error::verification("its first bytes came from a damaged copy; try again"));
        }
        self.progress = progress;
        Ok(())
    }

    /// The stream ends in an error, short of the file's end, if the writer fails.
    pub fn into_stream(self, range: Range<u64>) -> impl Stream<Item = Result<Bytes>> + Send {
        self.into_stream_or_spans(range, None::<fn(&Arc<File>, u64, usize) -> Bytes>)
    }

    /// The same for a caller that can send from a file by itself. A span that is in the page cache
    /// is then not read: `by_span` gets its file, offset and length, and returns a placeholder.
    pub fn into_stream_or_spans(
        self,
        range: Range<u64>,
        by_span: Option<impl Fn(&Arc<File>, u64, usize) -> Bytes + Send + Sync>,
    ) -> impl Stream<Item = Result<Bytes>> + Send {
        stream::try_unfold((self, range, by_span), |(mut reader, range, by_span)| async move {
            if !reader.progress.is_complete() {
                reader.wait_until(|progress| progress.readable() > range.start).await?;
            }
            let left = reader.progress.readable().min(range.end).saturating_sub(range.start);
            let Some(file) = reader.progress.file().filter(|_| left > 0) else { return Ok(None) };
            if !reader.progress.is_complete()
                && !reader.followed.last().is_some_and(|last| Arc::ptr_eq(last, file))
            {
                reader.followed.push(Arc::clone(file));
            }
            // The last piece is never tiny. A client that stops reading at a tar's end marker
            // fails its checksum when the last few bytes come in a piece of their own.
            let up_to = |max: u64| if left <= max { left } else { max.min(left - HELD_BACK) };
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

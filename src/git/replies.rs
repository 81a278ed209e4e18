//! Lets git answer a client from a view. Clients that ask the same share one answer.
//!
//! git writes to a nameless file, which clients read as it grows. So a slow client holds up no
//! process, and memory does not grow with the repository.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, stream};
use tokio::sync::watch;

use super::dependencies::Dependencies;
use super::shelf::Shelf;
use super::view::View;
use crate::base::blocking;
use crate::base::error::{Code, Error, Result};
use crate::base::flight::Flights;
use crate::service::chunks::{CHUNK, read_at};
use crate::service::lookup::Lookup;
use crate::upstream::git::CLONE_TIMEOUT;
use crate::verify::Digest;

/// What the answers that are kept for the next client may take on the disk.
const SHELF_SIZE: u64 = 1 << 30;
const MEASURED_EVERY: Duration = Duration::from_millis(5);
/// git's first bytes are only progress. A failure before this many is still an error status.
const STARTED_AT: u64 = 16 << 10;

/// One request of git's smart protocol.
pub struct Exchange {
    /// The client speaks protocol 2, and not 0.
    pub is_v2: bool,
    /// `None` for the first request, which git answers with its capabilities or its refs.
    pub body: Option<Bytes>,
}

#[derive(Clone, Default)]
struct Written {
    file: Option<Arc<Spooled>>,
    size: u64,
    ended: Option<Result<()>>,
}

/// An answer's file. Its size counts towards the total for as long as anyone reads it.
struct Spooled {
    file: Arc<File>,
    size: AtomicU64,
    total: Arc<AtomicU64>,
}

impl Spooled {
    fn measure(&self) -> u64 {
        let size = self.file.metadata().map_or(0, |metadata| metadata.len());
        let before = self.size.fetch_max(size, Ordering::Relaxed);
        self.total.fetch_add(size.saturating_sub(before), Ordering::Relaxed);
        size.max(before)
    }
}

impl Drop for Spooled {
    fn drop(&mut self) {
        self.total.fetch_sub(*self.size.get_mut(), Ordering::Relaxed);
    }
}

/// git's answer, which may still be growing.
#[derive(Clone)]
pub struct Reply(watch::Receiver<Written>);

#[derive(Default)]
pub struct Replies {
    pub shelf: Shelf<Reply>,
    running: Flights<(), Reply>,
    /// What all answers take on the disk.
    total: Arc<AtomicU64>,
}

pub fn key(view: &View, exchange: &Exchange, essence: &[u8]) -> String {
    format!("{} {} {} {}", view.id, exchange.is_v2, exchange.body.is_some(), Digest::of(essence))
}

impl Replies {
    /// Joins the answer under `key` that git is writing, or starts one.
    pub fn start(
        self: &Arc<Self>,
        deps: &Arc<Dependencies>,
        lookup: &Lookup,
        (view, exchange): (Arc<View>, Exchange),
        key: String,
    ) -> Result<Reply> {
        // Slow clients keep their answers on the disk, so those need a limit of their own.
        if self.total.load(Ordering::Relaxed)
            > deps.config.limits.file.saturating_mul(2).saturating_add(SHELF_SIZE)
        {
            return Err(Error::new(
                Code::Overloaded,
                "too many clones are being sent; try again shortly",
            ));
        }
        let (written, updates) = watch::channel(Written::default());
        let (replies, deps, clock) = (Arc::clone(self), Arc::clone(deps), lookup.clock().clone());
        let own_key = key.clone();
        let work = async move {
            let late =
                || Err(Error::timeout(format!("git took more than {CLONE_TIMEOUT:?} to answer")));
            let write = replies.write(&deps, &view, &exchange, &written);
            let ended = clock.within(CLONE_TIMEOUT, write).await.unwrap_or_else(late);
            if ended.is_ok() {
                replies.shelf.put(own_key, Reply(written.subscribe()), clock.now());
                replies.shelf.trim_to(SHELF_SIZE, |reply| reply.0.borrow().size);
            }
            written.send_modify(|written| written.ended = Some(ended));
            Ok(())
        };
        Ok(self.running.join_noting(String::new(), key, Reply(updates), work)?.1)
    }

    async fn write(
        &self,
        deps: &Dependencies,
        view: &View,
        exchange: &Exchange,
        written: &watch::Sender<Written>,
    ) -> Result<()> {
        let (_turn, store) = (deps.turn().await?, Arc::clone(&deps.store));
        let file = blocking(move || store.spool()).await?;
        let output = file.try_clone().map_err(|cause| Error::store(cause.to_string()))?;
        let (file, size, total) = (Arc::new(file), AtomicU64::new(0), Arc::clone(&self.total));
        let spooled = Arc::new(Spooled { file, size, total });
        written.send_modify(|written| written.file = Some(Arc::clone(&spooled)));
        let publish = || {
            let size = spooled.measure();
            written.send_if_modified(|written| std::mem::replace(&mut written.size, size) != size);
        };

        let mut git = view.git.clone();
        git.set_variable("GIT_PROTOCOL", if exchange.is_v2 { "version=2" } else { "" });
        let mut arguments = vec!["upload-pack", "--stateless-rpc", "--strict", "repository"];
        if exchange.body.is_none() {
            arguments.insert(1, "--advertise-refs");
        }
        let run = git.run_into(&arguments, exchange.body.as_deref().unwrap_or_default(), output);
        let measure = async {
            loop {
                tokio::time::sleep(MEASURED_EVERY).await;
                publish();
            }
        };
        let ended = tokio::select! {
            ended = run => ended,
            ended = measure => ended,
        };
        // Most failures after the greeting are git's objections to what the client has sent.
        let code = if exchange.body.is_some() { Code::Malformed } else { Code::Internal };
        ended.map(|()| publish()).map_err(|error| Error::new(code, error.to_string()))
    }
}

impl Reply {
    async fn wait_until(&mut self, is_ready: impl Fn(u64) -> bool) -> Result<Written> {
        let reached = self.0.wait_for(|now| now.ended.is_some() || is_ready(now.size)).await;
        let written =
            reached.map_err(|_| Error::internal("the answer was abandoned; try again"))?.clone();
        written.ended.clone().unwrap_or(Ok(())).map(|()| written)
    }

    /// Waits until there is something to send. Gives the size if that is known by then.
    pub async fn started(&mut self) -> Result<Option<u64>> {
        let written = self.wait_until(|size| size >= STARTED_AT).await?;
        Ok(written.ended.map(|_| written.size))
    }

    /// The stream ends in an error if git fails.
    pub fn into_stream(self) -> impl Stream<Item = Result<Bytes>> + Send {
        stream::try_unfold((self, 0), |(mut reply, sent)| async move {
            let written = reply.wait_until(|size| size > sent).await?;
            let Some(spooled) = written.file.filter(|_| written.size > sent) else {
                return Ok(None);
            };
            let length = CHUNK.min(written.size - sent);
            Ok(Some((read_at(&spooled.file, sent, length as usize).await?, (reply, sent + length))))
        })
    }
}

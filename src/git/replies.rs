//! Lets git answer a client from a view. Clients that send the same request share one reply.
//!
//! git writes to an unlinked file, which clients read as it grows. So a slow client holds up no
//! process, and memory does not grow with the repository.

use std::fs::File;
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::dependencies::{Dependencies, packing_size};
use super::lru_cache::LruCache;
use super::view::{Layout, View};
use crate::base::{Code, Error, Flights, Result, blocking};
use crate::service::progress::{self, FillProgress, Stage};
use crate::service::{Follower, Lookup, bodies};
use crate::upstream::git::CLONE_TIMEOUT;

/// How much disk space the cached replies may take.
const MAX_CACHE_SIZE: u64 = 1 << 30;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(5);
/// git's first bytes are only progress. A failure before this many is still an error status.
const MIN_START_SIZE: u64 = 16 << 10;
/// About how many bytes git writes for each ref that it lists.
const REF_LINE_LEN: usize = 64;

/// One request of git's smart protocol.
pub struct Rpc {
    /// The client speaks protocol 2, and not 0.
    pub is_v2: bool,
    /// `None` for the first request, which git answers with its capabilities or its refs.
    pub body: Option<Bytes>,
}

/// git's answer, which may still be growing.
pub type Reply = Follower<()>;

pub enum Answer {
    /// A list of refs or of capabilities.
    Whole(Bytes),
    Pack(Reply),
}

#[derive(Default)]
pub struct Replies {
    pub cache: LruCache<Reply>,
    running: Flights<(), watch::Receiver<FillProgress>>,
    /// The files of the answers that are cached or still being read.
    files: Mutex<Vec<Weak<File>>>,
}

impl Replies {
    /// Joins the answer under `key` that git is writing, or starts one.
    pub fn start(
        self: &Arc<Self>,
        deps: &Arc<Dependencies>,
        view: Arc<View>,
        rpc: Rpc,
        has_wants: bool,
        key: String,
    ) -> Result<Reply> {
        // A slow client keeps its reply on the disk outside the cache, so the total is limited too.
        let limit = deps.config.limits.file.saturating_mul(2).saturating_add(MAX_CACHE_SIZE);
        if self.total_size() > limit {
            let message = "too many clones are being sent; try again shortly";
            return Err(Error::new(Code::Overloaded, message));
        }
        let (progress, updates) = watch::channel(FillProgress::default());
        let (replies, deps, own_key) = (Arc::clone(self), Arc::clone(deps), key.clone());
        let work = async move {
            let late = || Error::timeout(format!("git took more than {CLONE_TIMEOUT:?} to answer"));
            let size = if has_wants { packing_size(&view.held.list) } else { 0 };
            // The list of refs may be large, and is not needed while git runs.
            let layout = Arc::clone(&view.layout);
            drop(view);
            let write = async {
                let _memory = deps.state.packing.take(size).await;
                replies.write(&deps, &layout, &rpc, &progress).await
            };
            deps.clock.within(CLONE_TIMEOUT, write).await.ok_or_else(late)??;
            let reply = Reply::of_complete(progress.borrow().clone(), ());
            replies.cache.put(own_key, reply, deps.clock.now());
            replies.cache.trim_to(MAX_CACHE_SIZE, |reply| reply.progress.received);
            Ok(())
        };
        let (writer, updates) = self.running.join_noting(String::new(), key, updates, work)?;
        Ok(Reply::of_running(writer, updates))
    }

    fn total_size(&self) -> u64 {
        let mut files = self.files.lock();
        files.retain(|file| file.strong_count() > 0);
        files.iter().filter_map(Weak::upgrade).map(|file| file_size(&file)).sum()
    }

    async fn write(
        &self,
        deps: &Dependencies,
        layout: &Layout,
        rpc: &Rpc,
        progress: &watch::Sender<FillProgress>,
    ) -> Result<()> {
        let _permit = deps.process_permit().await?;
        let store = Arc::clone(&deps.store);
        let file = Arc::new(blocking(move || store.spool()).await?);
        let output = file.try_clone().map_err(|cause| Error::store(cause.to_string()))?;
        self.files.lock().push(Arc::downgrade(&file));
        let publish = |is_complete| {
            let stage = Stage::Output { file: Arc::clone(&file), is_complete };
            let received = file_size(&file);
            progress.send_replace(FillProgress { stage, received, ..Default::default() });
        };
        publish(false);

        let mut git = layout.git.clone();
        git.set_variable("GIT_PROTOCOL", if rpc.is_v2 { "version=2" } else { "" });
        let mut arguments = vec!["upload-pack", "--stateless-rpc", "--strict", "repository"];
        if rpc.body.is_none() {
            arguments.insert(1, "--advertise-refs");
        }
        let run = git.run_into(&arguments, rpc.body.as_deref().unwrap_or_default(), output);
        let size = || std::future::ready(Ok(file_size(&file)));
        let interval = (&deps.clock, PROGRESS_INTERVAL);
        let ended = progress::measuring(progress, interval, size, run).await;
        // Most failures after the advertisement are git's objections to what the client has sent.
        let code = if rpc.body.is_some() { Code::Malformed } else { Code::Internal };
        ended.map(|()| publish(true)).map_err(|error| Error::new(code, error.to_string()))
    }
}

fn file_size(file: &File) -> u64 {
    file.metadata().map_or(0, |metadata| metadata.len())
}

impl Reply {
    /// Waits until there is something to send. Returns the size if that is known by then.
    pub async fn started(&mut self) -> Result<Option<u64>> {
        self.wait_until(|progress| progress.received >= MIN_START_SIZE).await?;
        Ok(self.progress.is_complete().then_some(self.progress.received))
    }

    /// `heading` and then all of a list of refs, which clients that ask at the same time share.
    pub async fn whole(mut self, lookup: &Lookup, heading: &str) -> Result<Bytes> {
        self.wait_until(|_| false).await?;
        let size = self.progress.received as usize;
        let _turn = lookup.turn_for(size / REF_LINE_LEN).await?;
        let mut body = Vec::with_capacity(heading.len() + size);
        body.extend_from_slice(heading.as_bytes());
        let mut chunks = pin!(self.into_stream(0..u64::MAX));
        while let Some(chunk) = chunks.try_next().await? {
            body.extend_from_slice(&chunk);
        }
        if size < MIN_START_SIZE as usize {
            return Ok(body.into());
        }
        blocking(move || Ok(bodies::share(body.into()).0)).await
    }
}

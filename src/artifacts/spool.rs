//! The file that a download grows in.

use std::fs::File;
use std::sync::Arc;

use futures_util::TryStreamExt;
use tokio::sync::{mpsc, watch};

use crate::base::{Error, Result, blocking};
use crate::service::chunks::CHUNK;
use crate::service::progress::{FillProgress, Stage};
use crate::store::Store;
use crate::upstream::Body;
use crate::verify::{Digest, GrowingFile, Unverified};

/// A download has this many buffers, and each collects chunks up to `MAX_BATCH_SIZE`.
const BUFFERS: usize = 3;
const MAX_BATCH_SIZE: usize = 512 << 10;

pub struct Spool {
    store: Arc<Store>,
    file: GrowingFile,
    /// The number by which other processes can open the file, if they can.
    pub number: Option<u64>,
    progress: watch::Sender<FillProgress>,
}

fn write_failure(cause: &std::io::Error) -> Error {
    Error::store(format!(
        "cannot write the download to disk: {cause}; check the free space in `data_dir`"
    ))
}

impl Spool {
    /// Clients wait for the whole file, unless [`Spool::let_clients_follow`] is called. Given the
    /// name of the `work`, other processes can read along too, if the store's disk allows that.
    pub async fn new(
        store: &Arc<Store>,
        progress: &watch::Sender<FillProgress>,
        work: Option<String>,
    ) -> Result<Spool> {
        Spool::create(store, progress, move |store| Spool::in_data_dir(store, work)).await
    }

    /// Like [`Spool::new`], for a copy of a file that is held in the bucket. That file is served
    /// even if `data_dir` cannot take it.
    pub async fn for_held_file(
        store: &Arc<Store>,
        progress: &watch::Sender<FillProgress>,
        digest: Digest,
    ) -> Result<Spool> {
        let open = move |store: &Store| {
            if store.spools_elsewhere() {
                return Ok((GrowingFile::new(store.spool()?), None));
            }
            Spool::in_data_dir(store, Some(digest.to_string()))
        };
        Spool::create(store, progress, open).await
    }

    /// Blocks.
    fn in_data_dir(store: &Store, work: Option<String>) -> Result<(GrowingFile, Option<u64>)> {
        match work.and_then(|work| store.shared_spool(&work).ok()) {
            Some((file, number)) => Ok((file, Some(number))),
            None => Ok((GrowingFile::new(store.spool_for_download()?), None)),
        }
    }

    async fn create(
        store: &Arc<Store>,
        progress: &watch::Sender<FillProgress>,
        open: impl FnOnce(&Store) -> Result<(GrowingFile, Option<u64>)> + Send + 'static,
    ) -> Result<Spool> {
        let own = Arc::clone(store);
        let (file, number) = blocking(move || open(&own)).await?;
        progress.send_modify(FillProgress::start_over);
        Ok(Spool { store: Arc::clone(store), file, number, progress: progress.clone() })
    }

    /// Whether as many bytes have come as were announced.
    pub fn is_whole(&self) -> bool {
        self.progress.borrow().size == Some(self.received())
    }

    /// Lets clients read the file as it grows. Bytes that were received can then not be taken back.
    pub fn let_clients_follow(&self, promised: Option<Digest>, was_held: bool) {
        let file = Arc::clone(self.file.file());
        let stage = Stage::GrowingFile { file, promised, was_held };
        self.progress.send_modify(|progress| progress.stage = stage);
    }

    pub fn is_followed(&self) -> bool {
        matches!(self.progress.borrow().stage, Stage::GrowingFile { .. })
    }

    pub fn received(&self) -> u64 {
        self.file.size()
    }

    /// Writes and hashes `body`, less its first `skip` bytes. What came before an error is kept.
    pub async fn append(&mut self, mut body: Body, mut skip: u64, limit: u64) -> Result<()> {
        // Chunks are batched in a few reused buffers. Handing over each chunk would wake the writer
        // every time, and make the HTTP client allocate a new buffer for the next chunk.
        let (full, mut to_write) = mpsc::channel::<Vec<u8>>(BUFFERS);
        let (emptied, mut spare) = mpsc::channel(BUFFERS);
        (1..BUFFERS).for_each(|_| drop(emptied.try_send(Vec::new())));
        let (mut file, progress) = (self.file.clone(), self.progress.clone());
        let store = Arc::clone(&self.store);
        let writer = blocking(move || {
            while let Some(mut batch) = to_write.blocking_recv() {
                for piece in batch.chunks(CHUNK as usize) {
                    store.append(&mut file, piece).map_err(|cause| write_failure(&cause))?;
                }
                progress.send_modify(|progress| progress.received = file.size());
                batch.clear();
                emptied.try_send(batch).ok();
            }
            Ok(file)
        });
        let mut queued = self.received();
        let reader = async move {
            let mut batch = Vec::new();
            let read = loop {
                tokio::select! {
                    biased;
                    chunk = body.try_next(), if batch.len() < MAX_BATCH_SIZE => {
                        let Ok(Some(mut chunk)) = chunk else { break chunk.map(drop) };
                        let skipped = skip.min(chunk.len() as u64);
                        (chunk, skip) = (chunk.split_off(skipped as usize), skip - skipped);
                        queued += chunk.len() as u64;
                        if queued > limit {
                            break Err(too_large(limit));
                        }
                        batch.extend_from_slice(&chunk);
                    }
                    next = spare.recv(), if !batch.is_empty() => match next {
                        Some(next) => drop(full.try_send(std::mem::replace(&mut batch, next))),
                        None => break Ok(()),
                    },
                }
            };
            full.try_send(batch).ok();
            read
        };
        let (written, read) = tokio::join!(writer, reader);
        self.file = written?;
        read
    }

    pub fn finish(self) -> Unverified {
        self.file.finish()
    }
}

pub fn too_large(limit: u64) -> Error {
    Error::upstream(format!(
        "the file is larger than {}; raise `limits.file` if that is right",
        bytesize::ByteSize(limit)
    ))
}

/// Spools what `produce` writes. Blocks.
pub fn spooled(store: &Store, produce: impl FnOnce(&File) -> Result<()>) -> Result<Unverified> {
    let file = store.spool()?;
    produce(&file)?;
    Unverified::hash(Arc::new(file)).map_err(|cause| write_failure(&cause))
}

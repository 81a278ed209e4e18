//! The file that a download grows in, and how much of it clients may read meanwhile.

use std::fs::File;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use tokio::sync::{mpsc, watch};

use crate::base::blocking;
use crate::base::error::{Error, Result};
use crate::store::{Notice, Store};
use crate::upstream::Body;
use crate::verify::{Digest, Growing, Unverified, Verified};

/// Clients stay this far behind a download, so that none gets the end before it has verified.
pub const HELD_BACK: u64 = 64 << 10;
/// How many pieces of a download can wait to be written.
const QUEUED: usize = 3;

/// A fill, as its clients see it.
#[derive(Clone, Default)]
pub struct FillProgress {
    pub stage: Stage,
    pub received: u64,
    pub size: Option<u64>,
}

#[derive(Clone, Default)]
pub enum Stage {
    /// There is nothing to read yet.
    #[default]
    Waiting,
    /// Clients follow the bytes as they come. `promised` is the digest that they should have.
    Growing { file: Arc<File>, promised: Option<Digest> },
    /// With `was_held` the file came out of the store, not from upstream.
    Whole { file: Verified, was_held: bool },
}

impl FillProgress {
    pub fn whole(file: Verified, was_held: bool) -> FillProgress {
        let size = file.size();
        FillProgress { stage: Stage::Whole { file, was_held }, received: size, size: Some(size) }
    }

    pub fn is_verified(&self) -> bool {
        matches!(self.stage, Stage::Whole { .. })
    }

    pub fn file(&self) -> Option<&Arc<File>> {
        match &self.stage {
            Stage::Waiting => None,
            Stage::Growing { file, .. } => Some(file),
            Stage::Whole { file, .. } => Some(file.file()),
        }
    }

    /// How many bytes of the file may be sent. Only a verified file can be read to its end.
    pub fn readable(&self) -> u64 {
        match &self.stage {
            Stage::Waiting => 0,
            Stage::Growing { .. } => self.received.saturating_sub(HELD_BACK),
            Stage::Whole { file, .. } => file.size(),
        }
    }
}

pub struct Spool {
    file: Growing,
    /// By which other processes can open it, if they can.
    number: Option<u64>,
    progress: watch::Sender<FillProgress>,
}

fn write_failure(cause: &std::io::Error) -> Error {
    Error::store(format!(
        "cannot write the download to disk: {cause}; check the free space in `data_dir`"
    ))
}

impl Spool {
    /// Clients wait for the whole file, unless [`Spool::let_clients_follow`] is called.
    pub async fn new(store: &Arc<Store>, progress: &watch::Sender<FillProgress>) -> Result<Spool> {
        let store = Arc::clone(store);
        let file = Growing::new(blocking(move || store.spool()).await?);
        Ok(Spool::around(file, None, progress))
    }

    /// A spool for `work` that other processes can read along in, if the store's disk allows that.
    pub async fn shared(
        store: &Arc<Store>,
        progress: &watch::Sender<FillProgress>,
        work: &str,
    ) -> Result<Spool> {
        let (own, work) = (Arc::clone(store), work.to_owned());
        match blocking(move || Ok(own.shared_spool(&work))).await? {
            Ok((file, number)) => Ok(Spool::around(file, Some(number), progress)),
            Err(_) => Spool::new(store, progress).await,
        }
    }

    fn around(file: Growing, number: Option<u64>, progress: &watch::Sender<FillProgress>) -> Spool {
        progress.send_modify(|progress| (progress.stage, progress.received) = (Stage::Waiting, 0));
        Spool { file, number, progress: progress.clone() }
    }

    /// What tells other processes to read along.
    pub fn notice(&self) -> Notice {
        Notice { file: self.number, size: self.progress.borrow().size }
    }

    /// Whether as many bytes have come as were announced.
    pub fn is_whole(&self) -> bool {
        self.progress.borrow().size == Some(self.received())
    }

    /// From here on, the bytes that have been received can no longer be taken back.
    pub fn let_clients_follow(&self, promised: Option<Digest>) {
        let file = Arc::clone(self.file.file());
        self.progress.send_modify(|progress| progress.stage = Stage::Growing { file, promised });
    }

    pub fn is_followed(&self) -> bool {
        matches!(self.progress.borrow().stage, Stage::Growing { .. })
    }

    pub fn received(&self) -> u64 {
        self.file.size()
    }

    /// Writes and hashes `body`, less its first `skip` bytes. What came before an error is kept.
    pub async fn append(&mut self, mut body: Body, mut skip: u64, limit: u64) -> Result<()> {
        let (chunks, mut queue) = mpsc::channel::<Bytes>(QUEUED);
        let (mut file, progress) = (self.file.clone(), self.progress.clone());
        let writer = blocking(move || {
            // When this falls behind it takes all that has come, so that the download and the
            // clients are woken once for the lot.
            let mut batch = Vec::new();
            while queue.blocking_recv_many(&mut batch, QUEUED) > 0 {
                for chunk in batch.drain(..) {
                    file.append(&chunk).map_err(|cause| write_failure(&cause))?;
                }
                progress.send_modify(|progress| progress.received = file.size());
            }
            Ok(file)
        });
        let mut queued = self.received();
        let reader = async move {
            while let Some(mut chunk) = body.try_next().await? {
                let skipped = skip.min(chunk.len() as u64);
                (chunk, skip) = (chunk.split_off(skipped as usize), skip - skipped);
                queued += chunk.len() as u64;
                if queued > limit {
                    return Err(too_large(limit));
                }
                if chunks.send(chunk).await.is_err() {
                    break;
                }
            }
            Ok(())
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

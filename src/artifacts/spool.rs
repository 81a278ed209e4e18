//! The file that a download grows in, and how much of it clients may read meanwhile.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use futures_util::TryStreamExt;
use tokio::sync::{mpsc, watch};

use crate::base::blocking;
use crate::base::error::{Error, Result};
use crate::service::chunks::CHUNK;
use crate::store::{Notice, Store};
use crate::upstream::Body;
use crate::verify::{Digest, Growing, Unverified, Verified};

/// Clients stay this far behind a download, so that none gets the end before it has verified.
pub const HELD_BACK: u64 = 64 << 10;
/// A download has this many buffers, and each takes pieces until it has this size.
const BUFFERS: usize = 3;
const MAX_BATCH_SIZE: usize = 512 << 10;

/// A fill, as its clients see it.
#[derive(Clone, Default)]
pub struct FillProgress {
    pub stage: Stage,
    pub received: u64,
    pub size: Option<u64>,
    /// The files that clients could follow before the fill started over, and how far each had got.
    /// Once the fill is whole, only those are left that turned out to have other bytes.
    pub doubtful: Vec<(Arc<File>, u64)>,
}

#[derive(Clone, Default)]
pub enum Stage {
    /// There is nothing to read yet.
    #[default]
    Waiting,
    /// Clients follow the bytes as they come. `promised` is the digest that they should have.
    Growing { file: Arc<File>, promised: Option<Digest>, was_held: bool },
    /// With `was_held` the file came out of the store, not from upstream.
    Whole { file: Verified, was_held: bool },
}

impl FillProgress {
    pub fn whole(file: Verified, was_held: bool) -> FillProgress {
        let size = file.size();
        FillProgress {
            stage: Stage::Whole { file, was_held },
            received: size,
            size: Some(size),
            doubtful: Vec::new(),
        }
    }

    /// What this becomes once `file` has verified. A client that has been sent the start of another
    /// file may go on only if those bytes were the same. Blocks.
    pub fn completed_by(mut self, file: Verified, was_held: bool) -> FillProgress {
        self.start_over();
        self.doubtful.retain(|(other, length)| {
            !Arc::ptr_eq(other, file.file()) && !start_alike(other, file.file(), *length)
        });
        FillProgress { doubtful: self.doubtful, ..FillProgress::whole(file, was_held) }
    }

    fn start_over(&mut self) {
        if let Stage::Growing { file, .. } = std::mem::take(&mut self.stage) {
            self.doubtful.extend((self.received > 0).then_some((file, self.received)));
        }
        self.received = 0;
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

/// Blocks.
fn start_alike(one: &File, other: &File, length: u64) -> bool {
    let [mut ones, mut others] = [(); 2].map(|()| vec![0; CHUNK as usize]);
    (0..length).step_by(CHUNK as usize).all(|offset| {
        let size = CHUNK.min(length - offset) as usize;
        let (ones, others) = (&mut ones[..size], &mut others[..size]);
        one.read_exact_at(ones, offset).and_then(|()| other.read_exact_at(others, offset)).is_ok()
            && ones == others
    })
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
        progress.send_modify(FillProgress::start_over);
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
    pub fn let_clients_follow(&self, promised: Option<Digest>, was_held: bool) {
        let file = Arc::clone(self.file.file());
        self.progress
            .send_modify(|progress| progress.stage = Stage::Growing { file, promised, was_held });
    }

    pub fn is_followed(&self) -> bool {
        matches!(self.progress.borrow().stage, Stage::Growing { .. })
    }

    pub fn received(&self) -> u64 {
        self.file.size()
    }

    /// Writes and hashes `body`, less its first `skip` bytes. What came before an error is kept.
    pub async fn append(&mut self, mut body: Body, mut skip: u64, limit: u64) -> Result<()> {
        // The body's pieces are gathered in a few buffers that go round. Handing each piece over would
        // wake the writer for every one, and have the HTTP client allocate a new buffer for the next.
        let ((full, mut to_write), (emptied, mut spare)) =
            (mpsc::channel::<Vec<u8>>(BUFFERS), mpsc::channel(BUFFERS));
        (1..BUFFERS).for_each(|_| drop(emptied.try_send(Vec::new())));
        let (mut file, progress) = (self.file.clone(), self.progress.clone());
        let writer = blocking(move || {
            while let Some(mut batch) = to_write.blocking_recv() {
                for piece in batch.chunks(CHUNK as usize) {
                    file.append(piece).map_err(|cause| write_failure(&cause))?;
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

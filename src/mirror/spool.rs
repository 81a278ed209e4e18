//! The file that a download grows in, and how much of it clients may read.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use tokio::sync::{mpsc, watch};

use crate::base::blocking;
use crate::base::error::{Error, Result};
use crate::store::{Content, Store};
use crate::upstream::Body;
use crate::verify::{Digest, Hasher};

/// No client gets the end of a file before it has verified.
pub const HELD_BACK: u64 = 64 << 10;

/// A fill, as its clients see it.
#[derive(Clone, Default)]
pub struct Progress {
    pub file: Option<Arc<File>>,
    pub sha256: Option<Digest>,
    pub size: Option<u64>,
    pub received: u64,
    /// Zero until there is something to follow.
    pub readable: u64,
    /// The whole file has verified, and all of it is readable.
    pub is_verified: bool,
    /// It came out of the store, not from upstream.
    pub was_held: bool,
}

impl Progress {
    pub fn whole(content: Content, was_held: bool) -> Progress {
        let Content { digest, size, file } = content;
        Progress {
            file: Some(file),
            sha256: Some(digest),
            size: Some(size),
            received: size,
            readable: size,
            is_verified: true,
            was_held,
        }
    }
}

pub struct Spool {
    file: Arc<File>,
    hasher: Hasher,
    pub received: u64,
    /// Clients follow the bytes as they come. Otherwise they wait for the whole.
    pub is_live: bool,
    progress: watch::Sender<Progress>,
}

fn write_failure(cause: &std::io::Error) -> Error {
    Error::store(format!(
        "cannot write the download to disk: {cause}; check the free space in `data_dir`"
    ))
}

impl Spool {
    pub async fn new(store: &Arc<Store>, progress: &watch::Sender<Progress>) -> Result<Spool> {
        let store = Arc::clone(store);
        let file = Arc::new(blocking(move || store.spool()).await?);
        Ok(Spool {
            file,
            hasher: Hasher::default(),
            received: 0,
            is_live: false,
            progress: progress.clone(),
        })
    }

    /// Lets clients follow. From here on the bytes received can no longer be taken back.
    pub fn go_live(&mut self, sha256: Option<Digest>) {
        self.is_live = true;
        self.progress.send_modify(|progress| {
            (progress.file, progress.sha256) = (Some(Arc::clone(&self.file)), sha256)
        });
    }

    /// Writes and hashes `body`, less its first `skip` bytes. What came before an error is kept.
    pub async fn append(&mut self, mut body: Body, mut skip: u64, limit: u64) -> Result<()> {
        let (chunks, mut queue) = mpsc::channel::<Bytes>(4);
        let (file, progress, is_live) =
            (Arc::clone(&self.file), self.progress.clone(), self.is_live);
        let (mut hasher, mut written) = (self.hasher.clone(), self.received);
        let writer = blocking(move || {
            while let Some(chunk) = queue.blocking_recv() {
                file.write_all_at(&chunk, written).map_err(|cause| write_failure(&cause))?;
                written += chunk.len() as u64;
                progress.send_modify(|progress| {
                    progress.received = written;
                    progress.readable = if is_live { written.saturating_sub(HELD_BACK) } else { 0 };
                });
                hasher.update(&chunk);
            }
            Ok((hasher, written))
        });
        let mut queued = self.received;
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
        (self.hasher, self.received) = written?;
        read
    }

    /// What has been received, with its digest. Nobody has checked that digest yet.
    pub fn finish(self) -> Content {
        Content { digest: self.hasher.finish(), size: self.received, file: self.file }
    }
}

pub fn too_large(limit: u64) -> Error {
    Error::upstream(format!(
        "the file is larger than {}; raise `limits.file` if that is right",
        bytesize::ByteSize(limit)
    ))
}

/// Spools what `produce` writes. Blocks.
pub fn spooled(store: &Store, produce: impl FnOnce(&File) -> Result<()>) -> Result<Content> {
    let file = store.spool()?;
    produce(&file)?;
    let (digest, size) = Digest::of_file(&file).map_err(|cause| write_failure(&cause))?;
    Ok(Content { digest, size, file: Arc::new(file) })
}

//! Finding, making and checking unpacked copies.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::{OnceCell, mpsc, oneshot};

use super::early::{self, Early};
use super::tree;
use crate::archive::{PositionedReader, expansion_limit};
use crate::artifacts::{Artifact, ArtifactReader};
use crate::base::{Error, Result, blocking};
use crate::mirror::Mirror;
use crate::service::Lookup;
use crate::store::{LockOwner, LockScope, Scratch, TREE, Unpacked, WaitEnd};
use crate::verify::{Digest, h1};

/// Makes and checks unpacked copies. The checks are slow, and many projects may use one copy, so
/// their results are cached by the archive's digest.
pub struct Copies<'a> {
    mirror: &'a Mirror,
    /// The `h1:` hash of the files in the archive itself.
    hashes: Mutex<HashMap<Digest, Arc<OnceCell<String>>>>,
    healed: Mutex<HashMap<Digest, Arc<OnceCell<()>>>>,
}

fn cell<T>(cells: &Mutex<HashMap<Digest, Arc<OnceCell<T>>>>, archive: Digest) -> Arc<OnceCell<T>> {
    Arc::clone(cells.lock().entry(archive).or_default())
}

impl<'a> Copies<'a> {
    pub fn new(mirror: &'a Mirror) -> Copies<'a> {
        Copies { mirror, hashes: Mutex::default(), healed: Mutex::default() }
    }

    /// The unpacked copy of a zip, which is downloaded and unpacked as far as that is needed.
    pub async fn unpacked(&self, lookup: &Lookup, artifact: &Artifact) -> Result<Unpacked> {
        let get = |one: Artifact| async move {
            if let Some(copy) = self.held_copy(lookup, &one).await? {
                return Ok(copy);
            }
            let work = format!("unpack {}", one.pin_name().key());
            // The lock is renewed only while the zip's download, if there is one, makes progress.
            let locks = LockOwner::new(&self.mirror.store, self.mirror.artifacts.transfer_of(&one));
            let mut waiter = locks.waiter(LockScope::Disk, &work);
            while waiter.wait(false, drop).await == WaitEnd::Released {}
            Box::pin(self.unpack(lookup, one)).await
        };
        Box::pin(self.mirror.artifacts.with_personal_fallback(lookup, artifact, get)).await
    }

    async fn held_copy(&self, lookup: &Lookup, artifact: &Artifact) -> Result<Option<Unpacked>> {
        let Some(pin) = self.mirror.artifacts.describe_one(lookup, artifact).await?.pin else {
            return Ok(None);
        };
        let copy = self.mirror.store.open_unpacked(pin.sha256, pin.size).await;
        Ok(copy.inspect(|_| {
            let pinned = std::future::ready(Ok(pin.pinned));
            self.mirror.artifacts.note_served(
                &lookup.context,
                artifact.pin_name(),
                Some(pin.pinned),
                pinned,
            );
        }))
    }

    async fn unpack(&self, lookup: &Lookup, mut artifact: Artifact) -> Result<Unpacked> {
        let store = &self.mirror.store;
        let (h1_sender, h1) = oneshot::channel();
        artifact.source.h1_from_unpacking = Some(h1.shared());
        let mut reader = self.mirror.artifacts.open_one(lookup, &artifact, None).await?;
        let scratch = Arc::new(store.folder_for_unpacking().await?);
        reader.started().await?;
        // Another command may have made the copy since this one found no pin for the zip.
        if let Some((digest, size)) = reader.sha256().zip(reader.size())
            && let Some(copy) = store.open_unpacked(digest, size).await
        {
            drop(h1_sender);
            return reader.stored(|_, _| {}).await.map(|_| copy);
        }
        let early = match reader.whole() {
            Some(_) => Early::new(),
            None => inflate_on_arrival(reader.clone(), Arc::clone(&scratch)).await?,
        };
        reader.verified().await?;
        let archive =
            reader.whole().ok_or_else(|| Error::internal("a verified file is missing"))?;
        let digest = archive.digest();
        let size = archive.size();
        let own = Arc::clone(&scratch);
        let unpack = move || tree::unpack(&archive, &staged(&own).join(TREE), early);
        let (contents, zips_h1) = blocking(move || Ok(unpack()))
            .await?
            .map_err(|cause| Error::verification(format!("cannot unpack {artifact}: {cause}")))?;
        h1_sender.send(zips_h1).ok();
        // The pin may yet be refused, if another replica has pinned other bytes.
        reader.stored(|_, _| {}).await?;
        cell(&self.hashes, digest).set(contents.h1.clone()).ok();
        // A command that had the same zip under another name, and so another lock, may have won.
        match store.open_unpacked(digest, size).await {
            Some(copy) => Ok(copy),
            None => store.keep_unpacked(digest, staged(&scratch), contents).await,
        }
    }

    /// Makes sure that a copy's `h1:` hash is that of the files in its archive, and drops the copy
    /// if not. Its own record of the hash is only as trustworthy as the disk that it is on.
    pub async fn confirm_h1(&self, copy: &Unpacked) -> Result<()> {
        let (store, digest) = (&self.mirror.store, copy.archive());
        let compute = async || {
            let gone = || Error::store(format!("the stored file {digest} is gone or damaged"));
            let size = store.file_size(digest, 0).await?.ok_or_else(gone)?;
            let archive =
                self.mirror.artifacts.open_stored(digest, size).await?.ok_or_else(gone)?;
            let hash = move || h1::of_files_in_zip(PositionedReader::new(archive.file()), size);
            blocking(move || hash().map_err(|cause| Error::verification(cause.to_string()))).await
        };
        let problem = match cell(&self.hashes, digest).get_or_try_init(compute).await {
            Ok(actual) if *actual == copy.contents().h1 => return Ok(()),
            Ok(_) => Error::verification(format!("the unpacked copy of {digest} has been altered")),
            Err(error) => error,
        };
        store.forget_unpacked(digest).await;
        Err(problem)
    }

    /// Hashes a copy's files, and drops the copy if they have changed without their timestamps.
    pub async fn heal(&self, copy: &Unpacked) {
        let check = async || {
            let own = copy.clone();
            if blocking(move || Ok(own.is_intact())).await.is_ok_and(|is_intact| !is_intact) {
                tracing::warn!(archive = %copy.archive(), "an unpacked copy was damaged, and will be made again");
                self.mirror.store.forget_unpacked(copy.archive()).await;
            }
        };
        cell(&self.healed, copy.archive()).get_or_init(check).await;
    }
}

fn staged(scratch: &Scratch) -> PathBuf {
    scratch.path().join("copy")
}

async fn inflate_on_arrival(reader: ArtifactReader, scratch: Arc<Scratch>) -> Result<Early> {
    let limit = expansion_limit(reader.size().unwrap_or(0));
    let (sender, chunks) = mpsc::channel(2);
    let inflate = blocking(move || Ok(early::inflate(chunks, scratch.path(), limit)));
    let feed = async move {
        let mut chunks = std::pin::pin!(reader.into_stream(0..u64::MAX));
        while let Some(chunk) = chunks.next().await {
            sender.send(chunk?).await.ok();
        }
        Ok::<_, Error>(())
    };
    // Only a stream that reaches its end has had the bytes that verified.
    let (early, fed) = tokio::join!(inflate, feed);
    Ok(if fed.is_ok() { early? } else { Early::new() })
}

//! A pinned file that the bucket has, and this replica's disk does not.

use std::sync::{Arc, OnceLock};

use futures_util::StreamExt;
use tokio::sync::watch;

use crate::archive::PositionedReader;
use crate::artifacts::dependencies::Dependencies;
use crate::artifacts::spool::Spool;
use crate::base::{Code, Error, Result, blocking};
use crate::service::progress::FillProgress;
use crate::store::Store;
use crate::verify::blocks::{self, BLOCK_SIZE};
use crate::verify::{Digest, Unverified, Verified};

/// The checksums for a pin's `crc32`. Without them, clients only wait longer for their first byte.
pub async fn block_checksums(store: &Store, file: &Verified) -> Vec<u32> {
    if !store.has_bucket() || file.size() <= BLOCK_SIZE as u64 {
        return Vec::new();
    }
    let file = Arc::clone(file.file());
    let sums = blocking(move || Ok(blocks::checksums(PositionedReader::new(&file))));
    sums.await.ok().and_then(Result::ok).unwrap_or_default()
}

/// Returns `None` if the bucket has no intact copy, so that the fill goes on to upstream. A failure
/// is noted in `bucket_failure`, and after one the bucket is not asked again.
///
/// Clients get only the blocks that match `crc32`, and without it wait for the whole file. So they
/// can go on with upstream's bytes if the copy turns out to be damaged.
pub async fn copy(
    deps: &Dependencies,
    progress: &watch::Sender<FillProgress>,
    bucket_failure: &OnceLock<()>,
    (digest, size): (Digest, u64),
    crc32: &[u32],
) -> Result<Option<Verified>> {
    if bucket_failure.get().is_some() {
        return Ok(None);
    }
    let store = &deps.store;
    let mut received = receive(store, progress, digest, size, crc32).await;
    // One broken connection is no reason to go upstream, which may no longer have the file.
    if received.as_ref().is_err_and(|error| error.transient) {
        received = receive(store, progress, digest, size, crc32).await;
    }
    // The checksums themselves could be wrong, as in an edited bundle, so the digest decides.
    if received.as_ref().is_err_and(|error| error.code == Code::Verification) {
        received = receive(store, progress, digest, size, &[]).await;
    }
    let copy = match received {
        Ok(Some(copy)) => copy,
        Ok(None) => return Ok(None),
        Err(error) if deps.config.offline => return Err(error),
        Err(error) => {
            store.note_failure(&error);
            bucket_failure.get_or_init(|| ());
            return Ok(None);
        }
    };
    let (found, verified) = (copy.digest(), copy.verify_digest(digest).ok());
    if verified.is_none() {
        store.note_failure(&Error::store(format!(
            "the bucket's file is damaged and will be fetched again: expected SHA-256 {digest}, found {found}"
        )));
        store.note_damaged(digest);
    }
    Ok(verified)
}

async fn receive(
    store: &Arc<Store>,
    progress: &watch::Sender<FillProgress>,
    digest: Digest,
    size: u64,
    crc32: &[u32],
) -> Result<Option<Unverified>> {
    let Some(mut body) = store.stream_from_bucket(digest, size).await? else { return Ok(None) };
    let mut spool = Spool::for_held_file(store, progress, digest).await?;
    if !crc32.is_empty() && crc32.len() as u64 == size.div_ceil(BLOCK_SIZE as u64) {
        body = blocks::checked(body, crc32.to_vec()).boxed();
        progress.send_modify(|progress| progress.size = Some(size));
        spool.let_clients_follow(Some(digest), true);
    }
    spool.append(body, 0, size).await?;
    Ok(Some(spool.finish()))
}

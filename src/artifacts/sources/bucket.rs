//! A pinned file that the bucket has, and this replica's disk does not.

use std::sync::{Arc, OnceLock};

use tokio::sync::watch;

use crate::artifacts::dependencies::Dependencies;
use crate::artifacts::spool::Spool;
use crate::base::{Error, Result};
use crate::service::progress::FillProgress;
use crate::store::{Key, Store};
use crate::verify::{Digest, Unverified, Verified};

/// Clients wait for all of a file this small, so that upstream's can replace a damaged copy.
const MAX_UNFOLLOWED_SIZE: u64 = 1 << 20;

/// Returns `None` if the bucket has no intact copy, so that the fill goes on to upstream. A failure
/// is noted in `bucket_failure`, and after one the bucket is not asked again.
pub async fn copy(
    deps: &Dependencies,
    progress: &watch::Sender<FillProgress>,
    bucket_failure: &OnceLock<()>,
    digest: Digest,
    size: u64,
) -> Result<Option<Verified>> {
    if bucket_failure.get().is_some() {
        return Ok(None);
    }
    let store = &deps.store;
    let mut received = receive(store, progress, digest, size).await;
    // One broken connection is no reason to go upstream, which may no longer have the file.
    if received.as_ref().is_err_and(|error| error.transient) {
        received = receive(store, progress, digest, size).await;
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
        store.delete(&Key::file(digest)).await?;
    }
    Ok(verified)
}

async fn receive(
    store: &Arc<Store>,
    progress: &watch::Sender<FillProgress>,
    digest: Digest,
    size: u64,
) -> Result<Option<Unverified>> {
    let Some(body) = store.stream_from_bucket(digest, size).await? else { return Ok(None) };
    let mut spool = Spool::for_held_file(store, progress, digest).await?;
    if size > MAX_UNFOLLOWED_SIZE {
        progress.send_modify(|progress| progress.size = Some(size));
        spool.let_clients_follow(Some(digest), true);
    }
    spool.append(body, 0, size).await?;
    Ok(Some(spool.finish()))
}

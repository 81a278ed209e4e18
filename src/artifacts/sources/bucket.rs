//! A pinned file that the bucket has, and this replica's disk does not.

use std::sync::Arc;

use tokio::sync::watch;

use crate::artifacts::dependencies::Dependencies;
use crate::artifacts::spool::{FillProgress, Spool};
use crate::base::error::{Error, Result};
use crate::store::{Key, Store};
use crate::verify::{Digest, Unverified, Verified};

/// Gives `None` if the bucket has no intact copy, so that the fill goes on to upstream.
pub async fn copy(
    deps: &Dependencies,
    progress: &watch::Sender<FillProgress>,
    digest: Digest,
    size: u64,
) -> Result<Option<Verified>> {
    let store = &deps.store;
    let copy = match receive(store, progress, digest, size).await {
        Ok(Some(copy)) => copy,
        Ok(None) => return Ok(None),
        Err(error) if deps.config.offline => return Err(error),
        Err(error) => {
            store.note_failure(&error);
            return Ok(None);
        }
    };
    let verified = copy.verify_digest(digest).ok();
    if verified.is_none() {
        store.note_failure(&Error::store(format!(
            "the bucket's file is damaged and will be fetched again: expected SHA-256 {}, found {}",
            digest,
            copy.digest()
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
    // Clients do not follow this copy, so that they can still get upstream's if it is damaged.
    let mut spool = Spool::new(store, progress).await?;
    spool.append(body, 0, size).await?;
    Ok(Some(spool.finish()))
}

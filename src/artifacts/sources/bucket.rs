//! A pinned file that the bucket has, and this replica's disk does not.

use super::job::Job;
use crate::artifacts::pin::Pin;
use crate::artifacts::spool::Spool;
use crate::base::error::{Error, Result};
use crate::store::Key;
use crate::verify::{Unverified, Verified};

/// Gives `None` if the bucket has no intact copy, so that the fill goes on to upstream.
pub async fn copy(job: &Job, pin: &Pin) -> Result<Option<Verified>> {
    let store = &job.deps.store;
    let copy = match receive(job, pin).await {
        Ok(Some(copy)) => copy,
        Ok(None) => return Ok(None),
        Err(error) if job.deps.config.offline => return Err(error),
        Err(error) => {
            store.note_failure(&error);
            return Ok(None);
        }
    };
    let verified = copy.verify_digest(pin.sha256).ok();
    if verified.is_none() {
        store.note_failure(&Error::store(format!(
            "the bucket's file is damaged and will be fetched again: expected SHA-256 {}, found {}",
            pin.sha256,
            copy.digest()
        )));
        store.delete(&Key::file(pin.sha256)).await?;
    }
    Ok(verified)
}

async fn receive(job: &Job, pin: &Pin) -> Result<Option<Unverified>> {
    let store = &job.deps.store;
    let Some(body) = store.stream_from_bucket(pin.sha256, pin.size).await? else { return Ok(None) };
    // Clients do not follow this copy, so that they can still get upstream's if it is damaged.
    let mut spool = Spool::new(store, &job.progress).await?;
    spool.append(body, 0, pin.size).await?;
    Ok(Some(spool.finish()))
}

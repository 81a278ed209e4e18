//! Checks which operations a store permits.

use super::objects::Objects;
use super::{Key, Store, format, place};
use crate::base::{Error, Result, blocking};
use crate::config::{Config, StorePlace};

/// Tries each operation that the mirror needs, without creating the store.
pub async fn probe(config: &Config) -> Result<&'static str> {
    let folder = match &config.store.place {
        StorePlace::Folder(folder) => folder.clone(),
        StorePlace::Bucket { .. } => config.data_dir.clone(),
    };
    blocking(move || {
        let nearest = folder.ancestors().find(|folder| folder.exists()).unwrap_or(".".as_ref());
        let advice = "choose a writable folder with --data-dir";
        let failure = |cause| format!("cannot write in {}: {cause}; {advice}", nearest.display());
        tempfile::tempfile_in(nearest).map(drop).map_err(|cause| Error::store(failure(cause)))
    })
    .await?;
    let Some(bucket) = place::connect(config).await? else { return Ok("it can be written") };
    if format::exists(&bucket).await? {
        format::check(&bucket).await?;
    }
    exercise(&bucket).await.map(|()| "get, put, list and delete work, and so do conditional writes")
}

async fn exercise(bucket: &Objects) -> Result<()> {
    // Leases are swept, so a probe that is killed leaves nothing for long.
    let key = Key::raw(format!("leases/probe.{:016x}", fastrand::u64(..)));
    bucket.create(&key, "first".into()).await?;
    let standing = bucket.create(&key, "second".into()).await;
    let listed = bucket.list(&Key::raw("leases")).await;
    // GCS takes only one write a second to an object, so it may refuse this delete for now.
    let deleted = bucket.delete(&key).await.err().filter(|error| !error.transient);
    let problem = "it ignores `If-None-Match` on writes, so pins would not hold; use a store that supports that";
    let is_kept = deleted.map_or(listed, Err).and(standing)? == "first";
    if is_kept { Ok(()) } else { Err(Error::store(problem)) }
}

impl Store {
    /// Checks the bucket as a server starts, and fails if reading pins is permanently refused.
    /// Other refusals are only logged, because a read-only replica is still of use.
    pub async fn check_permissions(&self) -> Result<()> {
        let Some(bucket) = self.bucket.as_ref().filter(|bucket| bucket.is_reachable()) else {
            return Ok(());
        };
        let (read, rest) = tokio::join!(
            bucket.timed(bucket.read_unused_pin()),
            bucket.timed(exercise(&bucket.objects))
        );
        if let Some(error) = rest.err().filter(|error| !error.transient) {
            self.note_failure(&error.about("the bucket cannot keep new pins safely"));
        }
        read.err().filter(|error| !error.transient).map_or(Ok(()), Err)
    }
}

//! Tries out a store without creating it.

use super::{Key, format, place};
use crate::base::blocking;
use crate::base::error::{Error, Result};
use crate::config::{Config, StorePlace};

/// Does once each thing that the mirror needs, and leaves nothing behind.
pub async fn probe(config: &Config) -> Result<&'static str> {
    let folder = match &config.store.place {
        StorePlace::Folder(folder) => folder.clone(),
        StorePlace::Bucket { .. } => config.data_dir.clone(),
    };
    blocking(move || {
        let nearest = folder.ancestors().find(|folder| folder.exists()).unwrap_or(".".as_ref());
        tempfile::tempfile_in(nearest).map(drop).map_err(|cause| {
            Error::store(format!(
                "cannot write in {}: {cause}; choose a writable folder with --data-dir",
                nearest.display()
            ))
        })
    })
    .await?;
    let Some(bucket) = place::connect(config).await? else { return Ok("it can be written") };
    if format::exists(&bucket).await? {
        format::check(&bucket).await?;
    }
    // Leases are swept, so a probe that is killed leaves nothing for long.
    let key = Key::raw(format!("leases/probe.{:016x}", fastrand::u64(..)));
    bucket.create(&key, "first".into()).await?;
    // GCS takes only one write a second to an object.
    let pause = || tokio::time::sleep(std::time::Duration::from_millis(1100));
    pause().await;
    let (standing, listed) =
        (bucket.create(&key, "second".into()).await, bucket.list(&Key::raw("leases")).await);
    pause().await;
    bucket.delete(&key).await?;
    match listed.and(standing)? == "first" {
        true => Ok("get, put, list and delete work, and so do conditional writes"),
        false => Err(Error::store(
            "it ignores `If-None-Match` on writes, so pins would not hold; use a store that supports that",
        )),
    }
}

//! Finds the folder and the bucket that a store is in.

use std::path::PathBuf;

use tempfile::TempDir;

use super::disk::Disk;
use super::objects::Objects;
use super::{cloud, format};
use crate::base::blocking;
use crate::base::error::{Error, Result};
use crate::config::{Config, StorePlace};
use crate::verify::Digest;

pub struct Place {
    pub disk: Disk,
    pub remote: Option<Objects>,
    pub data_dir: PathBuf,
    pub is_missing: bool,
    /// Takes the place of the folders that are not there and may not be created.
    pub stand_in: Option<TempDir>,
}

/// A record can hold a few documents, each in base64.
fn largest_record(config: &Config) -> u64 {
    config.limits.document.max(32 << 20).saturating_mul(8)
}

/// The client of the store's bucket, if it has one.
pub async fn connect(config: &Config) -> Result<Option<Objects>> {
    let StorePlace::Bucket { cloud: which, url, options } = config.store.place.clone() else {
        return Ok(None);
    };
    let (egress, largest_record) = (config.egress.clone(), largest_record(config));
    blocking(move || cloud::connect(which, &url, &options, &egress, largest_record).map(Some)).await
}

impl Place {
    pub async fn find(config: &Config) -> Result<Place> {
        let (may_create, mut remote) = (config.store.may_create, connect(config).await?);
        let root = match &config.store.place {
            StorePlace::Folder(root) => root.clone(),
            StorePlace::Bucket { url, .. } => {
                config.data_dir.join(format!("tier/{:.16}", Digest::of(url.as_str())))
            }
        };
        // A failure is left for the opening of the bucket, which knows the remedy.
        if let Some(bucket) = remote.as_ref().filter(|_| !may_create)
            && matches!(format::exists(bucket).await, Ok(false))
        {
            remote = None;
        }
        let (data_dir, largest_record) = (config.data_dir.clone(), largest_record(config));
        let is_folder = matches!(config.store.place, StorePlace::Folder(_));
        blocking(move || {
            let has_root = format::exists_in(&root) && (is_folder || remote.is_some());
            if may_create || has_root {
                let disk = Disk::new(&root, largest_record)?;
                return Ok(Place { disk, remote, data_dir, is_missing: false, stand_in: None });
            }
            let stand_in = tempfile::tempdir().map_err(|cause| {
                Error::store(format!("cannot make a temporary folder: {cause}"))
            })?;
            Ok(Place {
                disk: Disk::new(&stand_in.path().join("store"), largest_record)?,
                data_dir: stand_in.path().to_owned(),
                is_missing: remote.is_none(),
                stand_in: Some(stand_in),
                remote,
            })
        })
        .await
    }
}

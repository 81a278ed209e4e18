//! Finds the folder and the bucket that a store is in.

use std::path::PathBuf;

use super::disk::Disk;
use super::health::nearest_folder;
use super::identity::KNOWN_MARKER;
use super::objects::Objects;
use super::private::PrivateFolder;
use super::walk::check_writable;
use super::{cloud, format};
use crate::base::{Result, blocking};
use crate::config::{Config, StorePlace};
use crate::verify::Digest;

pub struct StoreParts {
    pub disk: Disk,
    pub remote: Option<Objects>,
    pub data_dir: PathBuf,
    pub is_missing: bool,
    /// A temporary folder that is used if the store does not exist and may not be created.
    pub temp_dir: Option<PrivateFolder>,
}

/// A record can hold a few documents, each in base64.
fn max_record_len(config: &Config) -> u64 {
    config.limits.document.max(32 << 20).saturating_mul(8)
}

/// The client of the store's bucket, if it has one.
pub async fn connect(config: &Config) -> Result<Option<Objects>> {
    let StorePlace::Bucket { cloud: which, url, options } = config.store.place.clone() else {
        return Ok(None);
    };
    let (egress, max_record_len) = (config.egress.clone(), max_record_len(config));
    blocking(move || cloud::connect(which, &url, &options, &egress, max_record_len).map(Some)).await
}

/// The store's folder, or the folder of the tier in front of its bucket.
pub fn folder(config: &Config) -> PathBuf {
    match &config.store.place {
        StorePlace::Folder(root) => root.clone(),
        StorePlace::Bucket { url, .. } => {
            config.data_dir.join(format!("tier/{:.16}", Digest::of(url.as_str())))
        }
    }
}

/// Whether the tier has been filled from a store in the configured bucket.
pub async fn knows_bucket(config: &Config) -> bool {
    tokio::fs::try_exists(folder(config).join(KNOWN_MARKER)).await.unwrap_or(false)
}

impl StoreParts {
    pub async fn find(config: &Config) -> Result<StoreParts> {
        let may_create = config.store.may_create;
        let mut remote = connect(config).await?;
        let root = folder(config);
        // A failure, or the loss of a known store, is left for `Bucket::open` to report.
        if let Some(bucket) = remote.as_ref().filter(|_| !may_create)
            && !knows_bucket(config).await
            && matches!(format::exists(bucket).await, Ok(false))
        {
            remote = None;
        }
        let (data_dir, max_record_len) = (config.data_dir.clone(), max_record_len(config));
        let is_folder = matches!(config.store.place, StorePlace::Folder(_));
        let is_for_command = config.inputs.is_for_command;
        let open_disk = move || {
            let has_root = format::exists_in(&root) && (is_folder || remote.is_some());
            // The tier is only a cache, so a command that may not create it can use a temporary one.
            let is_denied =
                is_for_command && !is_folder && check_writable(nearest_folder(&root)).is_err();
            let is_temporary = !has_root && (!may_create || is_denied);
            let temp_dir = is_temporary.then(PrivateFolder::new).transpose()?;
            let (root, data_dir) = match &temp_dir {
                Some(folder) => (folder.path().join("store"), folder.path().to_owned()),
                None => (root, data_dir),
            };
            let disk = Disk::new(&root, &data_dir, remote.is_some(), max_record_len)?;
            let is_missing = temp_dir.is_some() && remote.is_none();
            Ok(StoreParts { disk, remote, data_dir, is_missing, temp_dir })
        };
        blocking(open_disk).await
    }
}

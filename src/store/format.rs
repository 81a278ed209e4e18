//! The marker that says which layout a store has.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Key;
use super::objects::Objects;
use crate::base::{Error, Result, Time};

const FORMAT: u64 = 1;
pub(super) const MARKER: &str = "format.json";

#[derive(Default, Serialize, Deserialize)]
pub struct Marker {
    format: u64,
    /// Tells a bucket from an earlier store in the same place.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    /// When the id was added, if release 0.2.0 has made the store.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upgraded: Option<Time>,
}

impl Marker {
    pub fn of(text: &[u8]) -> Marker {
        crate::base::json::parse(text).unwrap_or_default()
    }
}

/// Whether there is a store here, even one whose marker has been deleted.
pub async fn exists(objects: &Objects) -> Result<bool> {
    Ok(objects.get(&Key::raw(MARKER)).await?.is_some()
        || !objects.folders(&Key::raw("pins")).await?.is_empty())
}

/// Like [`exists`], for a folder on the disk. Blocks.
pub fn exists_in(folder: &std::path::Path) -> bool {
    [MARKER, "pins"].iter().any(|name| folder.join(name).try_exists().unwrap_or(true))
}

/// Refuses a store of another format, and writes nothing to it. A new folder gets its marker.
pub async fn check(objects: &Objects) -> Result<()> {
    match objects.get(&Key::raw(MARKER)).await? {
        Some(marker) => validate(objects, &marker),
        None if objects.is_bucket => Ok(()),
        None => validate(objects, &create(objects).await?),
    }
}

fn new_marker(objects: &Objects, upgraded: Option<Time>) -> Bytes {
    let id = objects.is_bucket.then(|| format!("{:032x}", fastrand::u128(..)));
    format!("{}\n", serde_json::json!(Marker { format: FORMAT, id, upgraded })).into()
}

/// Returns the marker that the store has afterwards, whoever wrote it.
pub async fn create(objects: &Objects) -> Result<Bytes> {
    objects.create(&Key::raw(MARKER), new_marker(objects, None)).await
}

/// Gives a bucket's `marker` an id. Returns the marker that the bucket has afterwards.
pub async fn add_id(bucket: &Objects, marker: &Bytes, upgraded: Option<Time>) -> Result<Bytes> {
    let key = Key::raw(MARKER);
    if let Some(seen) = bucket.get_versioned(&key).await?.filter(|seen| seen.bytes == *marker) {
        bucket.swap(&key, Some(&seen), new_marker(bucket, upgraded)).await?;
    }
    Ok(bucket.get(&key).await?.unwrap_or_else(|| marker.clone()))
}

pub fn validate(objects: &Objects, marker: &[u8]) -> Result<()> {
    let place = &objects.place;
    match crate::base::json::parse(marker) {
        Ok(Marker { format: FORMAT, .. }) => Ok(()),
        Ok(Marker { format, .. }) => Err(Error::store(format!(
            "the store at {place} has format {format}, and this plugmirror reads format {FORMAT}; upgrade plugmirror, or use another store"
        ))),
        Err(_) => Err(Error::store(format!(
            "{MARKER} in the store at {place} is damaged; if no newer plugmirror has used this store, replace that file's text with `{{\"format\":{FORMAT}}}`"
        ))),
    }
}

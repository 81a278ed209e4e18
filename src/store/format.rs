//! The marker that says which layout a store has.

use bytes::Bytes;
use serde::Deserialize;

use super::Key;
use super::objects::Objects;
use crate::base::{Error, Result};

const FORMAT: u64 = 1;
pub(super) const MARKER: &str = "format.json";

#[derive(Deserialize)]
struct Marker {
    format: u64,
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

/// Writes the marker in a new store. Refuses a store of another format, and writes nothing to it.
pub async fn check(objects: &Objects) -> Result<()> {
    validate(objects, &marker(objects).await?)
}

/// Reads the marker, or writes it in a new store.
pub async fn marker(objects: &Objects) -> Result<Bytes> {
    let key = Key::raw(MARKER);
    match objects.get(&key).await? {
        Some(marker) => Ok(marker),
        None => objects.create(&key, format!("{{\"format\":{FORMAT}}}\n").into()).await,
    }
}

pub fn validate(objects: &Objects, marker: &[u8]) -> Result<()> {
    let place = &objects.place;
    match crate::base::json::parse(marker) {
        Ok(Marker { format: FORMAT }) => Ok(()),
        Ok(Marker { format }) => Err(Error::store(format!(
            "the store at {place} has format {format}, and this plugmirror reads format {FORMAT}; upgrade plugmirror, or use another store"
        ))),
        Err(_) => Err(Error::store(format!(
            "{MARKER} in the store at {place} is damaged; if no newer plugmirror has used this store, delete that file"
        ))),
    }
}

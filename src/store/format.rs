//! The marker that says which layout a store has.

use serde::Deserialize;

use super::Key;
use super::objects::Objects;
use crate::base::error::{Error, Result};

const FORMAT: u64 = 1;

#[derive(Deserialize)]
struct Marker {
    format: u64,
}

/// Marks a new store. Refuses one of another format, and writes nothing to it.
pub async fn check(objects: &Objects) -> Result<()> {
    let key = Key::raw("format.json");
    let marker = match objects.get(&key).await? {
        Some(marker) => marker,
        None => objects.create(&key, format!("{{\"format\":{FORMAT}}}\n").into()).await?,
    };
    let place = &objects.place;
    match crate::base::json::parse(&marker) {
        Ok(Marker { format: FORMAT }) => Ok(()),
        Ok(Marker { format }) => Err(Error::store(format!(
            "the store at {place} has format {format}, and this plugmirror reads format {FORMAT}; upgrade plugmirror, or use another store"
        ))),
        Err(_) => Err(Error::store(format!(
            "{key} in the store at {place} is damaged; if no newer plugmirror has used this store, delete that file"
        ))),
    }
}

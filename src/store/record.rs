//! Records: JSON in an envelope with its own digest, so that a garbled one is never believed.

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::Key;
use crate::base::{Error, Result};
use crate::verify::Digest;

#[derive(Deserialize)]
struct Envelope<'a> {
    sha256: Digest,
    #[serde(borrow)]
    record: &'a RawValue,
}

/// A record can be large, so it is written straight into its envelope, and the digest is filled in.
pub fn seal(record: &impl Serialize) -> Result<Bytes> {
    let head = |digest: Digest| format!(r#"{{"sha256":"{digest}","record":"#).into_bytes();
    let mut sealed = head(Digest::of(""));
    let start = sealed.len();
    serde_json::to_writer(&mut sealed, record)
        .map_err(|cause| Error::internal(format!("cannot encode a record: {cause}")))?;
    let (room, record) = sealed.split_at_mut(start);
    room.copy_from_slice(&head(Digest::of(record)));
    sealed.push(b'}');
    Ok(sealed.into())
}

/// Whether the record matches its own digest, whatever fields it has.
pub fn is_intact(bytes: &[u8]) -> bool {
    open::<serde::de::IgnoredAny>(&Key::raw(""), bytes).is_ok()
}

pub fn open<T: DeserializeOwned>(key: &Key, bytes: &[u8]) -> Result<T> {
    let damaged =
        |why: &dyn std::fmt::Display| Error::store(format!("the record {key} is damaged ({why})"));
    let envelope: Envelope = serde_json::from_slice(bytes).map_err(|cause| damaged(&cause))?;
    if Digest::of(envelope.record.get()) != envelope.sha256 {
        return Err(damaged(&"it does not match its own checksum"));
    }
    serde_json::from_str(envelope.record.get()).map_err(|cause| damaged(&cause))
}

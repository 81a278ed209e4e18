//! Records: JSON in an envelope with its own digest, so that a garbled one is never believed.

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::Key;
use crate::base::{Error, Result};
use crate::verify::Digest;

#[derive(Serialize, Deserialize)]
struct Envelope<'a> {
    sha256: Digest,
    #[serde(borrow)]
    record: &'a RawValue,
}

pub fn seal(record: &impl Serialize) -> Result<Bytes> {
    let sealed = serde_json::value::to_raw_value(record).and_then(|record| {
        serde_json::to_vec(&Envelope { sha256: Digest::of(record.get()), record: &record })
    });
    sealed
        .map(Bytes::from)
        .map_err(|cause| Error::internal(format!("cannot encode a record: {cause}")))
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

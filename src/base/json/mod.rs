//! JSON helpers, chiefly for upstream's JSON that the mirror stores and relays unchanged.

mod bounded;
mod raw;

use serde::de::DeserializeOwned;
use serde_json::Value;

pub use bounded::{Entries, Limit};
pub use raw::{Json, Object};

use super::error::Result;

/// Reads a small piece of JSON, in any Unicode encoding.
pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    Limit::for_documents_of(0).parse(bytes)
}

pub fn into_object(value: Value) -> Option<Object> {
    if let Value::Object(object) = value { Some(object) } else { None }
}

/// Merges two objects so that `newer` can add fields to `pinned`, but change or remove only those
/// named in `mutable`. A pinned null or empty list counts as a missing field.
pub fn overlay(pinned: &Json, newer: &Json, mutable: &[&str]) -> Json {
    if pinned == newer || newer.0.is_none() {
        return pinned.clone();
    }
    let is_blank = |value: &Value| value.is_null() || value.as_array().is_some_and(Vec::is_empty);
    let mut fields = pinned.object();
    fields.retain(|name, _| !mutable.contains(&name.as_str()));
    for (name, value) in newer.object() {
        if fields.get(&name).is_none_or(|pinned| is_blank(pinned) && !is_blank(&value)) {
            fields.insert(name, value);
        }
    }
    Json::of(&fields)
}

/// The field `key`, if it is a non-empty string.
pub fn string<'a>(object: &'a Object, key: &str) -> Option<&'a str> {
    object.get(key)?.as_str().filter(|text| !text.is_empty())
}

/// Bytes as base64 text, for `#[serde(with)]`.
pub mod base64_bytes {
    use base64::prelude::{BASE64_STANDARD, Engine};
    use bytes::Bytes;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(bytes: &Bytes, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64_STANDARD.encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Bytes, D::Error> {
        let text = String::deserialize(deserializer)?;
        BASE64_STANDARD.decode(text).map(Bytes::from).map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_overlay_changes_only_mutable_fields() {
        let pinned =
            json!({"kept": 1, "dropped": 1, "text": "", "empty": [], "free": 1, "gone": 1});
        let newer = json!({"kept": 2, "text": "a", "empty": [2], "free": 2, "new": 2});
        assert_eq!(
            overlay(&Json::of(&pinned), &Json::of(&newer), &["free", "gone"]).parse(),
            Some(json!({"kept": 1, "dropped": 1, "text": "", "empty": [2], "free": 2, "new": 2}))
        );
    }
}

//! A document as the store has it. `docs/store-format.md` describes the fields.

use bytes::Bytes;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use crate::base::json::Json;
use crate::base::{Code, Error, Result, Time, blocking};
use crate::store::{Key, Store, record};
use crate::verify::Digest;

/// What lets upstream answer "not modified".
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Validators {
    pub etag: Option<String>,
    pub last_modified: Option<String>,
}

/// A refusal by policy, in the form that mirrors store and tell each other.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Denial {
    message: String,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    too_young: bool,
}

impl Denial {
    pub fn of(refusal: &Error) -> Denial {
        Denial { message: refusal.to_string(), too_young: refusal.code == Code::TooYoung }
    }

    pub fn to_error(&self) -> Error {
        Error::new(if self.too_young { Code::TooYoung } else { Code::Denied }, &self.message)
    }
}

#[derive(Serialize, Deserialize)]
pub struct StoredDocument<V = Json> {
    pub checked: Time,
    /// When `value` was first seen as it is now. Unlike `checked`, a bundle keeps it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub changed: Option<Time>,
    pub absent: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub reserved: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub denied: Option<Denial>,
    pub validators: Validators,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<Digest>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub provisional: bool,
    pub value: V,
}

impl<V> StoredDocument<V> {
    pub fn with_value<W>(self, value: W) -> StoredDocument<W> {
        let StoredDocument {
            checked,
            changed,
            absent,
            reserved,
            denied,
            validators,
            source,
            provisional,
            ..
        } = self;
        StoredDocument {
            checked,
            changed,
            absent,
            reserved,
            denied,
            validators,
            source,
            provisional,
            value,
        }
    }
}

/// The same record without its date, validators and denial, so that its next reader fetches it whole.
pub fn reseal_as_expired(key: &Key, sealed: &[u8]) -> Result<Bytes> {
    let stored: StoredDocument = record::open(key, sealed)?;
    record::seal(&StoredDocument {
        checked: Time::default(),
        validators: Validators::default(),
        denied: None,
        ..stored
    })
}

/// Whether a bundle's document replaces the held document. If neither has a date, the later import
/// wins.
pub fn is_later(key: &Key, imported: &[u8], held: &[u8]) -> bool {
    let date = |sealed: &[u8]| {
        let document: Option<StoredDocument<IgnoredAny>> = record::open(key, sealed).ok();
        document.map(|one| one.checked.max(one.changed.unwrap_or_default())).unwrap_or_default()
    };
    let held = date(held);
    held == Time::default() || date(imported) > held
}

/// Makes every document in `folder` due for a refresh. They stay available as stale answers.
pub async fn expire_folder(store: &Store, folder: &Key) -> Result<()> {
    for key in store.keys(folder).await? {
        let sealed = store.read_nearest(&key).await?.unwrap_or_default();
        let own_key = key.clone();
        // A damaged document is fetched again anyway.
        if let Ok(sealed) = blocking(move || reseal_as_expired(&own_key, &sealed)).await {
            store.write(&key, sealed).await?;
        }
    }
    Ok(())
}

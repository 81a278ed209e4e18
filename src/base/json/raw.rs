//! JSON that stays text until it is needed.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

pub type Object = Map<String, Value>;

/// A JSON value that is kept as text, since a parsed version list takes twenty times the memory.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Json(pub(super) Option<Arc<RawValue>>);

impl Json {
    pub fn of(value: &impl Serialize) -> Json {
        Json(serde_json::value::to_raw_value(value).ok().map(Arc::from))
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Option<T> {
        serde_json::from_str(self.0.as_ref()?.get()).ok()
    }

    /// Parses the value as an object. Any other value gives an empty object.
    pub fn object(&self) -> Object {
        self.parse().unwrap_or_default()
    }

    pub fn edit(&self, change: impl FnOnce(&mut Object)) -> Json {
        let mut object = self.object();
        change(&mut object);
        Json::of(&object)
    }

    pub fn text(&self) -> &str {
        self.0.as_ref().map_or("null", |raw| raw.get())
    }
}

impl PartialEq for Json {
    fn eq(&self, other: &Json) -> bool {
        self.text() == other.text()
    }
}

//! JSON that keeps repeated keys, which is how HCL's JSON syntax writes several blocks of a kind.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

pub enum RawJson {
    Null,
    Bool(bool),
    Number(f64),
    String(String),
    Array(Vec<RawJson>),
    Object(Vec<(String, RawJson)>),
}

impl<'de> Deserialize<'de> for RawJson {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<RawJson, D::Error> {
        deserializer.deserialize_any(JsonVisitor)
    }
}

struct JsonVisitor;

impl<'de> Visitor<'de> for JsonVisitor {
    type Value = RawJson;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<RawJson, E> {
        Ok(RawJson::Null)
    }

    fn visit_bool<E>(self, flag: bool) -> Result<RawJson, E> {
        Ok(RawJson::Bool(flag))
    }

    fn visit_i64<E>(self, number: i64) -> Result<RawJson, E> {
        Ok(RawJson::Number(number as f64))
    }

    fn visit_u64<E>(self, number: u64) -> Result<RawJson, E> {
        Ok(RawJson::Number(number as f64))
    }

    fn visit_f64<E>(self, number: f64) -> Result<RawJson, E> {
        Ok(RawJson::Number(number))
    }

    fn visit_str<E>(self, text: &str) -> Result<RawJson, E> {
        Ok(RawJson::String(text.to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut members: A) -> Result<RawJson, A::Error> {
        let members = std::iter::from_fn(|| members.next_element().transpose());
        members.collect::<Result<_, _>>().map(RawJson::Array)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<RawJson, A::Error> {
        let members = std::iter::from_fn(|| members.next_entry().transpose());
        members.collect::<Result<_, _>>().map(RawJson::Object)
    }
}

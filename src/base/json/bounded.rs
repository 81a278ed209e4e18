//! Reading an upstream's JSON in bounded memory.
//!
//! A parsed value takes up to 300 bytes however short its text, so a limit on bytes is not enough.

use std::fmt;
use std::ops::Range;

use serde::Deserializer;
use serde::de::{self, DeserializeOwned, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::base::error::{Error, Result};
use crate::base::text;

/// The maximum number of entries in a list, and of JSON values in any text that is parsed at once.
#[derive(Clone, Copy)]
pub struct Limit(usize);

/// The entries of a document's long list. Each stays text until the iterator reaches it.
pub struct Entries {
    list: String,
    /// Where in `list` each of the remaining entries is.
    spans: std::vec::IntoIter<Range<usize>>,
    limit: Limit,
    /// The list was `null`, which is how Go writes an empty one.
    pub was_null: bool,
}

/// Describes a parse error without serde's own wording, which quotes the offending value. That
/// value may be a signed URL.
fn explain(text: &str, cause: &serde_json::Error) -> Error {
    let problem = match cause.classify() {
        _ if text.trim_start().starts_with('<') => "an HTML or XML page where JSON belongs",
        _ if cause.to_string().starts_with("recursion") => "JSON nested over 128 deep",
        serde_json::error::Category::Data => "JSON of an unexpected shape",
        serde_json::error::Category::Eof => "JSON that is cut short",
        _ => "not JSON",
    };
    Error::upstream(format!("{problem} (line {}, column {})", cause.line(), cause.column()))
}

impl Limit {
    /// Allows a value for every 128 bytes of `max_size` (`limits.document`), and at least 262,144.
    pub fn for_documents_of(max_size: u64) -> Limit {
        Limit(usize::try_from(max_size.max(32 << 20) / 128).unwrap_or(usize::MAX))
    }

    pub fn check(self, count: usize, things: &str) -> Result<()> {
        if count <= self.0 {
            return Ok(());
        }
        Err(Error::upstream(format!(
            "it has more than {} {things}; raise `limits.document` if that is right",
            self.0
        )))
    }

    pub fn parse<T: DeserializeOwned>(self, bytes: &[u8]) -> Result<T> {
        self.parse_text(&text::decode_text(bytes).map_err(Error::upstream)?)
    }

    fn parse_text<T: DeserializeOwned>(self, text: &str) -> Result<T> {
        // Every value takes a byte at least, so a short text needs no counting.
        if text.len() > self.0 {
            self.check(count_values(text), "JSON values")?;
        }
        serde_json::from_str(text).map_err(|cause| explain(text, &cause))
    }

    /// Splits a document into the list at `path` and the rest, which has null in the list's place.
    pub fn split<T: DeserializeOwned>(self, bytes: &[u8], path: &[&str]) -> Result<(T, Entries)> {
        let text = text::decode_text(bytes).map_err(Error::upstream)?;
        let missing = || match path.last() {
            Some(name) => Error::upstream(format!("it has no list of `{name}`")),
            None => Error::upstream("it is not a list"),
        };
        let mut list: &RawValue =
            serde_json::from_str(&text).map_err(|cause| explain(&text, &cause))?;
        for step in path {
            list = visit(list, FindChild(step)).flatten().ok_or_else(missing)?;
        }
        let was_null = list.get() == "null";
        let entries = if was_null {
            Vec::new()
        } else {
            visit(list, TakeEntries(self.0.saturating_add(1))).ok_or_else(missing)?
        };
        self.check(entries.len(), "entries")?;

        let span = span_in(&text, list);
        let around = text.get(..span.start).zip(text.get(span.end..));
        let (before, after) = around.ok_or_else(missing)?;
        let rest = self.parse_text(&format!("{before}null{after}"))?;
        let spans: Vec<_> = entries.into_iter().map(|entry| span_in(list.get(), entry)).collect();
        let (list, spans) = (list.get().to_owned(), spans.into_iter());
        Ok((rest, Entries { list, spans, limit: self, was_null }))
    }
}

/// `part` is a slice of `text`, so the difference of their addresses is its offset.
fn span_in(text: &str, part: &RawValue) -> Range<usize> {
    let start = part.get().as_ptr().addr() - text.as_ptr().addr();
    start..start + part.get().len()
}

impl Entries {
    fn text_at(&self, position: usize) -> Option<&str> {
        self.list.get(self.spans.as_slice().get(position)?.clone())
    }

    /// An entry that is too large or too deep becomes null, which callers skip as malformed.
    pub fn at(&self, position: usize) -> Value {
        self.text_at(position).and_then(|text| self.limit.parse_text(text).ok()).unwrap_or_default()
    }

    /// One field of an entry, if that is a string. The rest of the entry is not parsed.
    pub fn string_at(&self, position: usize, field: &str) -> Option<String> {
        let mut entry = serde_json::Deserializer::from_str(self.text_at(position)?);
        serde_json::from_str(entry.deserialize_map(FindChild(field)).ok()??.get()).ok()
    }
}

impl Iterator for Entries {
    type Item = Value;

    fn next(&mut self) -> Option<Value> {
        let entry = self.at(0);
        self.spans.next().map(|_| entry)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.spans.size_hint()
    }
}

impl ExactSizeIterator for Entries {}

/// An upper bound on the number of JSON values in `text`. An empty list or object counts twice.
fn count_values(text: &str) -> usize {
    let mut count = 1;
    let mut in_string = false;
    let mut is_escaped = false;
    for byte in text.bytes() {
        match byte {
            _ if is_escaped => is_escaped = false,
            b'\\' => is_escaped = true,
            b'"' => in_string = !in_string,
            b',' | b'[' | b'{' if !in_string => count += 1,
            _ => {}
        }
    }
    count
}

fn visit<'a, V: Visitor<'a>>(value: &'a RawValue, visitor: V) -> Option<V::Value> {
    value.deserialize_any(visitor).ok()
}

/// Finds an object's field by its name, or a list's entry by its index.
struct FindChild<'s>(&'s str);

impl<'a> Visitor<'a> for FindChild<'_> {
    type Value = Option<&'a RawValue>;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("an object or a list")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut fields: A) -> Result<Self::Value, A::Error> {
        let mut found = None;
        while let Some((name, value)) = fields.next_entry::<String, &RawValue>()? {
            if name == self.0 {
                found = Some(value);
            }
        }
        Ok(found)
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut entries: A) -> Result<Self::Value, A::Error> {
        let wanted: usize = self.0.parse().map_err(de::Error::custom)?;
        let mut found = None;
        let mut index = 0;
        while let Some(entry) = entries.next_element()? {
            if index == wanted {
                found = Some(entry);
            }
            index += 1;
        }
        Ok(found)
    }
}

/// Finds up to this many entries of a list, and skips the rest.
struct TakeEntries(usize);

impl<'a> Visitor<'a> for TakeEntries {
    type Value = Vec<&'a RawValue>;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut entries: A) -> Result<Self::Value, A::Error> {
        let mut first = Vec::new();
        while let Some(entry) = entries.next_element()? {
            first.push(entry);
            if first.len() == self.0 {
                while entries.next_element::<IgnoredAny>()?.is_some() {}
                break;
            }
        }
        Ok(first)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn split(text: &str, path: &[&str]) -> Result<(Value, Vec<Value>), String> {
        let (rest, entries) =
            Limit(6).split(text.as_bytes(), path).map_err(|error| error.to_string())?;
        Ok((rest, entries.collect()))
    }

    #[test]
    fn a_list_is_split_from_its_document() {
        let document = "\u{FEFF} {\"é\": 1, \"m\": [{\"v\": [ {\"a\": 1}, 2 ]}, 3]}";
        let (rest, entries) = split(document, &["m", "0", "v"]).unwrap();
        assert_eq!(rest, json!({"é": 1, "m": [{"v": null}, 3]}));
        assert_eq!(entries, [json!({"a": 1}), json!(2)]);
        assert_eq!(split(" null ", &[]), Ok((Value::Null, Vec::new())));
        for listless in ["{}", "[[]]", "{\"v\": {}}", "null"] {
            assert_eq!(split(listless, &["v"]).unwrap_err(), "it has no list of `v`");
        }
    }

    #[test]
    fn the_limit_applies_to_the_list_to_each_entry_and_to_the_rest() {
        assert!(split("[1,2,3,4,5,6,7,8]", &[]).unwrap_err().contains("more than 6 entries"));
        let (_, entries) = split(r#"[[1,2,3,4,5,6], "a,b,c,\",d,e,f,g,[{"]"#, &[]).unwrap();
        assert_eq!(entries, [Value::Null, json!("a,b,c,\",d,e,f,g,[{")]);
        let refusal = split(r#"{"v": [], "w": [1,2,3,4,5]}"#, &["v"]).unwrap_err();
        assert!(refusal.contains("more than 6 JSON values"));
    }
}

//! A sorted map from text to text, for the refs of a repository, of which there may be 100,000.
//!
//! All keys and values are in one buffer, which takes less than half the memory of a `BTreeMap` of
//! strings. Clones share that buffer until one of them changes.

use std::fmt;
use std::sync::Arc;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

#[derive(Clone, Default)]
pub struct TextMap {
    text: Arc<String>,
    /// Sorted by key, with each key once.
    spans: Arc<Vec<Span>>,
}

/// Where a key is in the buffer. Its value follows it.
#[derive(Clone, Copy)]
struct Span {
    start: usize,
    key_len: u32,
    value_len: u32,
}

impl Span {
    fn key(self, text: &str) -> &str {
        text.get(self.start..self.start + self.key_len as usize).unwrap_or_default()
    }

    fn value(self, text: &str) -> &str {
        let start = self.start + self.key_len as usize;
        text.get(start..start + self.value_len as usize).unwrap_or_default()
    }
}

/// A value in a [`TextMap`].
#[derive(Clone, Copy)]
pub struct Text<'a>(&'a str);

impl<'a> Text<'a> {
    pub fn as_str(self) -> &'a str {
        self.0
    }
}

impl TextMap {
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    /// The bytes of memory that the map takes.
    pub fn size(&self) -> usize {
        self.text.len() + self.len() * size_of::<Span>()
    }

    fn position(&self, key: &str) -> Option<usize> {
        self.spans.binary_search_by(|span| span.key(&self.text).cmp(key)).ok()
    }

    pub fn get(&self, key: &str) -> Option<Text<'_>> {
        Some(Text(self.spans.get(self.position(key)?)?.value(&self.text)))
    }

    pub fn contains_key(&self, key: &str) -> bool {
        self.position(key).is_some()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.spans.iter().map(|span| (span.key(&self.text), span.value(&self.text)))
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.iter().map(|(key, _)| key)
    }

    pub fn values(&self) -> impl Iterator<Item = &str> {
        self.iter().map(|(_, value)| value)
    }

    pub fn remove(&mut self, key: &str) {
        if let Some(position) = self.position(key) {
            Arc::make_mut(&mut self.spans).remove(position);
        }
    }

    pub fn retain(&mut self, stays: impl Fn(&str, &str) -> bool) {
        if !self.iter().all(|(key, value)| stays(key, value)) {
            *self = self.iter().filter(|(key, value)| stays(key, value)).collect();
        }
    }

    /// Adds the entries of `other`, which replace those with the same keys.
    pub fn append(&mut self, other: TextMap) {
        if self.is_empty() {
            *self = other;
        } else if !other.is_empty() {
            *self = self.iter().chain(other.iter()).collect();
        }
    }
}

/// Collects entries in any order. Of two with the same key, the later one counts.
#[derive(Default)]
struct Builder {
    text: String,
    spans: Vec<Span>,
}

impl Builder {
    fn push(&mut self, key: &str, value: &str) {
        let (key_len, value_len) = (key.len() as u32, value.len() as u32);
        self.spans.push(Span { start: self.text.len(), key_len, value_len });
        self.text.extend([key, value]);
    }

    fn finish(self) -> TextMap {
        let Builder { mut text, mut spans } = self;
        spans.sort_by(|a, b| a.key(&text).cmp(b.key(&text)).then(b.start.cmp(&a.start)));
        spans.dedup_by_key(|span| span.key(&text));
        text.shrink_to_fit();
        spans.shrink_to_fit();
        TextMap { text: Arc::new(text), spans: Arc::new(spans) }
    }
}

impl<K: AsRef<str>, V: AsRef<str>> FromIterator<(K, V)> for TextMap {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> TextMap {
        let mut builder = Builder::default();
        entries.into_iter().for_each(|(key, value)| builder.push(key.as_ref(), value.as_ref()));
        builder.finish()
    }
}

impl PartialEq for TextMap {
    fn eq(&self, other: &TextMap) -> bool {
        Arc::ptr_eq(&self.spans, &other.spans) || self.iter().eq(other.iter())
    }
}

impl fmt::Debug for TextMap {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_map().entries(self.iter()).finish()
    }
}

impl Serialize for TextMap {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter())
    }
}

impl<'de> Deserialize<'de> for TextMap {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<TextMap, D::Error> {
        deserializer.deserialize_map(Builder::default())
    }
}

impl<'de> Visitor<'de> for Builder {
    type Value = TextMap;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a map of strings")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<TextMap, A::Error> {
        while let Some((key, value)) = entries.next_entry::<String, String>()? {
            self.push(&key, &value);
        }
        Ok(self.finish())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_sorted_and_the_later_of_two_values_counts() {
        let mut map: TextMap = serde_json::from_str(r#"{"é": "1", "a": "2", "é": "3"}"#).unwrap();
        assert_eq!(map.get("é").map(Text::as_str), Some("3"));
        map.append([("b", ""), ("a", "4")].into_iter().collect());
        assert_eq!(serde_json::to_string(&map).unwrap(), r#"{"a":"4","b":"","é":"3"}"#);
    }

    #[test]
    fn a_change_leaves_a_clone_as_it_was() {
        let whole: TextMap = [("a", "1"), ("b", "2"), ("c", "3")].into_iter().collect();
        let mut part = whole.clone();
        part.remove("a");
        assert_ne!(part, whole);
        part.retain(|_, value| value != "2");
        assert_eq!((part.iter().collect::<Vec<_>>(), whole.len()), (vec![("c", "3")], 3));
    }
}

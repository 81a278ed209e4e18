//! A `BTreeMap` whose clones share their entries until one of them changes.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct SharedMap<V>(Arc<BTreeMap<String, V>>);

impl<V> Default for SharedMap<V> {
    fn default() -> SharedMap<V> {
        SharedMap(Arc::default())
    }
}

impl<V> Deref for SharedMap<V> {
    type Target = BTreeMap<String, V>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

/// Any mutable use copies a map that is shared, even if it then changes nothing.
impl<V: Clone> DerefMut for SharedMap<V> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        Arc::make_mut(&mut self.0)
    }
}

impl<'a, V> IntoIterator for &'a SharedMap<V> {
    type Item = (&'a String, &'a V);
    type IntoIter = std::collections::btree_map::Iter<'a, String, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.iter()
    }
}

impl<'de, V: Deserialize<'de>> Deserialize<'de> for SharedMap<V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<SharedMap<V>, D::Error> {
        // Inserting sorted keys leaves each node half empty, and collecting them fills the nodes.
        let entries = BTreeMap::deserialize(deserializer)?.into_iter();
        Ok(SharedMap(Arc::new(entries.collect())))
    }
}

//! Lets all who need a large value at the same time share one copy of it.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

/// A value is found here for as long as someone else holds it, so this keeps nothing in memory.
pub struct InUse<K, V>(Mutex<BTreeMap<K, Weak<V>>>);

impl<K: Ord, V> InUse<K, V> {
    /// Sharing a value of fewer bytes than this is not worth the search.
    pub const MIN_SIZE: usize = 1 << 20;

    pub const fn new() -> InUse<K, V> {
        InUse(Mutex::new(BTreeMap::new()))
    }

    pub fn get(&self, key: &K) -> Option<Arc<V>> {
        self.0.lock().get(key)?.upgrade()
    }

    /// The value that is in use under `key`, or else `value`, which then is.
    pub fn share(&self, key: K, value: V) -> Arc<V> {
        let mut values = self.0.lock();
        values.retain(|_, value| value.strong_count() > 0);
        values.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let value = Arc::new(value);
            values.insert(key, Arc::downgrade(&value));
            value
        })
    }
}

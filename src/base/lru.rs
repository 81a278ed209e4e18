//! A cache that keeps the total weight of its values within a capacity.
//!
//! A value that leaves is dropped at once. moka does that at some later time, so that a few large
//! values which replace each other pile up far beyond the capacity.

use std::borrow::Borrow;
use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::RwLock;

pub struct Lru<K, V> {
    capacity: usize,
    state: RwLock<State<K, V>>,
}

struct State<K, V> {
    items: HashMap<K, Item<V>>,
    /// The keys by their items' places. Eviction starts with the first.
    queue: BTreeMap<u64, K>,
    weight: usize,
}

struct Item<V> {
    value: V,
    weight: usize,
    place: u64,
    /// A read only sets this flag, so that readers never wait for each other. Eviction sends an
    /// item that has been read to the back of the queue.
    was_read: AtomicBool,
}

impl<K: Clone + Eq + Hash, V> State<K, V> {
    fn push(&mut self, key: K, value: V, weight: usize) {
        let place = self.queue.last_key_value().map_or(0, |(last, _)| last + 1);
        self.queue.insert(place, key.clone());
        self.items.insert(key, Item { value, weight, place, was_read: AtomicBool::new(false) });
        self.weight += weight;
    }

    fn take(&mut self, key: &K) -> Option<Item<V>> {
        let item = self.items.remove(key)?;
        self.queue.remove(&item.place);
        self.weight -= item.weight;
        Some(item)
    }
}

impl<K: Clone + Eq + Hash, V: Clone> Lru<K, V> {
    pub fn new(capacity: u64) -> Lru<K, V> {
        let state = State { items: HashMap::new(), queue: BTreeMap::new(), weight: 0 };
        Lru { capacity: usize::try_from(capacity).unwrap_or(usize::MAX), state: state.into() }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn get<Q: Eq + Hash + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let state = self.state.read();
        let item = state.items.get(key)?;
        item.was_read.store(true, Relaxed);
        Some(item.value.clone())
    }

    /// A value that weighs more than the capacity is not kept, but still replaces the earlier one.
    pub fn insert(&self, key: K, value: V, weight: usize) {
        self.insert_unless(key, value, weight, |_| false);
    }

    /// Like [`Lru::insert`], unless `key` has a value that `stays`.
    pub fn insert_unless(&self, key: K, value: V, weight: usize, stays: impl Fn(&V) -> bool) {
        // A large value takes a while to drop, so this list outlives the lock.
        let mut removed = Vec::new();
        let mut state = self.state.write();
        if state.items.get(&key).is_some_and(|item| stays(&item.value)) {
            return;
        }
        removed.extend(state.take(&key));
        let Some(room) = self.capacity.checked_sub(weight) else { return };
        while state.weight > room
            && let Some((_, oldest)) = state.queue.pop_first()
            && let Some(item) = state.take(&oldest)
        {
            if item.was_read.load(Relaxed) {
                state.push(oldest, item.value, item.weight);
            } else {
                removed.push(item);
            }
        }
        state.push(key, value, weight);
    }

    pub fn remove(&self, key: &K) {
        let removed = self.state.write().take(key);
        drop(removed);
    }

    pub fn remove_where(&self, is_unwanted: impl Fn(&K, &V) -> bool) {
        let mut state = self.state.write();
        let unwanted = state.items.iter().filter(|(key, item)| is_unwanted(key, &item.value));
        let keys: Vec<K> = unwanted.map(|(key, _)| key.clone()).collect();
        let removed: Vec<_> = keys.iter().map(|key| state.take(key)).collect();
        drop(state);
        drop(removed);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn what_has_not_been_read_leaves_first() {
        let cache = Lru::new(30);
        (1..=3).for_each(|key| cache.insert(key, (), 10));
        cache.get(&1);
        cache.insert(4, (), 10);
        assert_eq!([1, 2, 3, 4].map(|key| cache.get(&key).is_some()), [true, false, true, true]);
        cache.insert(5, (), 30);
        assert_eq!([1, 3, 4, 5].map(|key| cache.get(&key).is_some()), [false, false, false, true]);
    }

    #[test]
    fn a_value_that_leaves_is_dropped_at_once() {
        let (cache, value) = (Lru::new(20), Arc::new(()));
        for key in [1, 1, 2, 3] {
            cache.insert(key, Arc::clone(&value), 10);
        }
        assert_eq!(Arc::strong_count(&value), 3);
        cache.insert(3, Arc::clone(&value), 21);
        cache.remove(&2);
        assert_eq!(Arc::strong_count(&value), 1);
    }
}

//! What this process remembers of the store, and how anything derived from that learns that it is
//! out of date.
//!
//! Each package has a counter. Whoever derives something, such as a ready answer, first takes a
//! [`Mark`] of the counters that it rests on. [`Memory::write`] moves the counter, and so ends
//! the [`Validity`] of all of it at once.

use std::any::Any;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use super::package::Package;
use crate::base::clock::Time;
use crate::store::Key;

/// Packages share this many counters. That costs a needless rendering now and then, and bounds
/// the memory.
const COUNTERS: usize = 4096;

/// A remembered value, whose type only the service that put it there knows.
#[derive(Clone)]
pub struct Remembered {
    value: Arc<dyn Any + Send + Sync>,
    size: usize,
}

impl Remembered {
    /// `size` is roughly the memory that the value takes.
    pub fn new<T: Any + Send + Sync>(value: &Arc<T>, size: usize) -> Remembered {
        Remembered { value: Arc::clone(value) as _, size }
    }
}

/// A package's counter, with the value that it had when it was read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark {
    counter: usize,
    value: u64,
}

/// For how long, and while which packages stay unchanged, something may be reused.
#[derive(Clone, Debug, Default)]
pub struct Validity {
    pub since: Time,
    pub until: Time,
    pub marks: Box<[Mark]>,
}

pub struct Memory {
    values: Cache<Key, Remembered>,
    counters: Box<[AtomicU64]>,
    hasher: RandomState,
}

impl Memory {
    pub fn new(capacity: u64) -> Memory {
        let weigh = |key: &Key, remembered: &Remembered| {
            u32::try_from(remembered.size + key.as_str().len() * 2 + 512).unwrap_or(u32::MAX)
        };
        // The default policy may refuse a new entry, and with it the only record of a 404.
        let values = Cache::builder()
            .max_capacity(capacity)
            .weigher(weigh)
            .eviction_policy(EvictionPolicy::lru());
        Memory {
            values: values.build(),
            counters: (0..COUNTERS).map(|_| AtomicU64::new(0)).collect(),
            hasher: RandomState::new(),
        }
    }

    pub fn get<T: Any + Send + Sync>(&self, key: &Key) -> Option<Arc<T>> {
        self.values.get(key)?.value.downcast().ok()
    }

    /// Remembers something that changes no answer.
    pub fn remember(&self, key: Key, value: Remembered) {
        self.values.insert(key, value);
    }

    /// Like [`Memory::remember`], for a slow read that a write may have overtaken.
    pub fn remember_if_new(&self, key: Key, value: Remembered) {
        self.values.entry(key).or_insert(value);
    }

    /// Notes that what stands at `key` has changed, to `value` if that is at hand.
    ///
    /// Everything that was derived from the package goes out of date here, and nowhere else.
    pub fn write(&self, package: &Package, key: Key, value: Option<Remembered>) {
        match value {
            Some(value) => self.values.insert(key, value),
            None => self.values.invalidate(&key),
        }
        self.counters[self.counter_of(package)].fetch_add(1, Ordering::AcqRel);
    }

    /// Forgets something that changes no answer.
    pub fn forget(&self, key: &Key) {
        self.values.invalidate(key);
    }

    /// Forgets the values of one type for which `goes` holds.
    pub fn forget_where<T: Any>(&self, goes: impl Fn(&Key, &T) -> bool) {
        for (key, remembered) in &self.values {
            if remembered.value.downcast_ref().is_some_and(|value| goes(&key, value)) {
                self.values.invalidate(&*key);
            }
        }
    }

    /// Forgets everything, for when another process has changed the store in unknown ways.
    pub fn clear(&self) {
        self.values.invalidate_all();
        for counter in &self.counters {
            counter.fetch_add(1, Ordering::AcqRel);
        }
    }

    fn counter_of(&self, package: &Package) -> usize {
        self.hasher.hash_one(package.group()) as usize % COUNTERS
    }

    /// Take the mark before reading what it covers, or a write in between would go unnoticed.
    pub fn mark(&self, package: &Package) -> Mark {
        let counter = self.counter_of(package);
        Mark { counter, value: self.counters[counter].load(Ordering::Acquire) }
    }

    pub fn is_unchanged(&self, validity: &Validity) -> bool {
        let holds = |mark: &Mark| self.counters[mark.counter].load(Ordering::Acquire) == mark.value;
        validity.marks.iter().all(holds)
    }

    /// A clock that was set back ends a validity too.
    pub fn is_valid(&self, validity: &Validity, now: Time) -> bool {
        (validity.since..validity.until).contains(&now) && self.is_unchanged(validity)
    }
}

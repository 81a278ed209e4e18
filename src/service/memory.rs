//! What this process remembers of the store, and how anything derived from that learns that it is
//! out of date.
//!
//! Each package has a counter. Code that derives something, such as a cached response, first reads
//! the [`Generation`] of each package that it depends on. [`Memory::write`] raises the counter,
//! which ends the [`Validity`] of everything derived from the package.

use std::any::Any;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::package::Package;
use crate::base::{Error, Flights, Lru, Result, Time};
use crate::store::Key;

/// Packages share this many counters, which bounds the memory. A collision only costs a needless
/// rendering.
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

/// A value in the cache.
#[derive(Clone)]
enum Slot {
    Kept(Arc<dyn Any + Send + Sync>),
    /// The value is larger than the whole cache. Requests share it for as long as one holds it.
    Lent(Weak<dyn Any + Send + Sync>),
}

impl Slot {
    fn value(&self) -> Option<Arc<dyn Any + Send + Sync>> {
        match self {
            Slot::Kept(value) => Some(Arc::clone(value)),
            Slot::Lent(value) => value.upgrade(),
        }
    }
}

/// A package's counter, with the value that it had when it was read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Generation {
    counter: usize,
    value: u64,
}

/// For how long, and while which packages stay unchanged, something may be reused.
#[derive(Clone, Debug, Default)]
pub struct Validity {
    pub since: Time,
    pub until: Time,
    pub generations: Box<[Generation]>,
}

/// A value that [`Memory::get_or_load`] has read from the store.
pub struct Snapshot<T> {
    pub value: T,
    pub validity: Validity,
}

pub struct Loaded<T> {
    pub value: T,
    /// Roughly the memory that the value takes.
    pub size: usize,
    /// How long the value is used before other processes' changes are looked for.
    pub ttl: Duration,
}

pub struct Memory {
    values: Lru<Key, Slot>,
    counters: Box<[AtomicU64]>,
    hasher: RandomState,
    loads: Flights<Remembered>,
    amending: Mutex<()>,
}

impl Memory {
    pub fn new(capacity: u64) -> Memory {
        Memory {
            values: Lru::new(capacity),
            counters: (0..COUNTERS).map(|_| AtomicU64::new(0)).collect(),
            hasher: RandomState::new(),
            loads: Flights::default(),
            amending: Mutex::default(),
        }
    }

    pub fn get<T: Any + Send + Sync>(&self, key: &Key) -> Option<Arc<T>> {
        self.values.get(key)?.value()?.downcast().ok()
    }

    /// The snapshot at `key` if it is valid and younger than `max_age`, or else what `load` reads.
    /// Callers share one load, unless `package` has changed since that load began.
    pub async fn get_or_load<T, Loading>(
        self: &Arc<Self>,
        package: &Package,
        key: Key,
        now: Time,
        max_age: Duration,
        load: impl FnOnce() -> Loading,
    ) -> Result<Arc<Snapshot<T>>>
    where
        T: Send + Sync + 'static,
        Loading: Future<Output = Result<Loaded<T>>> + Send + 'static,
    {
        if let Some(known) = self.get::<Snapshot<T>>(&key)
            && self.is_valid(&known.validity, now)
            && now < known.validity.since + max_age
        {
            return Ok(known);
        }
        let generation = self.generation(package);
        let flight = format!("{key} {generation:?}");
        let memory = Arc::clone(self);
        let loading = load();
        let remember = async move {
            let Loaded { value, size, ttl } = loading.await?;
            let validity =
                Validity { since: now, until: now + ttl, generations: [generation].into() };
            let remembered = Remembered::new(&Arc::new(Snapshot { value, validity }), size);
            memory.remember(key, remembered.clone());
            Ok(remembered)
        };
        let loaded = self.loads.join(flight, remember).await?.value.downcast();
        loaded.map_err(|_| Error::internal("values of two types share a key in memory"))
    }

    /// Like [`Memory::write`], for a change whose effect on the snapshot at `key` is known. A
    /// snapshot that was up to date stays so, and need not be loaded again. `change` gives its new
    /// value and size.
    pub fn amend<T: Send + Sync + 'static>(
        &self,
        package: &Package,
        key: Key,
        change: impl FnOnce(&T) -> (T, usize),
    ) {
        let _one_at_a_time = self.amending.lock();
        let generation = self.generation(package);
        let known = self.get::<Snapshot<T>>(&key);
        let current = known.filter(|known| *known.validity.generations == [generation]);
        let amended = current.map(|known| {
            // Any other write in between moves the counter further, and so ends this validity.
            let generations = [Generation { value: generation.value + 1, ..generation }].into();
            let (value, size) = change(&known.value);
            let validity = Validity { generations, ..known.validity };
            Remembered::new(&Arc::new(Snapshot { value, validity }), size)
        });
        self.write(package, key, amended);
    }

    /// Remembers something that changes no response.
    pub fn remember(&self, key: Key, value: Remembered) {
        self.insert_unless(key, value, |_| false);
    }

    /// Like [`Memory::remember`], for a slow read that a write may have overtaken.
    pub fn remember_if_new(&self, key: Key, value: Remembered) {
        self.insert_unless(key, value, |earlier| earlier.value().is_some());
    }

    fn insert_unless(&self, key: Key, remembered: Remembered, stays: fn(&Slot) -> bool) {
        let Remembered { value, size } = remembered;
        let overhead = key.as_str().len() * 2 + 512;
        if size + overhead <= self.values.capacity() {
            self.values.insert_unless(key, Slot::Kept(value), size + overhead, stays);
        } else {
            self.values.insert_unless(key, Slot::Lent(Arc::downgrade(&value)), overhead, stays);
        }
    }

    /// Notes that the value at `key` has changed. `value` is the new value, if the caller has it.
    ///
    /// Everything that was derived from the package goes out of date here, and nowhere else.
    pub fn write(&self, package: &Package, key: Key, value: Option<Remembered>) {
        match value {
            Some(value) => self.remember(key, value),
            None => self.forget(&key),
        }
        self.counters[self.counter_of(package)].fetch_add(1, Ordering::AcqRel);
    }

    /// Forgets something that changes no response.
    pub fn forget(&self, key: &Key) {
        self.values.remove(key);
    }

    /// Forgets the values of one type for which `is_unwanted` holds.
    pub fn forget_where<T: Any>(&self, is_unwanted: impl Fn(&Key, &T) -> bool) {
        self.values.remove_where(|key, slot| {
            slot.value()
                .is_some_and(|any| any.downcast_ref().is_some_and(|it| is_unwanted(key, it)))
        });
    }

    /// Forgets everything, for when another process has changed the store in unknown ways.
    pub fn clear(&self) {
        self.values.remove_where(|_, _| true);
        for counter in &self.counters {
            counter.fetch_add(1, Ordering::AcqRel);
        }
    }

    fn counter_of(&self, package: &Package) -> usize {
        self.hasher.hash_one(package.group()) as usize % COUNTERS
    }

    /// Call this before reading the package, or a write in between would go unnoticed.
    pub fn generation(&self, package: &Package) -> Generation {
        let counter = self.counter_of(package);
        Generation { counter, value: self.counters[counter].load(Ordering::Acquire) }
    }

    pub fn is_unchanged(&self, validity: &Validity) -> bool {
        let holds = |generation: &Generation| {
            self.counters[generation.counter].load(Ordering::Acquire) == generation.value
        };
        validity.generations.iter().all(holds)
    }

    /// A clock that was set back ends a validity too.
    pub fn is_valid(&self, validity: &Validity, now: Time) -> bool {
        (validity.since..validity.until).contains(&now) && self.is_unchanged(validity)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_is_too_large_is_shared_only_while_it_is_in_use() {
        let (memory, [small, large]) = (Memory::new(10_000), ["small", "large"].map(Key::raw));
        let in_use = Arc::new(2);
        memory.remember(small.clone(), Remembered::new(&Arc::new(1), 5_000));
        memory.remember(large.clone(), Remembered::new(&in_use, 10_000));
        assert_eq!([&small, &large].map(|key| memory.get(key)), [1, 2].map(|n| Some(Arc::new(n))));
        drop(in_use);
        assert_eq!(memory.get::<i32>(&large), None);
        memory.remember_if_new(large.clone(), Remembered::new(&Arc::new(3), 0));
        assert_eq!(memory.get(&large), Some(Arc::new(3)));
    }
}

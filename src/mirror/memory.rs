//! What is remembered of the store, and how anything derived from it knows that it is outdated.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use super::document::Entry;
use super::holdings::Holdings;
use super::pins::Pin;
use crate::base::clock::Time;
use crate::store::Key;

const STRIPES: usize = 4096;

#[derive(Clone)]
pub(super) enum Item {
    Document(Arc<Entry>),
    Holdings(Arc<Holdings>),
    Pin(Arc<Pin>, Arc<Validity>),
}

/// A counter that changes whenever a package's documents or pins do, and its value when read.
/// Packages share counters, which costs a needless rendering now and then and bounds the memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark {
    stripe: usize,
    generation: u64,
}

/// For how long, and while what stays unchanged, something may be reused.
#[derive(Clone, Debug, Default)]
pub struct Validity {
    pub since: Time,
    pub until: Time,
    pub(super) marks: Box<[Mark]>,
}

pub struct Memory {
    items: Cache<Key, (Item, usize)>,
    generations: Box<[AtomicU64]>,
    hasher: RandomState,
}

impl Memory {
    pub(super) fn new(capacity: u64) -> Memory {
        let weigh = |key: &Key, (_, size): &(Item, usize)| {
            u32::try_from(size + key.as_str().len() * 2 + 512).unwrap_or(u32::MAX)
        };
        // The default policy may refuse a new entry, and with it the only record of a 404.
        let items = Cache::builder()
            .max_capacity(capacity)
            .weigher(weigh)
            .eviction_policy(EvictionPolicy::lru());
        Memory {
            items: items.build(),
            generations: (0..STRIPES).map(|_| AtomicU64::new(0)).collect(),
            hasher: RandomState::new(),
        }
    }

    pub(super) fn get(&self, key: &Key) -> Option<Item> {
        self.items.get(key).map(|(item, _)| item)
    }

    pub(super) fn insert(&self, key: Key, item: Item, size: usize) {
        self.items.insert(key, (item, size));
    }

    pub(super) fn insert_if_missing(&self, key: Key, item: Item, size: usize) {
        self.items.entry(key).or_insert((item, size));
    }

    pub(super) fn remove_folder(&self, folder: &Key) {
        let prefix = format!("{folder}/");
        for (key, _) in self.items.iter().filter(|(key, _)| key.as_str().starts_with(&prefix)) {
            self.items.invalidate(&*key);
        }
    }

    fn stripe(&self, scope: &Key) -> usize {
        self.hasher.hash_one(scope) as usize % STRIPES
    }

    /// Take the mark before reading what it covers.
    pub(super) fn mark(&self, scope: &Key) -> Mark {
        let stripe = self.stripe(scope);
        Mark { stripe, generation: self.generations[stripe].load(Ordering::Acquire) }
    }

    pub(super) fn changed(&self, scope: &Key) {
        self.generations[self.stripe(scope)].fetch_add(1, Ordering::AcqRel);
    }

    pub(super) fn is_unchanged(&self, validity: &Validity) -> bool {
        validity
            .marks
            .iter()
            .all(|mark| self.generations[mark.stripe].load(Ordering::Acquire) == mark.generation)
    }

    /// A clock that was set back ends a validity too.
    pub fn is_valid(&self, validity: &Validity, now: Time) -> bool {
        (validity.since..validity.until).contains(&now) && self.is_unchanged(validity)
    }

    /// For when another process has changed the store.
    pub(super) fn clear(&self) {
        self.items.invalidate_all();
        for generation in &self.generations {
            generation.fetch_add(1, Ordering::AcqRel);
        }
    }

    /// New settings may be the cure for a refusal or a 404, so those are asked about again.
    pub(super) fn forget_failures(&self) {
        for (key, (item, _)) in &self.items {
            if matches!(item, Item::Document(entry) if entry.failure.is_some() || entry.absent.is_some())
            {
                self.items.invalidate(&*key);
            }
        }
    }
}

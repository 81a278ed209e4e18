//! A small cache for values that own files on the disk, and take next to no memory. It is limited
//! by their number and age, and drops a value at once, so that its files are deleted.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;

use crate::base::Time;

/// Counts from when a value was added, not from its last use. A link keeps an evicted pack on the
/// disk, so even a link that is in use is made anew this often.
pub const MAX_AGE: Duration = Duration::from_secs(600);
/// Each cached reply is an open file, and a command may be limited to 1024 open files.
const MAX_ITEMS: usize = 256;

struct Item<T> {
    key: String,
    value: T,
    since: Time,
}

/// The item that was used last is at the back.
pub struct LruCache<T>(Mutex<VecDeque<Item<T>>>);

impl<T> Default for LruCache<T> {
    fn default() -> Self {
        LruCache(Mutex::default())
    }
}

impl<T: Clone> LruCache<T> {
    pub fn get(&self, key: &str, now: Time) -> Option<T> {
        let mut items = self.0.lock();
        let position = items.iter().rposition(|item| item.key == key)?;
        let item = items.remove(position).filter(|item| is_recent(item, now))?;
        let value = item.value.clone();
        items.push_back(item);
        Some(value)
    }

    pub fn put(&self, key: String, value: T, now: Time) {
        let mut items = self.0.lock();
        items.retain(|item| item.key != key && is_recent(item, now));
        items.push_back(Item { key, value, since: now });
        if items.len() > MAX_ITEMS {
            items.pop_front();
        }
    }

    /// Drops the least recently used until the rest weigh at most `limit`.
    pub fn trim_to(&self, limit: u64, weigh: impl Fn(&T) -> u64) {
        let mut items = self.0.lock();
        let mut total: u64 = items.iter().map(|item| weigh(&item.value)).sum();
        while total > limit
            && let Some(item) = items.pop_front()
        {
            total = total.saturating_sub(weigh(&item.value));
        }
    }

    /// Drops the items that have expired.
    pub fn sweep(&self, now: Time) {
        self.0.lock().retain(|item| is_recent(item, now));
    }
}

fn is_recent<T>(item: &Item<T>, now: Time) -> bool {
    now < item.since + MAX_AGE
}

//! Spaces out the attempts at something that keeps failing, so that clients who keep asking for it
//! cannot multiply the requests to an upstream or the bucket.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use super::memory::{Memory, Remembered};
use crate::base::Time;
use crate::store::Key;

const FIRST_DELAY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Schedule {
    /// How many attempts follow each other without a delay.
    pub at_once: u32,
    /// For further attempts, the delay doubles up to this limit.
    pub max_delay: Duration,
}

impl Schedule {
    fn delay_after(self, failures: u32) -> Duration {
        match failures.checked_sub(self.at_once) {
            Some(doublings) => (FIRST_DELAY * 2_u32.pow(doublings.min(20))).min(self.max_delay),
            None => Duration::ZERO,
        }
    }

    /// The count after one more failure. It starts afresh once nobody has tried for a while.
    fn count(self, failures: u32, since_last: Duration) -> u32 {
        if since_last > self.max_delay.saturating_mul(2) { 1 } else { failures.saturating_add(1) }
    }
}

struct Failures<Why> {
    count: u32,
    last: Time,
    why: Why,
}

/// Remembers failures by key, within the memory's budget. `Why` describes the latest failure.
#[derive(Clone)]
pub struct Backoff<Why> {
    memory: Arc<Memory>,
    /// Keeps these keys apart from all else in the memory.
    label: &'static str,
    why: PhantomData<Why>,
}

impl<Why: Clone + Send + Sync + 'static> Backoff<Why> {
    pub fn new(memory: &Arc<Memory>, label: &'static str) -> Backoff<Why> {
        Backoff { memory: Arc::clone(memory), label, why: PhantomData }
    }

    /// The latest failure and the time that is left, if it is too early for another attempt.
    pub fn pause(&self, key: &Key, schedule: Schedule, now: Time) -> Option<(Why, Duration)> {
        let failures = self.memory.get::<Failures<Why>>(&self.own(key))?;
        let next = failures.last + schedule.delay_after(failures.count);
        (failures.last..next).contains(&now).then(|| (failures.why.clone(), next.since(now)))
    }

    /// The latest failure, however long ago, unless a success has followed it.
    pub fn latest(&self, key: &Key) -> Option<Why> {
        Some(self.memory.get::<Failures<Why>>(&self.own(key))?.why.clone())
    }

    pub fn note_failure(&self, key: &Key, why: Why, schedule: Schedule, now: Time) {
        let earlier = self.memory.get::<Failures<Why>>(&self.own(key));
        let count =
            earlier.map_or(1, |earlier| schedule.count(earlier.count, now.since(earlier.last)));
        let failures = Arc::new(Failures { count, last: now, why });
        self.memory.remember(self.own(key), Remembered::new(&failures, 512));
    }

    pub fn note_success(&self, key: &Key) {
        self.memory.forget(&self.own(key));
    }

    /// For when the settings have changed, which may be the cure.
    pub fn forget_all(&self) {
        self.memory.forget_where(|key, _: &Failures<Why>| key.as_str().starts_with(self.label));
    }

    fn own(&self, key: &Key) -> Key {
        Key::raw(format!("{} {key}", self.label))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SCHEDULE: Schedule = Schedule { at_once: 3, max_delay: Duration::from_secs(30) };

    #[test]
    fn the_delay_starts_after_the_free_attempts_and_doubles_up_to_the_limit() {
        let pauses =
            [1, 2, 3, 4, 5, 8, u32::MAX].map(|count| SCHEDULE.delay_after(count).as_secs());
        assert_eq!(pauses, [0, 0, 1, 2, 4, 30, 30]);
    }

    #[test]
    fn the_count_restarts_after_an_idle_period() {
        assert_eq!(SCHEDULE.count(9, Duration::from_secs(60)), 10);
        assert_eq!(SCHEDULE.count(9, Duration::from_secs(61)), 1);
    }
}

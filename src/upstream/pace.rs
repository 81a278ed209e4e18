//! Learns how many requests a second a server takes, from its 429s. Nothing here does any I/O.
//!
//! A client that works through its modules one by one never meets such a limit, but the mirror asks
//! for many at once. So after a refusal, requests are spaced a little wider than those that the
//! server has just accepted. The rate then grows again, since the limit may have been a passing one.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use url::{Origin, Url};

use crate::base::Time;

/// A server that takes more requests than this in one window is paced as if it took this many.
const MAX_REMEMBERED: usize = 1024;
const MAX_ORIGINS: usize = 64;
/// A server's limit is assumed to be for this long, unless it asks for a longer wait.
const MIN_WINDOW: Duration = Duration::from_secs(1);
/// One stray refusal at a quiet time must not slow the mirror to a crawl.
const MIN_FIRST_REQUESTS: f64 = 5.0;
const DOUBLING_TIME: Duration = Duration::from_secs(60);
const FORGET_AFTER: Duration = Duration::from_secs(300);

/// The paces of one upstream's servers. A file host's limit says nothing about the registry's.
#[derive(Default)]
pub struct Paces(HashMap<Origin, Pace>);

impl Paces {
    pub fn of(&mut self, url: &Url) -> &mut Pace {
        let origin = url.origin();
        if self.0.len() >= MAX_ORIGINS && !self.0.contains_key(&origin) {
            let oldest = self.0.values().map(|pace| pace.next_turn).min();
            self.0.retain(|_, pace| Some(pace.next_turn) != oldest);
        }
        self.0.entry(origin).or_default()
    }
}

#[derive(Default)]
pub struct Pace {
    /// The turns of the latest requests, less those that were refused.
    turns: VecDeque<Time>,
    next_turn: Time,
    limit: Option<RateLimit>,
}

#[derive(Clone, Copy)]
struct RateLimit {
    per_second: f64,
    /// The end of the wait that the server has asked for.
    since: Time,
    /// The rate at which the server refused, if there was a limit already.
    refused_rate: Option<f64>,
}

impl Pace {
    fn per_second(&self, now: Time) -> Option<f64> {
        let limit = self.limit.filter(|limit| now < limit.since + FORGET_AFTER)?;
        Some(limit.per_second * now.since(limit.since).div_duration_f64(DOUBLING_TIME).exp2())
    }

    /// Takes the next turn, and returns when that is.
    pub fn take_turn(&mut self, now: Time) -> Time {
        let interval = self.per_second(now).map(|rate| (1000.0 / rate).ceil() as u64);
        let turn = if interval.is_some() { now.max(self.next_turn) } else { now };
        self.next_turn = turn + Duration::from_millis(interval.unwrap_or(0));
        if self.turns.len() >= MAX_REMEMBERED {
            self.turns.pop_front();
        }
        self.turns.push_back(turn);
        turn
    }

    /// Notes that the request which had this `turn` was not sent after all, or was refused.
    pub fn give_back(&mut self, turn: Time) {
        if let Some(position) = self.turns.iter().rposition(|other| *other == turn) {
            self.turns.remove(position);
        }
    }

    /// Slows down after a refusal that asks for `wait`. Returns false if the server has accepted
    /// nothing lately, which is an outage and no matter of pace.
    pub fn slow_down(&mut self, wait: Option<Duration>, now: Time) -> bool {
        let wait = wait.unwrap_or(MIN_WINDOW);
        let window = MIN_WINDOW * wait.as_secs_f64().ceil().max(1.0) as u32;
        let is_recent = |turn: &&Time| **turn <= now && now.since(**turn) <= window;
        let accepted = self.turns.iter().filter(is_recent).count() as f64;
        // The requests that were under way together are refused together, and count as one refusal.
        let refused_rate = match self.limit {
            Some(limit) if now <= limit.since => limit.refused_rate,
            _ => self.per_second(now),
        };
        if accepted == 0.0 && refused_rate.is_none() {
            (self.limit, self.next_turn) = (None, now);
        }
        if accepted == 0.0 {
            return false;
        }
        let seconds = window.as_secs_f64();
        let per_second = match refused_rate {
            Some(rate) => (accepted * 0.9 / seconds).min(rate * 0.9).max(0.5 / seconds),
            None => (accepted * 0.9).max(MIN_FIRST_REQUESTS) / seconds,
        };
        self.limit = Some(RateLimit { per_second, since: now + wait, refused_rate });
        self.next_turn = now + wait;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends 300 requests one after another to a server that takes `limit` in each `window` of
    /// seconds. Returns the number of refusals, and the seconds that it all took.
    fn send_all(limit: u64, window: u64, start: u64, names_wait: bool) -> (u32, u64) {
        let at = |millisecond| Time::default() + Duration::from_millis(millisecond);
        let (mut pace, mut counts) = (Pace::default(), HashMap::<u64, u64>::new());
        let (mut now, mut accepted, mut refusals) = (start, 0, 0);
        while accepted < 300 {
            let turn = pace.take_turn(at(now));
            now = turn.since(at(0)).as_millis() as u64 + 1;
            let count = counts.entry(now / (window * 1000)).or_default();
            *count += 1;
            if *count <= limit {
                accepted += 1;
                continue;
            }
            refusals += 1;
            pace.give_back(turn);
            let wait = Duration::from_millis(window * 1000 - now % (window * 1000));
            assert!(pace.slow_down(names_wait.then_some(wait), at(now)));
        }
        (refusals, (now - start) / 1000)
    }

    #[test]
    fn a_limit_is_learned_from_a_few_refusals_and_mostly_used() {
        for (limit, window, names_wait) in [(30, 1, true), (30, 1, false), (100, 5, true)] {
            for start in [5000, 5500, 5960] {
                let (refusals, seconds) = send_all(limit, window, start, names_wait);
                assert!((1..=4).contains(&refusals), "{limit} {start}: {refusals}");
                assert!(seconds <= 300 * window / limit * 3 / 2, "{limit} {start}: {seconds}");
            }
        }
    }

    #[test]
    fn a_server_that_accepts_nothing_is_not_paced_and_a_limit_is_forgotten() {
        let (mut pace, now) = (Pace::default(), Time::from_seconds(1000));
        let turns = [pace.take_turn(now), pace.take_turn(now)];
        let paced = turns.map(|turn| {
            pace.give_back(turn);
            pace.slow_down(None, now)
        });
        assert_eq!((paced, pace.take_turn(now)), ([true, false], now));

        assert!(pace.slow_down(None, now));
        assert_eq!(pace.take_turn(now), now + MIN_WINDOW);
        let later = now + MIN_WINDOW + FORGET_AFTER;
        assert_eq!([pace.take_turn(later), pace.take_turn(later)], [later; 2]);
    }
}

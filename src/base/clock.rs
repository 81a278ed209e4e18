//! The one source of time, so that tests can stop and move it.

#![expect(clippy::disallowed_methods, reason = "the one place that reads and waits for real time")]

use std::fmt;
use std::ops::Add;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use tokio::sync::Notify;

use super::tasks::idle;

/// The real time that [`Clock::pause`] takes on a frozen clock, at most.
const MAX_FROZEN_PAUSE: Duration = Duration::from_millis(10);

/// A moment, in milliseconds since 1970. Arithmetic saturates. Stored as RFC 3339.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(i64);

impl Time {
    pub const NEVER: Time = Time(i64::MAX);

    pub fn parse(rfc3339: &str) -> Option<Time> {
        let stamp: jiff::Timestamp = rfc3339.parse().ok()?;
        Some(Time(stamp.as_millisecond()))
    }

    pub fn parse_http(date: &str) -> Option<Time> {
        httpdate::parse_http_date(date).ok().map(Time::from)
    }

    pub fn from_seconds(seconds: i64) -> Time {
        Time(seconds.saturating_mul(1000))
    }

    pub fn seconds(self) -> i64 {
        self.0.div_euclid(1000)
    }

    pub fn whole_seconds(self) -> Time {
        Time::from_seconds(self.seconds())
    }

    /// Zero when `earlier` is not earlier.
    pub fn since(self, earlier: Time) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0).max(0).unsigned_abs())
    }
}

fn milliseconds(duration: Duration) -> i64 {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX)
}

impl Add<Duration> for Time {
    type Output = Time;
    fn add(self, duration: Duration) -> Time {
        Time(self.0.saturating_add(milliseconds(duration)))
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Time {
        Time(time.duration_since(UNIX_EPOCH).map_or(0, milliseconds))
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> SystemTime {
        UNIX_EPOCH.checked_add(time.since(Time(0))).unwrap_or(UNIX_EPOCH)
    }
}

impl fmt::Display for Time {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        jiff::Timestamp::from_millisecond(self.0).unwrap_or(jiff::Timestamp::MAX).fmt(out)
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Time, D::Error> {
        Time::parse(&String::deserialize(deserializer)?)
            .ok_or_else(|| serde::de::Error::custom("not an RFC 3339 time"))
    }
}

/// The system clock, plus whatever [`Clock::advance`] has added. Clones share that offset.
#[derive(Clone, Debug, Default)]
pub struct Clock(Arc<State>);

#[derive(Debug, Default)]
struct State {
    /// The milliseconds that [`Clock::advance`] has added.
    offset: AtomicI64,
    advanced: Notify,
    frozen_at: Option<(SystemTime, Instant)>,
}

impl Clock {
    /// A clock for tests, which only [`Clock::advance`] moves.
    #[doc(hidden)]
    pub fn frozen() -> Clock {
        let frozen_at = Some((SystemTime::now(), Instant::now()));
        Clock(Arc::new(State { frozen_at, ..State::default() }))
    }

    /// Moves time forward: cached documents age, and waits end as if that long had passed.
    pub fn advance(&self, by: Duration) {
        self.0.offset.fetch_add(milliseconds(by), Ordering::SeqCst);
        self.0.advanced.notify_waiters();
    }

    /// The time as a mirror on this clock sees it.
    pub fn system_time(&self) -> SystemTime {
        self.now().into()
    }

    pub(crate) fn now(&self) -> Time {
        Time::from(self.0.frozen_at.map_or_else(SystemTime::now, |(time, _)| time)) + self.offset()
    }

    /// A monotonic reading, for measuring with [`Clock::elapsed`]. A step of the system time does
    /// not move it.
    pub(crate) fn instant(&self) -> Instant {
        let real = self.0.frozen_at.map_or_else(Instant::now, |(_, instant)| instant);
        real.checked_add(self.offset()).unwrap_or(real)
    }

    pub(crate) fn elapsed(&self, since: Instant) -> Duration {
        self.instant().saturating_duration_since(since)
    }

    fn offset(&self) -> Duration {
        Time(self.0.offset.load(Ordering::SeqCst)).since(Time(0))
    }

    /// Waits between the rounds of a periodic job, or for a deadline. The task counts as [`idle`]
    /// meanwhile, and on a frozen clock it waits until the clock is advanced.
    pub(crate) async fn sleep(&self, duration: Duration) {
        idle(self.timer(duration)).await;
    }

    /// Waits in the middle of a job, before a retry or the next poll. The task stays busy, and on a
    /// frozen clock the pause passes by itself, so that the job can end.
    pub(crate) async fn pause(&self, duration: Duration) {
        if self.0.frozen_at.is_some() {
            tokio::time::sleep(duration.min(MAX_FROZEN_PAUSE)).await;
        } else {
            self.timer(duration).await;
        }
    }

    async fn timer(&self, duration: Duration) {
        let started = self.instant();
        loop {
            let advanced = self.0.advanced.notified();
            let left = duration.saturating_sub(self.elapsed(started));
            if left.is_zero() {
                return;
            }
            tokio::select! {
                () = tokio::time::sleep(left), if self.0.frozen_at.is_none() => return,
                () = advanced => {}
            }
        }
    }

    /// Runs `work` for `limit` at most. Returns `None` if the time runs out first.
    pub(crate) async fn within<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        tokio::select! {
            biased;
            result = work => Some(result),
            () = self.timer(limit) => None,
        }
    }

    /// Like [`Clock::within`], with a deadline in place of a duration.
    pub(crate) async fn before<T>(
        &self,
        deadline: Time,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        self.within(deadline.since(self.now()), work).await
    }
}

/// A duration in its largest whole unit, for people.
pub fn roughly(duration: Duration) -> String {
    match duration.as_secs() {
        seconds @ ..120 => format!("{seconds}s"),
        seconds @ ..7200 => format!("{}m", seconds / 60),
        seconds @ ..172_800 => format!("{}h", seconds / 3600),
        seconds => format!("{}d", seconds / 86_400),
    }
}

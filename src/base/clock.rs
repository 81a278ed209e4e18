//! The one source of time, so that tests can move it.

use std::fmt;
use std::ops::Add;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use tokio::sync::Notify;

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
pub struct Clock(Arc<Offset>);

#[derive(Debug, Default)]
struct Offset {
    milliseconds: AtomicI64,
    changed: Notify,
}

impl Clock {
    /// Moves time forward: cached documents age, and waits end as if that long had passed.
    pub fn advance(&self, by: Duration) {
        self.0.milliseconds.fetch_add(milliseconds(by), Ordering::SeqCst);
        self.0.changed.notify_waiters();
    }

    /// The time as a mirror on this clock sees it.
    pub fn system_time(&self) -> SystemTime {
        self.now().into()
    }

    pub(crate) fn now(&self) -> Time {
        Time(Time::from(SystemTime::now()).0.saturating_add(self.offset()))
    }

    fn offset(&self) -> i64 {
        self.0.milliseconds.load(Ordering::SeqCst)
    }

    /// Measured on the monotonic clock, so a step of the system time cannot stretch it.
    pub(crate) async fn sleep(&self, duration: Duration) {
        let (started, first_offset) = (tokio::time::Instant::now(), self.offset());
        loop {
            let changed = self.0.changed.notified();
            let skipped = Time(self.offset()).since(Time(first_offset));
            let left = duration.saturating_sub(started.elapsed().saturating_add(skipped));
            if left.is_zero() {
                return;
            }
            tokio::select! {
                () = tokio::time::sleep(left) => return,
                () = changed => {}
            }
        }
    }

    /// `None` when the time ran out first.
    pub(crate) async fn within<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        tokio::select! {
            biased;
            result = work => Some(result),
            () = self.sleep(limit) => None,
        }
    }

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

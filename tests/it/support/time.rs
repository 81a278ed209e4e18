//! The tests' only access to real time. A mirror under test runs on a frozen clock.

#![expect(clippy::disallowed_methods, reason = "a test that hangs can only be ended in real time")]

use std::time::{Duration, Instant, SystemTime};

/// Only turns a test that hangs into a test that fails, so it is far above what load can explain.
pub const HANG_TIMEOUT: Duration = Duration::from_secs(150);

/// Waits for an event, for [`HANG_TIMEOUT`] at most.
pub async fn soon<T>(what: &str, event: impl Future<Output = T>) -> T {
    let outcome = tokio::time::timeout(HANG_TIMEOUT, event).await;
    outcome.unwrap_or_else(|_| panic!("waited in vain until {what}"))
}

/// Polls for a state that no event announces, such as a gauge, or a file that another process
/// writes. Prefer `Mirror::settle`, `Origin::wait_for` and `S3::wait_for`.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let poll = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    soon(what, poll).await;
}

/// Runs `work` for `limit` at most. Returns `None` if the time runs out first.
pub async fn within<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    tokio::time::timeout(limit, work).await.ok()
}

/// Delays one side of a race, to vary the order. The test must hold however long this takes.
pub async fn jitter(delay: Duration) {
    tokio::time::sleep(delay).await;
}

/// The result of `work`, and how long it took. No test may assert on that duration.
pub async fn timed<T>(work: impl Future<Output = T>) -> (T, Duration) {
    let started = Instant::now();
    (work.await, started.elapsed())
}

/// The date for a file or a release that is made now.
pub fn now() -> SystemTime {
    SystemTime::now()
}

//! Decides whether a failed request to an upstream is repeated, and after how long.

use std::time::Duration;

use crate::base::{Clock, Error};

const MAX_PACED_ATTEMPTS: u32 = 8;

/// Only a transient failure is retried, and never before the time that `Retry-After` asked for.
#[derive(Clone, Copy)]
pub struct RetryPolicy {
    /// How many attempts in a row may fail.
    max_attempts: u32,
    /// A longer `Retry-After` is obeyed by giving up, rather than by making clients wait.
    max_retry_after: Duration,
}

impl RetryPolicy {
    /// For documents and git fetches, whose clients can often be served an older copy instead.
    pub const BRIEF: RetryPolicy =
        RetryPolicy { max_attempts: 3, max_retry_after: Duration::from_secs(1) };
    /// For files, whose clients have nothing to fall back on.
    pub const DOWNLOAD: RetryPolicy =
        RetryPolicy { max_attempts: 4, max_retry_after: Duration::from_secs(20) };

    /// The delay after `failures` failed attempts: `Retry-After`, plus a backoff that doubles from
    /// 100 ms and is scaled by `jitter`. `None` means give up.
    fn delay(self, error: &Error, failures: u32, jitter: f64) -> Option<Duration> {
        // The pace makes the next attempt wait, and may take a few refusals to learn.
        if error.is_paced {
            return (failures < MAX_PACED_ATTEMPTS).then_some(Duration::ZERO);
        }
        let asked = error.retry_after.unwrap_or_default();
        let backoff = Duration::from_millis(50 << failures.clamp(1, 7)).mul_f64(jitter);
        (error.transient && failures < self.max_attempts && asked <= self.max_retry_after)
            .then(|| asked + backoff)
    }

    /// Sleeps until the next attempt is due. Returns `false` at once if there is to be none.
    pub async fn wait(self, clock: &Clock, error: &Error, failures: u32) -> bool {
        let Some(delay) = self.delay(error, failures, 0.75 + fastrand::f64() / 2.0) else {
            return false;
        };
        clock.pause(delay).await;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transient_failure_is_retried_within_the_limits() {
        let [brief, download] = [RetryPolicy::BRIEF, RetryPolicy::DOWNLOAD];
        // The policy, whether the failure is transient, `Retry-After` in s, failures, delay in ms.
        for (policy, transient, retry_after, failures, expected) in [
            (brief, false, None, 1, None),
            (brief, true, None, 1, Some(100)),
            (brief, true, None, 2, Some(200)),
            (brief, true, None, 3, None),
            (brief, true, Some(1), 1, Some(1100)),
            (brief, true, Some(2), 1, None),
            (download, true, Some(20), 3, Some(20_400)),
            (download, true, Some(0), 4, None),
            (download, true, Some(u64::MAX), 1, None),
        ] {
            let mut error = Error::upstream("failed");
            error.transient = transient;
            error.retry_after = retry_after.map(Duration::from_secs);
            let delay = policy.delay(&error, failures, 1.0).map(|delay| delay.as_millis());
            assert_eq!(delay, expected, "{transient} {retry_after:?} {failures}");
        }
    }
}

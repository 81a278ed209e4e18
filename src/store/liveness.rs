//! The rule for progress, which is the same for a lock on a disk and for a lease in a bucket.
//!
//! A holder renews its lock only while its download makes progress. So to a waiter a dead, stopped,
//! stalled or trickling holder all look alike: the lock stops changing.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::base::Time;

/// A lock that has not been renewed for this long is taken over.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(5);
/// Fewer new bytes than this are not progress, so a trickle counts as a stall.
const MIN_PROGRESS: u64 = 64 << 10;
/// A holder that may have all its bytes gets time to check and store them, at this many a second.
const MIN_STORING_RATE: u64 = 5_000_000;
/// A download's rate is measured over at least this long.
const MIN_RATE_WINDOW: Duration = Duration::from_millis(900);
/// A waiter whose clients get no bytes does not wait for a holder that needs longer than this.
const MAX_REMAINING_TIME: Duration = Duration::from_secs(8);
/// Whatever the holders say, such a waiter starts its own download after this long.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_TAKEOVERS: u32 = 2;

/// How far a holder's download has come.
#[derive(Clone, Copy)]
pub struct Transfer {
    pub received: u64,
    pub size: Option<u64>,
}

/// What a holder writes in its lock. Other releases read this too, so the field names stay.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Notice {
    /// The number of the file that the download grows in, if others may read along.
    pub file: Option<u64>,
    /// The size that `file` will have. Without a file, the bytes that have arrived.
    pub size: Option<u64>,
    /// How long the download will still take at its rate so far, if that is known.
    pub remaining_ms: Option<u64>,
}

/// The holder's side of the rule.
#[derive(Default)]
pub struct Meter {
    /// The byte count and the time of the latest sample that was progress.
    progress: (u64, Time),
    /// The same for the first sample that had any bytes.
    first: Option<(u64, Time)>,
}

impl Meter {
    /// Takes a sample. Returns the time up to which the holder counts as making progress, and the
    /// milliseconds that the download still needs.
    pub fn sample(&mut self, transfer: Transfer, now: Time) -> (Time, Option<u64>) {
        let Transfer { received, size } = transfer;
        let is_whole = size == Some(received);
        if received.abs_diff(self.progress.0) >= if is_whole { 1 } else { MIN_PROGRESS } {
            self.progress = (received, now);
        }
        // Without a size, as in a git fetch, any pause may be the end of the transfer.
        let to_store = if is_whole || size.is_none() { received / MIN_STORING_RATE } else { 0 };
        if self.first.is_none_or(|(first, _)| first == 0 || first > received) {
            self.first = Some((received, now));
        }
        let remaining = self.first.zip(size).and_then(|((first, since), size)| {
            let window = Some(now.since(since)).filter(|window| *window >= MIN_RATE_WINDOW)?;
            let scaled = window.as_millis() * u128::from(size.saturating_sub(received));
            scaled.checked_div((received - first).into())?.try_into().ok()
        });
        let alive_until = self.progress.1 + Duration::from_secs(to_store);
        (alive_until, if is_whole { Some(0) } else { remaining })
    }
}

/// What a waiter knows about the current holder.
pub struct Observed {
    /// The lock has not been renewed for [`STALL_TIMEOUT`].
    pub is_stalled: bool,
    /// How long the waiter has watched this holder.
    pub watched: Duration,
    pub remaining: Option<Duration>,
    /// How many holders came before this one.
    pub takeovers: u32,
    /// How long the waiter has waited in all, if a download of its own would be getting it bytes.
    pub silence: Option<Duration>,
}

#[derive(Debug, PartialEq)]
pub enum WaitDecision {
    Wait,
    /// The waiters compete for the next lock, so that only one of them starts to download.
    TakeOver,
    /// The fault is probably upstream's, so a further holder would do no better.
    GiveUp,
}

/// The waiter's side of the rule.
pub fn judge(seen: &Observed) -> WaitDecision {
    let is_late = seen.remaining.map_or(seen.watched > STALL_TIMEOUT, |it| it > MAX_REMAINING_TIME);
    let take_over_unless =
        |is_last| if is_last { WaitDecision::GiveUp } else { WaitDecision::TakeOver };
    match seen.silence {
        Some(silence) if silence > SILENCE_TIMEOUT => WaitDecision::GiveUp,
        _ if seen.is_stalled => take_over_unless(seen.takeovers >= MAX_TAKEOVERS),
        Some(_) if is_late => take_over_unless(seen.takeovers > 0),
        _ => WaitDecision::Wait,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_enough_new_bytes_are_progress() {
        const MB: u64 = 1_000_000;
        // The size, the bytes after 1, 2 and 3 s, the end of progress in s, and the ms that remain.
        for (size, samples, expected) in [
            (Some(9 * MB), [0, 0, 0], (0, None)),
            (Some(9 * MB), [MB, 2 * MB, 3 * MB], (3, Some(6000))),
            (Some(9 * MB), [0, 0, 3 * MB], (3, None)),
            (Some(2 * MB), [MB, MB + 1000, MB + 2000], (1, Some(998_000))),
            (Some(9 * MB), [5 * MB, MB, 2 * MB], (3, Some(7000))),
            (Some(50 * MB), [50 * MB; 3], (11, Some(0))),
            (None, [50 * MB; 3], (11, None)),
        ] {
            let mut meter = Meter::default();
            let sample =
                |(at, received)| meter.sample(Transfer { received, size }, Time::from_seconds(at));
            let last = (1..).zip(samples).map(sample).last();
            assert_eq!(last, Some((Time::from_seconds(expected.0), expected.1)), "{samples:?}");
        }
    }

    #[test]
    fn a_waiter_gets_bytes_or_takes_over() {
        use WaitDecision::*;
        let seconds = Duration::from_secs;
        for (is_stalled, watched, remaining, takeovers, silence, expected) in [
            (false, 900, Some(900), 0, None, Wait),
            (true, 6, Some(0), 1, None, TakeOver),
            (true, 6, None, 2, None, GiveUp),
            (false, 7, Some(8), 0, Some(7), Wait),
            (false, 1, Some(9), 0, Some(1), TakeOver),
            (false, 1, Some(9), 1, Some(3), GiveUp),
            (false, 5, None, 0, Some(5), Wait),
            (false, 6, None, 0, Some(6), TakeOver),
            (false, 16, Some(0), 0, Some(16), GiveUp),
        ] {
            let seen = Observed {
                is_stalled,
                watched: seconds(watched),
                remaining: remaining.map(seconds),
                takeovers,
                silence: silence.map(seconds),
            };
            assert_eq!(judge(&seen), expected, "{is_stalled} {watched} {remaining:?}");
        }
    }
}

//! The queue between the threads that log and the one thread that writes to standard error.
//!
//! Logging never waits for the log's reader. A line that does not fit in the queue, or that cannot
//! be written, is dropped and counted.

use std::collections::VecDeque;
use std::io::{ErrorKind, Write};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::metrics::count_dropped_line;

/// About 40,000 audit lines. Diagnostic lines may fill only half, so that they are dropped first.
const MAX_QUEUED_BYTES: usize = 16 << 20;
/// At exit, the flush gives up on a reader that takes nothing for this long.
const FLUSH_STALL_TIMEOUT: Duration = Duration::from_secs(1);
/// The flush lasts this many times [`FLUSH_STALL_TIMEOUT`] at most, however the reader behaves.
const MAX_FLUSH_ROUNDS: usize = 5;

#[derive(Default)]
pub struct LogQueue {
    state: Mutex<QueueState>,
    filled: Condvar,
    emptied: Condvar,
}

#[derive(Default)]
struct QueueState {
    /// Each line, and whether it is an audit line.
    lines: VecDeque<(Vec<u8>, bool)>,
    /// The size of `lines`, plus the line that is being written.
    bytes: usize,
    /// How many diagnostic and audit lines were dropped since the log last said so.
    dropped: [u64; 2],
}

impl QueueState {
    fn drop_line(&mut self, is_audit: bool) {
        self.dropped[usize::from(is_audit)] += 1;
        count_dropped_line(is_audit);
    }
}

impl LogQueue {
    pub fn push(&self, line: Vec<u8>, is_audit: bool) {
        let capacity = if is_audit { MAX_QUEUED_BYTES } else { MAX_QUEUED_BYTES / 2 };
        let mut state = self.state.lock();
        if state.bytes + line.len() > capacity {
            return state.drop_line(is_audit);
        }
        state.bytes += line.len();
        state.lines.push_back((line, is_audit));
        self.filled.notify_one();
    }

    /// Writes lines to standard error as they come. Never returns.
    pub fn write_forever(&self) {
        loop {
            let mut state = self.state.lock();
            self.filled.wait_while(&mut state, |state| state.lines.is_empty());
            let Some((line, is_audit)) = state.lines.pop_front() else { continue };
            drop(state);
            let is_written = write_line(&line);
            let mut state = self.state.lock();
            if !is_written {
                state.drop_line(is_audit);
            } else if state.lines.is_empty() && state.dropped != [0, 0] {
                let [diagnostic, audit] = std::mem::take(&mut state.dropped);
                drop(state);
                tracing::error!(
                    audit,
                    diagnostic,
                    "log lines were dropped, because standard error did not take them"
                );
                state = self.state.lock();
            }
            state.bytes -= line.len();
            if state.bytes == 0 {
                self.emptied.notify_all();
            }
        }
    }

    /// Blocks until every line is written, or until the reader proves stuck or too slow.
    pub fn flush(&self) {
        let mut state = self.state.lock();
        for _ in 0..MAX_FLUSH_ROUNDS {
            let before = state.bytes;
            self.emptied.wait_while_for(&mut state, |state| state.bytes > 0, FLUSH_STALL_TIMEOUT);
            if state.bytes >= before {
                return;
            }
        }
    }
}

/// Writes one line at a time, so that another process on the same pipe cannot split a line.
fn write_line(mut rest: &[u8]) -> bool {
    while !rest.is_empty() {
        match std::io::stderr().write(rest).map_err(|cause| cause.kind()) {
            Ok(written @ 1..) => rest = rest.get(written..).unwrap_or_default(),
            // The parent process may have made the pipe non-blocking. A full pipe is no failure.
            Err(ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                std::thread::park_timeout(Duration::from_millis(2));
            }
            Ok(0) | Err(_) => return false,
        }
    }
    true
}

//! One client's connection, and whether it is making progress.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::zero_copy::Spans;

pub const MAX_HEADERS_SIZE: usize = 64 << 10;

/// How a connection ended. An error is only logged.
pub type Ended = Result<(), Box<dyn std::error::Error + Send + Sync>>;

pub struct Connection {
    pub peer: SocketAddr,
    pub local: SocketAddr,
    pub is_tls: bool,
    /// Set if files can be sent on it without being read.
    pub spans: OnceLock<Arc<Spans>>,
    /// Set just before the mirror closes it.
    pub cut: OnceLock<Cut>,
    progress: AtomicU64,
    /// How many of its requests are waiting for the mirror, rather than for the client.
    waiting: AtomicUsize,
}

#[derive(Clone, Copy)]
pub enum Cut {
    Shutdown,
    Stalled,
}

/// While one exists, its connection is not idle.
pub struct Waiting(Arc<Connection>);

impl Connection {
    pub fn new(peer: SocketAddr, local: SocketAddr, is_tls: bool) -> Connection {
        Connection {
            peer,
            local,
            is_tls,
            spans: OnceLock::new(),
            cut: OnceLock::new(),
            progress: AtomicU64::new(0),
            waiting: AtomicUsize::new(0),
        }
    }

    /// Whether nothing has happened since [`Connection::progress`] gave `earlier`, and none of its
    /// requests is waiting for the mirror.
    pub fn is_idle_since(&self, earlier: u64) -> bool {
        self.progress() == earlier && self.waiting.load(Relaxed) == 0
    }

    /// A count that grows with every answer, and every piece of a file.
    pub fn progress(&self) -> u64 {
        self.progress.load(Relaxed)
    }

    pub fn made_progress(&self) {
        self.progress.fetch_add(1, Relaxed);
    }

    pub fn wait(self: &Arc<Self>) -> Waiting {
        self.waiting.fetch_add(1, Relaxed);
        Waiting(Arc::clone(self))
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.0.waiting.fetch_sub(1, Relaxed);
        self.0.made_progress();
    }
}

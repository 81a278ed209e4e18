//! One client's connection, and whether it is making progress.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::zero_copy::FileSpans;
use crate::audit::Disposition;

pub const MAX_HEADERS_SIZE: usize = 64 << 10;

/// How a connection ended. An error is only logged.
pub type Ended = Result<(), Box<dyn std::error::Error + Send + Sync>>;

pub struct Connection {
    pub peer: SocketAddr,
    pub local: SocketAddr,
    pub is_tls: bool,
    /// Set if the kernel can send files on this connection (see `zero_copy`).
    pub spans: OnceLock<Arc<FileSpans>>,
    /// Why the mirror closes the connection. It is set just before the close, for the audit.
    pub cut: OnceLock<Disposition<'static>>,
    progress: AtomicU64,
    /// How many requests are waiting for the mirror, rather than for the client.
    waiting: AtomicUsize,
}

/// Keeps a connection from counting as idle while the mirror works on a request.
pub struct BusyGuard(Arc<Connection>);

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

    /// A count that grows with every response, and every chunk of a file.
    pub fn progress(&self) -> u64 {
        self.progress.load(Relaxed)
    }

    pub fn made_progress(&self) {
        self.progress.fetch_add(1, Relaxed);
    }

    pub fn wait(self: &Arc<Self>) -> BusyGuard {
        self.waiting.fetch_add(1, Relaxed);
        BusyGuard(Arc::clone(self))
    }
}

impl Drop for BusyGuard {
    fn drop(&mut self) {
        self.0.waiting.fetch_sub(1, Relaxed);
        self.0.made_progress();
    }
}

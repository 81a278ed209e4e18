//! What the listeners share for as long as the server runs.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::connect::Handler;
use super::site::Site;
use crate::base::Clock;
use crate::base::tasks::{self, Tasks};
use crate::telemetry::Metrics;

/// What a listening socket serves.
#[derive(Clone)]
pub enum Listener {
    Http,
    Https,
    Admin,
    Proxy(Handler),
}

pub struct ServerState {
    pub site: ArcSwap<Site>,
    pub clock: Clock,
    pub tasks: Tasks,
    pub metrics: Arc<Metrics>,
    pub connection_slots: Arc<Semaphore>,
    pub connections: TaskTracker,
    /// Cancelled when shutdown begins. New connections and requests from clients are then refused.
    pub draining: CancellationToken,
    pub stopped: CancellationToken,
    pub reloading: tokio::sync::Mutex<()>,
}

impl ServerState {
    /// The signal that closes a listener. The admin listener stays open while the others drain.
    pub fn closing(&self, kind: &Listener) -> &CancellationToken {
        if matches!(kind, Listener::Admin) { &self.stopped } else { &self.draining }
    }

    /// Spawns a listener or a connection. Shutdown waits for all but the admin listener's.
    pub fn spawn(&self, kind: &Listener, task: impl Future<Output = ()> + Send + 'static) {
        match kind {
            Listener::Admin => tasks::spawn_connection(task),
            _ => tasks::spawn_connection(self.connections.track_future(task)),
        };
    }
}

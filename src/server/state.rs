//! What the listeners share for as long as the server runs.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::site::Site;
use crate::base::clock::Clock;
use crate::telemetry::Metrics;

pub struct ServerState {
    pub site: ArcSwap<Site>,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
    pub connection_slots: Arc<Semaphore>,
    pub connections: TaskTracker,
    /// Cancelled when shutdown begins. From then on no new connection or request is taken.
    pub draining: CancellationToken,
    pub stopped: CancellationToken,
    pub reloading: tokio::sync::Mutex<()>,
}

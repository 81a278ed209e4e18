//! What every service works with.

use std::sync::Arc;

use super::memory::Memory;
use crate::base::Clock;
use crate::config::Config;
use crate::store::Store;
use crate::telemetry::Metrics;
use crate::upstream::Client;

/// A reload of the configuration replaces `config` and `client`, and keeps the rest.
#[derive(Clone)]
pub struct Resources {
    pub config: Arc<Config>,
    pub client: Arc<Client>,
    pub store: Arc<Store>,
    pub memory: Arc<Memory>,
    pub metrics: Arc<Metrics>,
    pub clock: Clock,
}

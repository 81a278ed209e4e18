//! What the parts of the artifact service work with.

use std::sync::Arc;

use super::alarms::Alarms;
use super::pins::Pins;
use crate::config::Config;
use crate::documents::Documents;
use crate::service::memory::Memory;
use crate::store::Store;
use crate::telemetry::Metrics;
use crate::upstream::Client;

pub struct Dependencies {
    pub config: Arc<Config>,
    pub client: Arc<Client>,
    pub store: Arc<Store>,
    pub memory: Arc<Memory>,
    pub metrics: Arc<Metrics>,
    pub documents: Documents,
    pub pins: Pins,
    pub alarms: Arc<Alarms>,
}

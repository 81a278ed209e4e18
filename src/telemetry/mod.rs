//! Metrics and logs.

mod log_queue;
pub mod logs;
mod metrics;
mod warn_once;

pub use metrics::{Metrics, Outcome, Series};

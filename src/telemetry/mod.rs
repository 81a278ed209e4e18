//! Metrics, logs, and the recent events that the status page shows.

mod events;
pub mod logs;
mod metrics;
mod pulls;
mod warn_once;

pub use events::{Event, Events};
pub use metrics::{Metrics, Outcome, Series};
pub use pulls::{Pulls, client_name};

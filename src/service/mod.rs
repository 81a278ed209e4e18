//! What the services (`documents`, `artifacts`, `registry` and `git`) share.

mod backoff;
pub mod bodies;
pub mod chunks;
mod downloads;
mod follower;
mod lookup;
mod memory;
mod package;
pub mod personal;
pub mod progress;
mod queue;
mod resources;

pub use backoff::{Backoff, Schedule};
pub use downloads::{Download, DownloadSpec, Downloads, FailureCounter, FillStatus};
pub use follower::Follower;
pub use lookup::{Freshness, Lookup, STALE_TIMEOUT, Step, Subject, Turn};
pub use memory::{Loaded, Memory, Remembered, Snapshot, Validity};
pub use package::{Name, Package, VersionEntry};
pub use queue::Queue;
pub use resources::Resources;

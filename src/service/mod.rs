//! What the services (`documents`, `artifacts`, `registry` and `git`) share.

pub mod backoff;
pub mod chunks;
pub mod downloads;
pub mod follower;
pub mod lookup;
pub mod memory;
pub mod package;
pub mod personal;
pub mod progress;
pub mod queue;
pub mod resources;

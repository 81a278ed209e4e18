//! The ways to get an artifact's bytes. Each gives a verified file, or an error.

pub mod bucket;
pub mod git;
pub mod holder;
pub mod http;
mod job;
pub mod repack;

pub use job::{Fetched, Job};

//! The settings of an upstream: a registry, a network mirror or a parent that the mirror pulls
//! from.

mod list;
pub mod model;
mod validate;

pub use list::Upstreams;

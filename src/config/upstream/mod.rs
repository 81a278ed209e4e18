//! One entry of a hierarchy.

mod list;
mod model;
mod validate;

pub use list::Upstreams;
pub use model::{Credential, HostGlobs, PERSONAL, Role, Signatures, Upstream};

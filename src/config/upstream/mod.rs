//! The settings of an upstream: a registry, a network mirror or a parent that the mirror pulls
//! from.

mod list;
mod model;
mod validate;

pub use list::Upstreams;
pub use model::{
    Credential, HostGlobs, Login, MAX_PERSONAL_UPSTREAMS, MAX_SEQUENTIAL_REQUESTS, PERSONAL_SUFFIX,
    PersonalAlternative, Role, Signatures, Upstream, UserSettings, UserToken,
};

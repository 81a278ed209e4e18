//! The settings of an upstream: a registry, a network mirror or a parent that the mirror pulls
//! from.

mod list;
mod model;
mod validate;

pub use list::Upstreams;
pub use model::{
    Credential, HostGlobs, Login, MAX_PERSONAL_UPSTREAMS, PERSONAL, PersonalAlternative,
    REQUESTS_IN_A_ROW, Role, Signatures, Upstream, UserSettings, UserToken,
};

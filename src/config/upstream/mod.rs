//! The settings of an upstream: a registry, a network mirror or a parent that the mirror pulls
//! from.

mod list;
mod model;
mod personal;
mod validate;

pub use list::Upstreams;
pub use model::{Credential, HostGlobs, PERSONAL, Role, Signatures, Upstream};
pub use personal::{
    Login, MAX_USERS_UPSTREAMS, REQUESTS_IN_A_ROW, UsersSetUp, UsersToken, UsersWay,
};

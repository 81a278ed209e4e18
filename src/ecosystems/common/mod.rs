//! What an ecosystem has to provide, and the parts that several of them share.

mod call;
mod choice;
pub mod discovery;
mod ecosystem;
pub mod names;
mod packages;
pub mod path_token;
pub mod platforms;
mod route;
mod setup;
pub mod signed;

pub use call::{Call, Document, LinkSigner, Reply, Urls};
pub use choice::{ClientConstraint, Wanted, choose, choose_for, name_of, repository_of};
pub use ecosystem::Ecosystem;
pub use packages::{Packages, VersionPicker};
pub use route::{Audience, Route, asks_for_json, no_route};
pub use setup::{ClientSetup, Destination, TOKEN_PLACEHOLDER};

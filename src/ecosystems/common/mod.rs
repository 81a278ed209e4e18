//! What an ecosystem has to provide, and the parts that several of them share.

mod call;
pub mod discovery;
mod ecosystem;
pub mod names;
mod packages;
pub mod platforms;
mod route;
mod setup;
pub mod signed;

pub use call::{Call, Document, Reply, Signer, Urls};
pub use ecosystem::Ecosystem;
pub use packages::Packages;
pub use route::{Audience, Route, no_route};
pub use setup::{ClientSetup, Destination};

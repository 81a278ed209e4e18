//! What an ecosystem has to provide, and the parts that several of them share.

mod call;
mod choice;
pub mod discovery;
mod ecosystem;
pub mod launch;
pub mod names;
mod packages;
pub mod path_token;
mod plan;
pub mod planner;
pub mod platforms;
mod route;
pub mod runs;
mod setup;
pub mod signed;
pub mod stand_ins;

pub use call::{Call, Document, LinkSigner, Reply, Urls};
pub use choice::{ClientConstraint, Pick, Wanted, choose, name_of, repository_of};
pub use ecosystem::Ecosystem;
pub use launch::{Launch, PrivateHttps, Variables};
pub use packages::Packages;
pub use plan::{Assumption, NotMirrored, Plan, Planned, Progress, Target};
pub use route::{Audience, Route, asks_for_json, no_route};
pub use setup::{ClientSetup, Destination, TOKEN_PLACEHOLDER};

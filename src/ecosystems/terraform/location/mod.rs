//! Module locations, in the syntax of go-getter: `[GETTER::]URL[//SUBDIR][?OPTIONS]`.
//!
//! No message here quotes the URL, which may be a secret.

mod buckets;
mod checksum;
mod parse;
mod pointer;
mod relink;
mod resolve;
mod syntax;

pub use buckets::GCS_HOST;
pub use parse::parse;
pub use resolve::{NamedLocation, TERRAFORM_GET, resolve};
#[cfg(any(test, fuzzing))]
pub use syntax::ModuleSource;
pub use syntax::Parts;

//! Reads the projects of Terraform, OpenTofu and Terragrunt from their files.
//!
//! Everything here blocks, and nothing here uses the mirror or the network.

pub mod command;
mod exclusion;
pub mod installed;
pub mod nearby;
mod not_mirrored;
pub mod remote_sources;
pub mod search;
mod target;
pub mod terraform;
pub mod terragrunt;
mod tools;

pub use not_mirrored::NotMirrored;
pub use target::Target;

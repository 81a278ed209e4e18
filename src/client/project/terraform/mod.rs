//! What a Terraform configuration will fetch, read from its files. Everything here blocks, and but
//! for [`parse_hcl`] must run inside [`on_large_stack`].

mod blocks;
pub mod constraints;
mod files;
mod lock_file;
mod module;
mod needs;
mod place;
mod problems;
mod project;
mod source;
mod state;
mod tool;
mod tree;
pub mod variables;

pub use files::{Files, is_configuration, is_project_file};
pub use lock_file::{LOCK_FILE, Locked, address, lock_file_in, parse_lock_file};
pub use module::is_whole_without_opentofus;
pub use needs::{Needs, Visits};
pub use place::{Place, Written};
pub use problems::Problems;
pub use project::Project;
pub use source::{Call, Dialect, Package, Repository, Source, SourceText};
pub use tool::{Sign, Tool};
pub use tree::Tree;

//! Reads Terragrunt's projects as a run would find them, without running a command or making a call.
//! Everything here blocks, and must run inside `on_large_stack`.

mod config;
mod files;
mod invocation;
mod scope;
mod settings;
mod stack;
#[cfg(test)]
mod tests;
mod unit;

pub use files::{is_catalog_file, is_stack, is_unit, is_unit_or_stack_file};
pub use invocation::Invocation;
pub use stack::{Catalogs, read};
pub use unit::Unit;

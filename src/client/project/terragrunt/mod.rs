//! Reads Terragrunt's units and stacks as a run would, without running commands or using a network.
//! A unit is one root module with its settings; a stack generates units and further stacks.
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

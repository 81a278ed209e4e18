//! HCL, the language of Terraform, OpenTofu and Terragrunt, as far as it can be evaluated from files.
//!
//! The evaluator of `hcl-rs` needs every variable before it starts, and fails as a whole. A project
//! is full of values that only a real run can know, so this one asks for a variable when it is used,
//! and carries what is unknown along as a [`Gap`].
//!
//! Parsing and evaluating recurse, and so must run inside [`on_large_stack`].

mod budget;
mod evaluate;
mod functions;
mod json;
mod locals;
mod syntax;
mod template;
#[cfg(test)]
mod tests;
mod value;

pub use budget::Budget;
pub use evaluate::{Scope, evaluate, render};
pub use functions::deep_merge;
pub use locals::Locals;
pub use syntax::{
    Block, Expression, names_in_reference, on_large_stack, parse_body, parse_expression, parse_file,
};
pub use value::{Gap, Outcome, UNKNOWN, Value};

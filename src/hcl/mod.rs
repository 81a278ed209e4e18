//! HCL, the language of Terraform, OpenTofu and Terragrunt, evaluated from files alone.
//!
//! The evaluator of `hcl-rs` needs every variable before it starts, and fails as a whole. A project
//! is full of values that only a real run can know, so this evaluator looks a variable up when it
//! is used, and gives a [`NoValue`] only for the expressions that depend on an unknown.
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
pub use evaluate::{EvalScope, evaluate, render};
pub use functions::deep_merge;
pub use locals::Locals;
pub use syntax::{
    Block, Expression, names_in_reference, on_large_stack, parse_body, parse_expression, parse_file,
};
pub use value::{EvalResult, NoValue, UNKNOWN, Value};

//! Points Terraform, OpenTofu and Terragrunt at the private mirror.

mod cli_config;
pub mod generic_host;
pub mod installation;
mod interception;
mod prepare;
mod tool_configuration;
pub mod wrapper_config;

pub use prepare::prepare;

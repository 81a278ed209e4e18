//! A verifying pull-through mirror for Terraform/OpenTofu, Celerity/Bluelink, Cozy and
//! InfluxDB 3 plugin registries, and for the git repositories that modules come from.
//!
//! Most people want the `plugmirror` command. To run a mirror inside another program:
//!
//! ```no_run
//! # async fn embed() -> Result<(), Box<dyn std::error::Error>> {
//! let config = plugmirror::Config::from_file("plugmirror.yaml")?;
//! let server = plugmirror::Server::start(config, plugmirror::Clock::default()).await?;
//! println!("listening on {:?}", server.http_address());
//! server.shutdown().await;
//! # Ok(()) }
//! ```

#![forbid(unsafe_code)]
#![cfg_attr(
    not(any(test, fuzzing)),
    deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::string_slice)
)]

mod archive;
mod artifacts;
mod audit;
mod base;
mod cli;
mod client;
mod config;
mod documents;
mod ecosystems;
mod git;
mod hcl;
mod maintenance;
mod mirror;
#[cfg(any(test, fuzzing))]
pub mod properties;
mod registry;
mod server;
mod service;
mod store;
mod telemetry;
mod upstream;
mod verify;

pub use base::Clock;
pub use cli::run;
#[doc(hidden)]
pub use cli::run_command;
pub use config::{Config, ConfigError};
pub use server::Server;

impl Config {
    /// Reads a YAML file. Relative paths in it start from its folder.
    ///
    /// The process environment is not consulted: `{env: NAME}` secrets and proxy variables
    /// are for the `plugmirror` command. This function does blocking I/O.
    pub fn from_file(path: impl Into<std::path::PathBuf>) -> Result<Config, ConfigError> {
        // This function is in the crate root because `config` must not import `ecosystems`.
        let ecosystems = ecosystems::settings();
        Config::load(config::Inputs { ecosystems, file: Some(path.into()), ..Default::default() })
    }

    #[cfg(test)]
    fn of_yaml(yaml: &str) -> Config {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, yaml).unwrap();
        Config::from_file(file.path()).unwrap()
    }
}

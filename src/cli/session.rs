//! What every command starts from, and the ways in which it ends.

use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use crate::base::clock::Clock;
use crate::base::error::Error;
use crate::config::{Config, ConfigError, DEFAULT_CONTEXT};
use crate::ecosystems;
use crate::mirror::Mirror;
use crate::service::lookup::Lookup;
use crate::store::Patience;

pub enum Failure {
    Usage(String),
    Failed(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        Failure::Failed(error)
    }
}

impl From<ConfigError> for Failure {
    fn from(mistake: ConfigError) -> Failure {
        Failure::Usage(mistake.to_string())
    }
}

pub type Exit = Result<ExitCode, Failure>;

pub fn exit(succeeded: bool) -> Exit {
    Ok(if succeeded { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

pub struct Session {
    pub config: Config,
    /// Only if one was named; [`Session::context`] gives the default.
    pub named_context: Option<String>,
}

impl Session {
    pub fn context(&self) -> String {
        self.named_context.clone().unwrap_or_else(|| DEFAULT_CONTEXT.to_owned())
    }

    /// For a command that adds nothing to the store. Where there is none, none is made.
    pub async fn open_existing(mut self) -> Result<(Arc<Mirror>, Lookup), Failure> {
        self.config.store.may_create = false;
        let (mirror, lookup) = self.open().await?;
        if mirror.store.is_missing() {
            let place = &mirror.config.store.place;
            super::output::note(format!(
                "warning: there is no store at {place}; check --data-dir and --config"
            ));
        }
        Ok((mirror, lookup))
    }

    /// Opens the store, and starts a lookup in the chosen context.
    pub async fn open(mut self) -> Result<(Arc<Mirror>, Lookup), Failure> {
        self.config.named_context = self.named_context.clone();
        let context = self.context();
        let protocols = ecosystems::protocols();
        let mirror =
            Mirror::open(self.config, protocols, Patience::Command, Clock::default()).await?;
        let lookup = lookup_in(&mirror, &context)?;
        Ok((mirror, lookup))
    }
}

/// A command can wait far longer for upstream than a client would.
const COMMAND_DEADLINE: Duration = Duration::from_secs(60);

pub fn lookup_in(mirror: &Arc<Mirror>, context: &str) -> Result<Lookup, Failure> {
    Ok(mirror.lookup(
        mirror.config.context(context).map_err(Failure::Usage)?,
        COMMAND_DEADLINE,
        "",
    )?)
}

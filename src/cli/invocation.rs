//! What every command shares: its loaded configuration, opening the mirror, and its exit code.

use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use super::output;
use crate::base::{Clock, Error, blocking};
use crate::config::{Config, ConfigError, Context, DEFAULT_CONTEXT, Inputs};
use crate::ecosystems;
use crate::mirror::Mirror;
use crate::service::Lookup;
use crate::store::StoreMode;

/// Why a command failed. `Usage` covers arguments and configuration, and exits 2; `Failed` exits 1.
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
    fn from(error: ConfigError) -> Failure {
        Failure::Usage(error.to_string())
    }
}

pub type Exit = Result<ExitCode, Failure>;

pub fn exit(succeeded: bool) -> Exit {
    Ok(if succeeded { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

pub struct Invocation {
    pub config: Config,
    /// The value of `--context`. [`Invocation::context`] falls back to `default`.
    pub named_context: Option<String>,
    pub clock: Clock,
}

impl Invocation {
    pub fn new(config: Config, named_context: Option<String>) -> Invocation {
        Invocation { config, named_context, clock: Clock::default() }
    }

    pub fn context(&self) -> String {
        self.named_context.clone().unwrap_or_else(|| DEFAULT_CONTEXT.to_owned())
    }

    /// Whether `context` is the one that `--context` names. Without that flag, every context is.
    pub fn covers(&self, context: &Context) -> bool {
        self.named_context.as_ref().is_none_or(|name| *name == context.name)
    }

    /// Like `open`, for a command that adds nothing. A missing store is warned of, not created.
    pub async fn open_existing(mut self) -> Result<(Arc<Mirror>, Lookup), Failure> {
        self.config.store.may_create = false;
        let (mirror, lookup) = self.open().await?;
        if mirror.store.is_missing() {
            let place = &mirror.config.store.place;
            output::warning(format!("there is no store at {place}; check --data-dir and --config"));
        }
        Ok((mirror, lookup))
    }

    /// Opens the store, and starts a lookup in the chosen context.
    pub async fn open(mut self) -> Result<(Arc<Mirror>, Lookup), Failure> {
        self.config.named_context = self.named_context.clone();
        let context = self.context();
        let protocols = ecosystems::protocols();
        let mirror = Mirror::open(self.config, protocols, StoreMode::Command, self.clock).await?;
        let lookup = lookup_in(&mirror, &context)?;
        Ok((mirror, lookup))
    }
}

/// Loads a further configuration from async code, which must not read the files itself.
pub async fn load_config(inputs: Inputs) -> Result<Config, Failure> {
    Ok(blocking(|| Ok(Config::load(inputs))).await??)
}

/// How long a command's lookup waits for upstream, which is far longer than a client would wait.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(60);

pub fn lookup_in(mirror: &Arc<Mirror>, context: &str) -> Result<Lookup, Failure> {
    let context = mirror.config.context(context).map_err(Failure::Usage)?;
    Ok(mirror.lookup(context, LOOKUP_TIMEOUT, "")?)
}

/// Tells the servers on the store's disk of a change, and warns if one may still serve the old state.
pub async fn announce_change(mirror: &Mirror) -> Result<(), Failure> {
    if !mirror.store.announce_change().await? {
        output::warning("a server on this store has not noticed the change; is it suspended?");
    }
    Ok(())
}

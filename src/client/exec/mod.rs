//! Runs a command against a private mirror on loopback.

mod child;
mod command;
mod git;
mod influxdb;
mod init;
mod launch;
mod proxy;
mod runs;
mod shims;
mod terraform;
mod unpacking;

use std::ffi::{OsStr, OsString};
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::{Command, ExitStatus};

use super::project::remote_sources::remote_sources;
use crate::base::{Clock, Result, blocking};
use crate::config::{Config, DEFAULT_CONTEXT, Listen};
use crate::ecosystems::common::{Destination, platforms};
use crate::server::Server;
use crate::service::Lookup;
use crate::store::PrivateFolder;
pub use child::exit_code;
pub use command::run_shim;
use launch::{Launch, base_url};
pub use runs::ExecOptions;

/// Starts the private mirror, with plain HTTP on a free loopback port and no client authentication.
pub async fn listen(mut config: Config) -> Result<Server> {
    let any_port = Some(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)));
    config.listen = Listen { http: any_port, https: None, admin: None };
    config.auth = None;
    config.tls = None;
    config.public_url = None;
    config.trusted_proxies.clear();
    config.client_platforms = vec![platforms::of_this_machine()];
    Server::listen(config, Clock::default()).await
}

/// Runs `command` against the private mirror. The inner error is a failure to start the command.
pub async fn run(
    server: &Server,
    lookup: &Lookup,
    command: &[OsString],
    options: ExecOptions<'_>,
) -> Result<io::Result<ExitStatus>> {
    let mirror = &server.mirror();
    let environment = &mirror.config.inputs.environment;
    // If any context has `hosts`, the URL names the context in its path. Otherwise a context that
    // lists the loopback address as its host would get the requests.
    let needs_no_path = lookup.context.name == DEFAULT_CONTEXT
        && mirror.config.contexts.values().all(|context| context.hosts.is_empty());
    let context_path =
        &if needs_no_path { String::new() } else { format!("/c/{}", lookup.context.name) };
    let url = base_url("http", server.http_address(), context_path);
    // A cancelled job leaves its folder behind, with the user's tokens in it.
    mirror.store.sweep_scratch().await?;
    let folder = blocking(PrivateFolder::new).await?;

    let owned_command = command.to_vec();
    let owned_environment = environment.clone();
    let launch = Launch {
        sources: &blocking(move || Ok(remote_sources(&owned_command, &owned_environment))).await?,
        to: Destination::new(mirror, lookup, &url),
        command,
        folder: folder.path(),
        server,
        context_path,
        https: Default::default(),
        common: &proxy::exempt_mirror(environment),
    };
    let mut child = Command::new(command.first().cloned().unwrap_or_default());
    child.args(command.iter().skip(1)).env("PLUGMIRROR_URL", &url);
    child.envs(launch.common.iter().cloned());
    child.envs(Box::pin(terraform::prepare(&launch)).await?);
    child.envs(influxdb::prepare(&launch));
    let mut git_rules = None;
    if options.mirrors_git {
        let variables;
        (variables, git_rules) = Box::pin(git::prepare(&launch)).await?;
        child.envs(variables);
    }
    if git_rules.is_some() {
        let given = child.get_envs().find_map(|(name, value)| value.filter(|_| name == "PATH"));
        let path = given.or(environment.get("PATH").map(OsStr::new)).unwrap_or_default().to_owned();
        let (private, environment) = (folder.path().to_owned(), environment.clone());
        let path = blocking(move || Ok(shims::place_git(&private, &environment, &path))).await?;
        child.envs(path.map(|path| ("PATH", path)));
    }
    Ok(command::run_command(mirror, lookup, child, folder.path(), git_rules, options).await)
}

//! Runs the command of an `exec`, and meanwhile prepares each run of a tool that it starts.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, ExitStatus};

use futures_util::{Stream, StreamExt, stream};
use rustix::process::Signal;
use tokio::net::UnixListener;
use tokio::sync::watch;

use super::child::{signals, supervise};
use super::git::{GitRules, network_command};
use super::init;
use super::runs::{ExecConnection, ExecOptions, Session, ShimConnection, ToolRun, socket_in};
use super::terraform::generic_host;
use super::terraform::wrapper_config::tool_overrides;
use super::unpacking::Copies;
use crate::base::{Result, blocking};
use crate::client::project::command::TOOLS;
use crate::client::shim::{GIT, InstalledShim};
use crate::config::Environment;
use crate::mirror::Mirror;
use crate::service::Lookup;

/// The limit on runs being prepared at once; further runs go unprepared. The preparation of an
/// `init` counts until the whole command ends.
const MAX_PREPARED_RUNS: usize = 4096;

/// Runs `command` while serving its shims on a socket in the private `folder`. After the command
/// ends, this waits for the remaining preparation work, unless a signal arrives.
pub async fn run_command(
    mirror: &Mirror,
    lookup: &Lookup,
    command: Command,
    folder: &Path,
    git_rules: Option<GitRules>,
    options: ExecOptions<'_>,
) -> io::Result<ExitStatus> {
    let socket = socket_in(folder);
    let mut signals = signals()?;
    let listener = UnixListener::bind(&socket).inspect_err(|cause| {
        tracing::warn!("cannot listen at {}: {cause}; nothing is fetched ahead or linked, unless you set TMPDIR to a shorter path", socket.display());
    });
    let (outcome_sender, outcome) = watch::channel(None);
    let session = Session { mirror, lookup, options, outcome, copies: Copies::new(mirror) };
    let mut prepare = Box::pin(prepare_runs(&session, git_rules.as_ref(), listener.ok()));
    let environment = &mirror.config.inputs.environment;
    let mut run = Box::pin(run_watched(command, &socket, environment, &mut signals, options.print));
    let ended = tokio::select! {
        ended = &mut run => ended,
        () = &mut prepare => return run.await,
    };
    drop(run);
    outcome_sender.send_replace(Some(ended.as_ref().is_ok_and(ExitStatus::success)));
    tokio::select! {
        () = prepare => {}
        _ = signals.next() => {}
    }
    ended
}

async fn prepare_runs(
    session: &Session<'_>,
    git_rules: Option<&GitRules>,
    listener: Option<UnixListener>,
) {
    let accept = async |listener: UnixListener| Some((listener.accept().await.ok()?.0, listener));
    let streams = stream::iter(listener).flat_map(|listener| stream::unfold(listener, accept));
    let count = &std::cell::Cell::new(0);
    let prepare = async |stream| {
        let announced = tokio::select! {
            announced = ShimConnection::accept(stream) => announced,
            _ = session.wait_for_command() => None,
        };
        let Some((run, shim)) = announced else { return };
        if let Some(rules) = git_rules.filter(|_| run.tool == GIT) {
            if run.arguments.iter().any(|word| word == "push") {
                // A command reuses the refs that it has read, which this run is about to change.
                session.mirror.memory.clear();
            }
            let prepared = Box::pin(rules.prepare_run(&run)).await;
            prepared.unwrap_or_else(|error| tracing::warn!("git may go past the mirror: {error}"));
        } else if count.get() < MAX_PREPARED_RUNS && TOOLS.contains(&run.tool.as_str()) {
            count.set(count.get() + 1);
            Box::pin(init::prepare(session, run, shim)).await;
            count.set(count.get() - 1);
        }
    };
    streams.take_until(session.wait_for_command()).for_each_concurrent(None, prepare).await;
}

/// Runs the command. A tool that is named by its path bypasses the shims, so in that case this
/// process announces the run and reports its outcome, as a shim would.
async fn run_watched(
    mut command: Command,
    socket: &Path,
    environment: &Environment,
    signals: &mut (impl Stream<Item = Signal> + Unpin),
    print: fn(String),
) -> io::Result<ExitStatus> {
    if !command.get_program().as_encoded_bytes().contains(&b'/') {
        return supervise(command.into(), signals).await;
    }
    let (socket, environment) = (socket.to_owned(), environment.clone());
    let announce = blocking(move || {
        route_generic_host(&mut command, &socket, &environment)?;
        Ok((ExecConnection::announce(&socket, &command, &environment), command))
    });
    let (connection, command) = tokio::select! {
        announced = announce => announced.map_err(io::Error::other)?,
        Some(signal) = signals.next() => return Ok(ExitStatus::from_raw(signal.as_raw())),
    };
    let ended = supervise(command.into(), signals).await;
    let Some(connection) = connection else { return ended };
    let report = move || Ok(report_outcome(connection, ended, print));
    blocking(report).await.map_err(io::Error::other)?
}

/// Gives a tool's run the `host` block for `localterraform.com` that its project needs. Blocks.
fn route_generic_host(
    command: &mut Command,
    socket: &Path,
    environment: &Environment,
) -> Result<()> {
    if let Some(run) = ToolRun::of(command, environment)
        && TOOLS.contains(&run.tool.as_str())
        && let Some(host) = init::generic_host_of(&run)
    {
        let folder = socket.parent().unwrap_or(socket);
        command.envs(generic_host::overrides(&host, &run.environment, folder)?);
    }
    Ok(())
}

/// Sends a watched run's outcome to `exec`, and prints the reply. An error fails the run. Blocks.
fn report_outcome(
    connection: ExecConnection,
    ended: io::Result<ExitStatus>,
    print: fn(String),
) -> io::Result<ExitStatus> {
    let report = connection.report(ended.as_ref().is_ok_and(ExitStatus::success));
    report.note.inspect(|text| print(format!("plugmirror: {text}")));
    let Some(error) = report.error else { return ended };
    print(format!("error: {error}"));
    // A raw status has the exit code in its second byte.
    Ok(ExitStatus::from_raw(1 << 8))
}

/// Does the work of a shim that was started as `program`. The process becomes the real tool, unless
/// `exec` has to learn how the tool ends; then the tool runs as a child. Blocks.
pub fn run_shim(
    placed: &InstalledShim,
    environment: &Environment,
    program: &Path,
    arguments: impl Iterator<Item = OsString>,
    print: fn(String),
) -> io::Result<ExitStatus> {
    let mut warnings = Vec::new();
    let overrides = tool_overrides(environment, &placed.manifest.shim, &mut warnings);
    let overrides = overrides.map_err(io::Error::other)?;
    warnings.iter().for_each(|warning| print(format!("plugmirror: {warning}")));
    let mut command = placed.command(environment, program, arguments)?;
    command.envs(overrides);
    let is_local_git = placed.manifest.shim.tool == GIT
        && network_command(&Vec::from_iter(command.get_args())).is_none();
    if is_local_git {
        return Err(command.exec());
    }
    let socket = socket_in(placed.folder.parent().unwrap_or(&placed.folder));
    route_generic_host(&mut command, &socket, environment).map_err(io::Error::other)?;
    let Some(connection) = ExecConnection::announce(&socket, &command, environment) else {
        return Err(command.exec());
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let ended = runtime.block_on(async { supervise(command.into(), &mut signals()?).await });
    report_outcome(connection, ended, print)
}

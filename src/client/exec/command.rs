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
use super::init;
use super::runs::{Options, Preparing, Waiting, Watcher, socket_in};
use super::terraform::wrapper_config;
use super::unpacking::Copies;
use crate::base::blocking;
use crate::client::project::command::TOOLS;
use crate::client::shim::Placed;
use crate::config::Environment;
use crate::mirror::Mirror;
use crate::service::lookup::Lookup;

/// A run's preparation lasts as long as the command. Further runs than this go unprepared.
const MAX_RUNS: usize = 4096;

/// `folder` is the private one, where the shims look for this process.
pub async fn run_command(
    mirror: &Mirror,
    lookup: &Lookup,
    command: Command,
    folder: &Path,
    options: Options<'_>,
) -> io::Result<ExitStatus> {
    let (socket, mut signals) = (socket_in(folder), signals()?);
    let listener = UnixListener::bind(&socket).inspect_err(|cause| {
        tracing::warn!("cannot listen at {}: {cause}; nothing is fetched ahead or linked, unless you set TMPDIR to a shorter path", socket.display());
    });
    let (tell_outcome, outcome) = watch::channel(None);
    let preparing = Preparing { mirror, lookup, options, outcome, copies: Copies::new(mirror) };
    let mut prepare = Box::pin(prepare_runs(&preparing, listener.ok()));
    let environment = &mirror.config.inputs.environment;
    let mut run = Box::pin(run_watched(command, &socket, environment, &mut signals, options.note));
    let ended = tokio::select! {
        ended = &mut run => ended,
        () = &mut prepare => return run.await,
    };
    drop(run);
    tell_outcome.send_replace(Some(ended.as_ref().is_ok_and(ExitStatus::success)));
    tokio::select! {
        () = prepare => {}
        _ = signals.next() => {}
    }
    ended
}

async fn prepare_runs(preparing: &Preparing<'_>, listener: Option<UnixListener>) {
    let accept = async |listener: UnixListener| Some((listener.accept().await.ok()?.0, listener));
    let streams = stream::iter(listener).flat_map(|listener| stream::unfold(listener, accept));
    let count = &std::cell::Cell::new(0);
    let prepare = async |stream| {
        let greeted = tokio::select! {
            greeted = Waiting::greet(stream) => greeted,
            _ = preparing.has_succeeded() => None,
        };
        if let Some((run, waiting)) = greeted.filter(|_| count.get() < MAX_RUNS)
            && TOOLS.contains(&run.tool.as_str())
        {
            count.set(count.get() + 1);
            Box::pin(init::prepare(preparing, run, waiting)).await;
            count.set(count.get() - 1);
        }
    };
    streams.take_until(preparing.has_succeeded()).for_each_concurrent(None, prepare).await;
}

/// A tool that is named by its path has no shim, so this process does a shim's part.
async fn run_watched(
    command: Command,
    socket: &Path,
    environment: &Environment,
    signals: &mut (impl Stream<Item = Signal> + Unpin),
    note: fn(String),
) -> io::Result<ExitStatus> {
    if !command.get_program().as_encoded_bytes().contains(&b'/') {
        return supervise(command.into(), signals).await;
    }
    let (socket, environment) = (socket.to_owned(), environment.clone());
    let announce =
        blocking(move || Ok((Watcher::announce(&socket, &command, &environment), command)));
    let (watcher, command) = tokio::select! {
        announced = announce => announced.map_err(io::Error::other)?,
        Some(signal) = signals.next() => return Ok(ExitStatus::from_raw(signal.as_raw())),
    };
    let ended = supervise(command.into(), signals).await;
    let Some(watcher) = watcher else { return ended };
    blocking(move || Ok(report(watcher, ended, note))).await.map_err(io::Error::other)?
}

/// Tells `exec` how a watched run has ended, and the user what `exec` says to that. Blocks.
fn report(
    watcher: Watcher,
    ended: io::Result<ExitStatus>,
    note: fn(String),
) -> io::Result<ExitStatus> {
    let verdict = watcher.report(ended.as_ref().is_ok_and(ExitStatus::success));
    verdict.note.inspect(|text| note(format!("plugmirror: {text}")));
    let Some(error) = verdict.error else { return ended };
    note(format!("error: {error}"));
    // A raw status has the exit code in its second byte.
    Ok(ExitStatus::from_raw(1 << 8))
}

/// Does the work of a shim that was started as `program`. The process becomes the real tool, unless
/// `exec` has to learn how the tool ends; then the tool runs as a child. Blocks.
pub fn run_shim(
    placed: &Placed,
    environment: &Environment,
    program: &Path,
    arguments: impl Iterator<Item = OsString>,
    note: fn(String),
) -> io::Result<ExitStatus> {
    let shim = placed.shim();
    let overrides = wrapper_config::tool_overrides(environment, &shim.tool, &shim.note)
        .map_err(io::Error::other)?;
    overrides.warnings.iter().for_each(|warning| note(format!("plugmirror: {warning}")));
    let mut command = placed.command(environment, program, arguments, overrides.variables)?;
    let socket = socket_in(placed.private_folder());
    let Some(watcher) = Watcher::announce(&socket, &command, environment) else {
        return Err(command.exec());
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let ended = runtime.block_on(async { supervise(command.into(), &mut signals()?).await });
    report(watcher, ended, note)
}

//! Runs the command of an `exec`, and meanwhile prepares each run of a tool that it starts.

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, ExitStatus};

use futures_util::{Stream, StreamExt, stream};
use rustix::process::Signal;
use tokio::net::UnixListener;
use tokio::sync::watch;

use super::child::{signals, supervise};
use super::output;
use super::progress::Bars;
use crate::base::blocking;
use crate::config::Environment;
use crate::ecosystems;
use crate::ecosystems::common::runs::{Preparing, Waiting, Watcher, socket_in};
use crate::mirror::Mirror;
use crate::service::lookup::Lookup;

/// A run's preparation lasts as long as the command. Further runs than this go unprepared.
const MAX_RUNS: usize = 4096;

pub struct Switches {
    pub may_link: bool,
    pub mirrors_git: bool,
}

/// `folder` is the private one, where the stand-ins look for this process.
pub async fn run_command(
    (mirror, lookup): (&Mirror, &Lookup),
    command: Command,
    folder: &Path,
    Switches { may_link, mirrors_git }: Switches,
) -> io::Result<ExitStatus> {
    let (socket, mut signals) = (socket_in(folder), signals()?);
    let listener = UnixListener::bind(&socket).inspect_err(|cause| {
        tracing::warn!("cannot listen at {}: {cause}; nothing is fetched ahead or linked, unless you set TMPDIR to a shorter path", socket.display());
    });
    let (tell_outcome, outcome) = watch::channel(None);
    let (packages, progress) = (ecosystems::packages, &Bars::default());
    let preparing =
        Preparing { mirror, lookup, packages, progress, may_link, mirrors_git, outcome };
    let mut prepare = Box::pin(prepare_runs(&preparing, listener.ok()));
    let mut run =
        Box::pin(run_watched(command, &socket, &mirror.config.inputs.environment, &mut signals));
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
            && let Some(prepare) = ecosystems::prepare_run(&run.tool)
        {
            count.set(count.get() + 1);
            prepare(preparing, run, waiting).await;
            count.set(count.get() - 1);
        }
    };
    streams.take_until(preparing.has_succeeded()).for_each_concurrent(None, prepare).await;
}

/// A tool that is named by its path has no stand-in, so this process does a stand-in's part.
async fn run_watched(
    command: Command,
    socket: &Path,
    environment: &Environment,
    signals: &mut (impl Stream<Item = Signal> + Unpin),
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
    match watcher {
        Some(watcher) => {
            blocking(move || Ok(report(watcher, ended))).await.map_err(io::Error::other)?
        }
        None => ended,
    }
}

/// Tells `exec` how a watched run has ended, and the user what `exec` says to that. Blocks.
pub fn report(watcher: Watcher, ended: io::Result<ExitStatus>) -> io::Result<ExitStatus> {
    let verdict = watcher.report(ended.as_ref().is_ok_and(ExitStatus::success));
    verdict.note.inspect(|note| output::note(format!("plugmirror: {note}")));
    let Some(error) = verdict.error else { return ended };
    output::note(format!("error: {error}"));
    // A raw status has the exit code in its second byte.
    Ok(ExitStatus::from_raw(1 << 8))
}

//! Runs a child process transparently: signals are forwarded to it, and its exit code is passed on.

use std::io::IsTerminal;
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitCode, ExitStatus};

use futures_util::{Stream, StreamExt, stream};
use rustix::process::{Pid, Signal, getpgrp, kill_process};
use tokio::process::Command;
use tokio::signal::unix::SignalKind;

/// The child's exit code, or 128 plus the signal that killed it, as in a shell.
pub fn exit_code(status: ExitStatus) -> ExitCode {
    ExitCode::from(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8)
}

/// Catches the signals that would otherwise end only this process.
pub fn signals() -> std::io::Result<impl Stream<Item = Signal> + Unpin> {
    let mut all = stream::SelectAll::new();
    for kind in [Signal::INT, Signal::TERM, Signal::HUP, Signal::QUIT, Signal::USR1, Signal::USR2] {
        let mut caught = tokio::signal::unix::signal(SignalKind::from_raw(kind.as_raw()))?;
        all.push(stream::poll_fn(move |context| caught.poll_recv(context)).map(move |()| kind));
    }
    Ok(all)
}

/// Runs the command, and passes the signals on to it.
pub async fn supervise(
    mut command: Command,
    signals: &mut (impl Stream<Item = Signal> + Unpin),
) -> std::io::Result<ExitStatus> {
    let mut child = command.spawn()?;
    let pid = child.id().and_then(|id| Pid::from_raw(id.cast_signed()));
    loop {
        tokio::select! {
            status = child.wait() => return status,
            Some(signal) = signals.next() => {
                // The terminal sends Ctrl-C to the command too, so it is not passed on: a second
                // one would make Terraform abort.
                let came_from_terminal = matches!(signal, Signal::INT | Signal::QUIT) && is_in_foreground();
                pid.filter(|_| !came_from_terminal).map(|pid| kill_process(pid, signal));
            }
        }
    }
}

fn is_in_foreground() -> bool {
    let Ok(terminal) = std::fs::File::open("/dev/tty") else { return false };
    terminal.is_terminal() && rustix::termios::tcgetpgrp(&terminal) == Ok(getpgrp())
}

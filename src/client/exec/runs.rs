//! How a shim tells its `exec` of a run that is about to start, and waits until that is prepared.
//!
//! The shim knows the run, and `exec` has the mirror. They talk in lines of JSON over a socket in
//! the private folder. Preparing only adds speed, so if the talk fails, the tool simply runs.

use std::ffi::OsStr;
use std::io::{BufRead, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::watch;

use super::unpacking::Copies;
use crate::client::plan::Progress;
use crate::config::Environment;
use crate::mirror::Mirror;
use crate::service::lookup::Lookup;

const MAX_LINE_LEN: u64 = 16 << 20;

pub fn socket_in(private: &Path) -> PathBuf {
    private.join("runs")
}

/// One run of a tool.
#[derive(Clone, Serialize, Deserialize)]
pub struct Run {
    pub tool: String,
    /// The real tool's file.
    pub program: PathBuf,
    pub arguments: Vec<String>,
    pub working_folder: PathBuf,
    pub environment: Environment,
}

impl Run {
    /// The run that `command` will be, if it is started from a process with this `environment`.
    /// Gives `None` if a word of it is not UTF-8.
    pub fn of(command: &Command, environment: &Environment) -> Option<Run> {
        let (program, mut environment) = (Path::new(command.get_program()), environment.clone());
        for (name, value) in command.get_envs() {
            environment.set(name.to_str()?, value.and_then(OsStr::to_str));
        }
        let arguments = command.get_args().map(|word| word.to_str().map(str::to_owned));
        Some(Run {
            tool: program.file_name()?.to_str()?.to_owned(),
            program: std::path::absolute(program).ok()?,
            arguments: arguments.collect::<Option<_>>()?,
            working_folder: std::env::current_dir().ok()?,
            environment,
        })
    }
}

/// How an `exec` runs its command, and where it reports to the user.
#[derive(Clone, Copy)]
pub struct Options<'a> {
    /// Whether unpacked copies may be put in the projects.
    pub may_link: bool,
    /// Whether git's fetches go through the mirror.
    pub mirrors_git: bool,
    /// Shows the downloads that a run is waiting for.
    pub progress: &'a dyn Progress,
    /// Prints a line on standard error.
    pub note: fn(String),
}

/// What all the runs of one `exec` are prepared with.
pub struct Preparing<'a> {
    pub mirror: &'a Mirror,
    pub lookup: &'a Lookup,
    pub options: Options<'a>,
    pub copies: Copies<'a>,
    /// Once the command has ended, whether it has succeeded.
    pub outcome: watch::Receiver<Option<bool>>,
}

impl Preparing<'_> {
    /// Waits for the end of the command.
    pub async fn has_succeeded(&self) -> bool {
        let mut outcome = self.outcome.clone();
        outcome.wait_for(Option::is_some).await.is_ok_and(|ended| *ended == Some(true))
    }
}

/// What the user is told after a run that was watched.
#[derive(Default, Serialize, Deserialize)]
pub struct Verdict {
    pub note: Option<String>,
    /// Makes the run fail.
    pub error: Option<String>,
}

/// The `exec` side of the talk. Dropping it lets the tool start, and so ends the shim.
pub struct Waiting(BufReader<tokio::net::UnixStream>);

impl Waiting {
    /// Gives `None` for a process of another user, or one that does not speak as a shim does.
    pub async fn greet(stream: tokio::net::UnixStream) -> Option<(Run, Waiting)> {
        let is_own = stream.peer_cred().ok()?.uid() == rustix::process::geteuid().as_raw();
        let mut waiting = Waiting(BufReader::new(is_own.then_some(stream)?));
        Some((waiting.receive().await?, waiting))
    }

    async fn receive<T: DeserializeOwned>(&mut self) -> Option<T> {
        let mut line = String::new();
        (&mut self.0).take(MAX_LINE_LEN).read_line(&mut line).await.ok()?;
        serde_json::from_str(&line).ok()
    }

    async fn send(&mut self, message: &impl Serialize) {
        self.0.write_all(format!("{}\n", serde_json::json!(message)).as_bytes()).await.ok();
    }

    /// Resolves if the shim is killed while it waits.
    pub async fn gone(&mut self) {
        self.0.fill_buf().await.ok();
    }

    /// Lets the tool start, with the shim staying as its parent. Returns whether it succeeded.
    /// The shim ends only after [`Waiting::conclude`], so its caller sees no work half done.
    pub async fn watch(&mut self) -> bool {
        self.send(&()).await;
        self.receive().await == Some(true)
    }

    pub async fn conclude(mut self, verdict: Verdict) {
        self.send(&verdict).await;
    }
}

/// The shim's side of the talk, for a run whose end `exec` wants to hear of. It blocks.
pub struct Watcher(std::io::BufReader<UnixStream>);

impl Watcher {
    /// Returns once the run may start. Gives a watcher only if `exec` has asked for one.
    pub fn announce(
        socket: &Path,
        command: &Command,
        environment: &Environment,
    ) -> Option<Watcher> {
        let run = &Run::of(command, environment)?;
        let mut watcher = Watcher(std::io::BufReader::new(UnixStream::connect(socket).ok()?));
        watcher.ask::<()>(run).map(|()| watcher)
    }

    pub fn report(mut self, has_succeeded: bool) -> Verdict {
        self.ask(&has_succeeded).unwrap_or_default()
    }

    fn ask<T: DeserializeOwned>(&mut self, message: &impl Serialize) -> Option<T> {
        let (question, mut answer) = (serde_json::to_string(message).ok()? + "\n", String::new());
        self.0.get_mut().write_all(question.as_bytes()).ok()?;
        (&mut self.0).take(MAX_LINE_LEN).read_line(&mut answer).ok()?;
        serde_json::from_str(&answer).ok()
    }
}

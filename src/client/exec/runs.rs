//! The protocol between a shim and its `exec`: lines of JSON over a socket in the private folder.
//!
//! The shim sends a [`ToolRun`] and waits while `exec` prepares it. Usually `exec` then closes the
//! socket, and the shim becomes the tool. If `exec` needs the outcome, it sends `null` instead; the
//! shim then runs the tool as a child, sends whether it succeeded, and gets a [`RunReport`].
//! Preparation only adds speed, so if the exchange fails, the tool simply runs.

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
use crate::service::Lookup;

const MAX_LINE_LEN: u64 = 16 << 20;

pub fn socket_in(private: &Path) -> PathBuf {
    private.join("runs")
}

/// One run of a tool.
#[derive(Clone, Serialize, Deserialize)]
pub struct ToolRun {
    pub tool: String,
    /// The path of the real tool.
    pub program: PathBuf,
    pub arguments: Vec<String>,
    pub working_folder: PathBuf,
    pub environment: Environment,
}

impl ToolRun {
    /// Describes `command` as started from a process with this `environment`. Returns `None` if its
    /// name, an argument or a variable's name is not UTF-8.
    pub fn of(command: &Command, environment: &Environment) -> Option<ToolRun> {
        let program = Path::new(command.get_program());
        let mut environment = environment.clone();
        for (name, value) in command.get_envs() {
            environment.set(name.to_str()?, value.and_then(OsStr::to_str));
        }
        let arguments = command.get_args().map(|word| word.to_str().map(str::to_owned));
        Some(ToolRun {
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
pub struct ExecOptions<'a> {
    /// Whether providers may be linked into projects from the store's unpacked copies.
    pub may_link: bool,
    /// Whether git's fetches go through the mirror.
    pub mirrors_git: bool,
    /// Shows the downloads that a run is waiting for.
    pub progress: &'a dyn Progress,
    /// Prints a line on standard error.
    pub print: fn(String),
}

/// The state that the preparations of all runs under one `exec` share.
pub struct Session<'a> {
    pub mirror: &'a Mirror,
    pub lookup: &'a Lookup,
    pub options: ExecOptions<'a>,
    pub copies: Copies<'a>,
    /// Whether the command succeeded, or `None` while it is running.
    pub outcome: watch::Receiver<Option<bool>>,
}

impl Session<'_> {
    /// Waits until the command has ended, and returns whether it succeeded.
    pub async fn wait_for_command(&self) -> bool {
        let mut outcome = self.outcome.clone();
        outcome.wait_for(Option::is_some).await.is_ok_and(|ended| *ended == Some(true))
    }
}

/// What the shim prints after a watched run.
#[derive(Default, Serialize, Deserialize)]
pub struct RunReport {
    pub note: Option<String>,
    /// Makes the run fail.
    pub error: Option<String>,
}

/// `exec`'s connection to a waiting shim. Dropping it lets the shim become the tool.
pub struct ShimConnection(BufReader<tokio::net::UnixStream>);

impl ShimConnection {
    /// Reads the shim's first message. Returns `None` if it is invalid or from another user.
    pub async fn accept(stream: tokio::net::UnixStream) -> Option<(ToolRun, ShimConnection)> {
        let is_same_user = stream.peer_cred().ok()?.uid() == rustix::process::geteuid().as_raw();
        let mut shim = ShimConnection(BufReader::new(is_same_user.then_some(stream)?));
        Some((shim.receive().await?, shim))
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
    pub async fn closed(&mut self) {
        self.0.fill_buf().await.ok();
    }

    /// Lets the tool start as the shim's child, and returns whether the tool succeeded. The shim
    /// exits only after [`ShimConnection::conclude`], so its caller never sees half-finished work.
    pub async fn watch(&mut self) -> bool {
        self.send(&()).await;
        self.receive().await == Some(true)
    }

    pub async fn conclude(mut self, report: RunReport) {
        self.send(&report).await;
    }
}

/// A shim's connection to `exec`, for a run whose outcome `exec` wants to know. Its methods block.
pub struct ExecConnection(std::io::BufReader<UnixStream>);

impl ExecConnection {
    /// Announces a run and waits until it may start. Returns `Some` if `exec` wants the outcome.
    pub fn announce(
        socket: &Path,
        command: &Command,
        environment: &Environment,
    ) -> Option<ExecConnection> {
        let run = &ToolRun::of(command, environment)?;
        let mut connection = Self(std::io::BufReader::new(UnixStream::connect(socket).ok()?));
        connection.exchange::<()>(run).map(|()| connection)
    }

    pub fn report(mut self, has_succeeded: bool) -> RunReport {
        self.exchange(&has_succeeded).unwrap_or_default()
    }

    fn exchange<T: DeserializeOwned>(&mut self, message: &impl Serialize) -> Option<T> {
        let request = serde_json::to_string(message).ok()? + "\n";
        let mut response = String::new();
        self.0.get_mut().write_all(request.as_bytes()).ok()?;
        (&mut self.0).take(MAX_LINE_LEN).read_line(&mut response).ok()?;
        serde_json::from_str(&response).ok()
    }
}

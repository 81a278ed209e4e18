//! Runs git in a scrubbed environment, within the size limit, and never leaves it running.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::CloneJob;
use crate::base::blocking;
use crate::base::error::{Error, Result};

const LARGEST_OUTPUT: u64 = 64 << 20;
const SIZE_CHECK_EVERY: Duration = Duration::from_millis(250);

/// A bare repository in the scratch folder, with the settings that git runs under.
#[derive(Clone)]
pub struct Git {
    pub(super) scratch: PathBuf,
    pub(super) variables: Vec<(&'static str, OsString)>,
    /// Passed in the environment: arguments show in the process list, and these hold secrets.
    pub(super) settings: Vec<(&'static str, String)>,
    /// Text that must not reach a message.
    pub(super) secrets: Vec<String>,
    size_limit: u64,
}

/// Kills git's whole process group on drop, because git starts helper processes of its own.
struct Group(Option<Pid>);

impl Drop for Group {
    fn drop(&mut self) {
        if let Some(leader) = self.0 {
            kill_process_group(leader, Signal::KILL).ok();
        }
    }
}

impl Git {
    pub async fn init(job: &CloneJob<'_>, name: PathBuf) -> Result<Git> {
        let variables = [
            ("PATH", job.environment.get("PATH").unwrap_or("/usr/local/bin:/usr/bin:/bin").into()),
            ("HOME", job.scratch.into()),
            ("GIT_DIR", job.scratch.join(name).into()),
            ("GIT_CONFIG_NOSYSTEM", "1".into()),
            ("GIT_CONFIG_GLOBAL", "/dev/null".into()),
            ("GIT_TERMINAL_PROMPT", "0".into()),
            ("GIT_NO_REPLACE_OBJECTS", "1".into()),
            ("GIT_ALLOW_PROTOCOL", "none".into()),
            ("LC_ALL", "C".into()),
        ];
        let settings = [
            ("core.hooksPath", "/dev/null"),
            ("fetch.unpackLimit", "1"),
            ("core.bigFileThreshold", "8m"),
            ("core.fsync", "none"),
        ];
        let git = Git {
            scratch: job.scratch.to_owned(),
            variables: variables.into(),
            settings: settings.map(|(key, value)| (key, value.to_owned())).into(),
            secrets: Vec::new(),
            size_limit: job.size_limit,
        };
        git.run(&["init", "--quiet", "--bare", "--template="]).await.map(|_| git)
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new("git");
        command.args(arguments).current_dir(&self.scratch).process_group(0).env_clear();
        command
            .envs(self.variables.iter().cloned())
            .env("GIT_CONFIG_COUNT", self.settings.len().to_string());
        for (number, (key, value)) in self.settings.iter().enumerate() {
            command
                .env(format!("GIT_CONFIG_KEY_{number}"), key)
                .env(format!("GIT_CONFIG_VALUE_{number}"), value);
        }
        command.stdout(Stdio::piped());
        command
    }

    pub fn spawn_blocking(&self, arguments: &[&str]) -> std::io::Result<std::process::Child> {
        self.command(arguments).stdin(Stdio::piped()).stderr(Stdio::null()).spawn()
    }

    /// Returns standard output.
    pub async fn run(&self, arguments: &[&str]) -> Result<Vec<u8>> {
        self.check_size().await?;
        let mut command = tokio::process::Command::from(self.command(arguments));
        let mut child = command.stdin(Stdio::null()).stderr(Stdio::piped()).spawn().map_err(|cause| {
            Error::upstream(format!("cannot run git: {cause}; modules with a git source need git on the mirror's PATH"))
        })?;
        let mut group = Group(child.id().and_then(|id| Pid::from_raw(id.cast_signed())));
        let (stdout, stderr) = (
            read_limited(child.stdout.take(), LARGEST_OUTPUT),
            read_limited(child.stderr.take(), 16 << 10),
        );
        let watch = async {
            loop {
                tokio::time::sleep(SIZE_CHECK_EVERY).await;
                if let Err(error) = self.check_size().await {
                    return error;
                }
            }
        };
        let (stdout, stderr, status) = tokio::select! {
            finished = async { tokio::join!(stdout, stderr, child.wait()) } => finished,
            error = watch => return Err(error),
        };
        group.0 = None;
        if stdout.len() as u64 >= LARGEST_OUTPUT {
            return Err(Error::upstream("the repository lists too many files"));
        }
        if status.is_ok_and(|status| status.success()) {
            return self.check_size().await.map(|()| stdout);
        }
        let said =
            String::from_utf8_lossy(&stderr).split_whitespace().collect::<Vec<_>>().join(" ");
        let said = self.secrets.iter().fold(said, |said, secret| said.replace(secret, "…"));
        Err(Error::upstream(format!("git said: {said}")).transient())
    }

    async fn check_size(&self) -> Result<()> {
        let (scratch, limit) = (self.scratch.clone(), self.size_limit);
        blocking(move || match folder_size(&scratch) {
            size if size > limit => Err(Error::upstream(format!(
                "the clone is larger than {}; raise `limits.file` if that is right",
                bytesize::ByteSize(limit)
            ))),
            _ => Ok(()),
        })
        .await
    }
}

/// Closing the pipe at the limit ends a process that would write for ever.
async fn read_limited(pipe: Option<impl AsyncRead + Unpin>, limit: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    if let Some(pipe) = pipe {
        pipe.take(limit).read_to_end(&mut bytes).await.ok();
    }
    bytes
}

/// Counts the repositories, not the CA bundle beside them.
fn folder_size(scratch: &Path) -> u64 {
    let (mut folders, mut size) = (vec![scratch.to_owned()], 0);
    while let Some(folder) = folders.pop() {
        for entry in std::fs::read_dir(&folder).into_iter().flatten().flatten() {
            match entry.metadata() {
                Ok(metadata) if metadata.is_dir() => folders.push(entry.path()),
                Ok(metadata) if folder != scratch => size += metadata.len(),
                _ => {}
            }
        }
    }
    size
}

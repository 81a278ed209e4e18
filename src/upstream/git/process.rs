//! Runs git in a scrubbed environment, within the size limit, and never leaves it running.

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::process::ChildStdin;

use crate::base::program::find_program;
use crate::base::revision::is_object_id;
use crate::base::{Clock, Error, Result, blocking};
use crate::config::Environment;

pub const MAX_OUTPUT_SIZE: u64 = 64 << 20;
/// What HEAD names in a repository that has no default branch.
const NO_BRANCH: &str = "refs/heads/plugmirror/no-default-branch";
const SIZE_CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// Starts the message for a host's error packet, after which git offers no login.
pub const REFUSED_IN_BAND: &str = "the git host has refused";
/// What git and ssh say, in lower case, when a host wants a login or another one.
const LOGIN_REFUSALS: [&str; 7] = [
    "authentication",
    "could not read username",
    "could not read password",
    "permission denied",
    "returned error: 401",
    "returned error: 403",
    "http 401",
];

/// A bare repository in the scratch folder, with the settings that git runs under.
#[derive(Clone)]
pub struct Git {
    pub(super) scratch: PathBuf,
    folder: PathBuf,
    pub(super) variables: Vec<(String, OsString)>,
    /// Passed in the environment: arguments show in the process list, and these hold secrets.
    pub(super) settings: Vec<(String, String)>,
    /// Text that must not reach a message.
    pub(super) secrets: Vec<String>,
    size_limit: u64,
    clock: Clock,
    /// git runs with the user's own environment and configuration.
    pub(super) runs_as_user: bool,
}

/// Kills git's whole process group on drop, because git starts helper processes of its own.
struct ProcessGroup(Option<Pid>);

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        if let Some(leader) = self.0 {
            kill_process_group(leader, Signal::KILL).ok();
        }
    }
}

/// Creates an empty bare repository whose alternates are the `borrowed` folders. Blocks.
fn init_bare(folder: &Path, has_sha256: bool, borrowed: &[PathBuf]) -> std::io::Result<()> {
    for part in ["refs", "objects/info", "objects/pack"] {
        std::fs::create_dir_all(folder.join(part))?;
    }
    let format = if has_sha256 {
        "repositoryformatversion = 1\n[extensions]\nobjectformat = sha256"
    } else {
        "repositoryformatversion = 0"
    };
    let lines = borrowed.iter().flat_map(|path| [path.as_os_str().as_encoded_bytes(), b"\n"]);
    std::fs::write(folder.join("objects/info/alternates"), lines.collect::<Vec<_>>().concat())?;
    let config = format!("[core]\nbare = true\n{format}\n");
    std::fs::write(folder.join("config"), config)?;
    std::fs::write(folder.join("HEAD"), format!("ref: {NO_BRANCH}\n"))
}

pub(super) fn cannot_run(cause: &std::io::Error) -> Error {
    Error::upstream(format!(
        "cannot run git: {cause}; git sources, and modules that come from one, need git on the mirror's PATH"
    ))
}

impl Git {
    /// A `Git` for the folder `repository` in `scratch`, which [`Git::create`] then creates.
    pub fn new(scratch: &Path, environment: &Environment, clock: &Clock, size_limit: u64) -> Git {
        let folder = scratch.join("repository");
        let variables: [(&str, OsString); 9] = [
            ("PATH", environment.get("PATH").unwrap_or("/usr/local/bin:/usr/bin:/bin").into()),
            ("HOME", scratch.into()),
            ("GIT_DIR", folder.clone().into()),
            ("GIT_CONFIG_NOSYSTEM", "1".into()),
            ("GIT_CONFIG_GLOBAL", "/dev/null".into()),
            ("GIT_TERMINAL_PROMPT", "0".into()),
            ("GIT_NO_REPLACE_OBJECTS", "1".into()),
            ("GIT_ALLOW_PROTOCOL", "none".into()),
            ("LC_ALL", "C".into()),
        ];
        let settings = [
            ("core.hooksPath", "/dev/null"),
            // Some volumes give every file one owner, and git would distrust the repository that
            // the mirror has just made there.
            ("safe.directory", "*"),
            ("fetch.unpackLimit", "1"),
            ("core.fsync", "none"),
            // git shares the mirror's memory limit. By default each process may take hundreds of
            // megabytes, some of them once for each of the machine's cores.
            ("core.bigFileThreshold", "4m"),
            ("core.deltaBaseCacheLimit", "16m"),
            ("core.packedGitLimit", "32m"),
            ("core.packedGitWindowSize", "4m"),
            ("pack.deltaCacheSize", "4m"),
            ("pack.threads", "1"),
            ("pack.windowMemory", "16m"),
        ];
        Git {
            scratch: scratch.to_owned(),
            folder,
            variables: variables.map(|(name, value)| (name.to_owned(), value)).into(),
            settings: settings.map(|(key, value)| (key.to_owned(), value.to_owned())).into(),
            secrets: Vec::new(),
            size_limit,
            clock: clock.clone(),
            runs_as_user: false,
        }
    }

    /// Makes the repository. `borrowed` are folders of objects that it reads as its own.
    pub async fn create(self, has_sha256: bool, borrowed: Vec<PathBuf>) -> Result<Git> {
        self.write_files(move |folder| init_bare(folder, has_sha256, &borrowed)).await?;
        Ok(self)
    }

    /// Replaces the repository's refs. `head` is a ref's name or an object id. The names and ids
    /// must have been checked.
    pub async fn set_refs(&self, head: Option<&str>, packed_refs: String) -> Result<()> {
        let head = match head.unwrap_or(NO_BRANCH) {
            id if is_object_id(id) => format!("{id}\n"),
            name => format!("ref: {name}\n"),
        };
        let write = move |folder: &Path| {
            std::fs::write(folder.join("packed-refs"), packed_refs)?;
            std::fs::write(folder.join("HEAD"), head)
        };
        self.write_files(write).await
    }

    async fn write_files(
        &self,
        write: impl FnOnce(&Path) -> std::io::Result<()> + Send + 'static,
    ) -> Result<()> {
        let (folder, scratch) = (self.folder.clone(), self.scratch.display());
        let remedy = "check that `data_dir` is writable and has room";
        let written = blocking(move || Ok(write(&folder))).await?;
        written
            .map_err(|cause| Error::store(format!("cannot write in {scratch}: {cause}; {remedy}")))
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn set(&mut self, key: &str, value: &str) {
        self.settings.push((key.to_owned(), value.to_owned()));
    }

    pub fn set_variable(&mut self, name: &str, value: impl Into<OsString>) {
        self.variables.push((name.to_owned(), value.into()));
    }

    /// Keeps a credential header out of messages, in each form in which a server might quote it.
    pub(super) fn redact_header(&mut self, value: &str) {
        let token = value.rsplit(' ').next().unwrap_or(value);
        let decoded = BASE64_STANDARD.decode(token).ok().filter(|_| value.starts_with("Basic "));
        let pair = String::from_utf8_lossy(&decoded.unwrap_or_default()).into_owned();
        let forms = [value, token].into_iter().chain(pair.splitn(2, ':'));
        self.secrets.extend(forms.filter(|form| !form.is_empty()).map(str::to_owned));
    }

    fn command(&self, arguments: &[&str]) -> Command {
        // For a bare name and a changed `PATH`, the standard library forks the whole mirror, which
        // is much slower than the spawn that it uses for a full path.
        let path = self.variables.iter().rfind(|(name, _)| name == "PATH");
        let folders = path.into_iter().flat_map(|(_, path)| std::env::split_paths(path));
        let git = find_program(folders.filter(|folder| folder.is_absolute()), "git");
        let mut command = Command::new(git.unwrap_or_else(|| "git".into()));
        command.args(arguments).current_dir(&self.scratch).env_clear();
        // The user's ssh may ask for a passphrase, which only the terminal's own group can do.
        if !self.runs_as_user {
            command.process_group(0);
        }
        command.envs(self.variables.iter().cloned());
        command.env("GIT_CONFIG_COUNT", self.settings.len().to_string());
        for (number, (key, value)) in self.settings.iter().enumerate() {
            command.env(format!("GIT_CONFIG_KEY_{number}"), key);
            command.env(format!("GIT_CONFIG_VALUE_{number}"), value);
        }
        command
    }

    pub fn spawn_blocking(&self, arguments: &[&str]) -> std::io::Result<std::process::Child> {
        let mut command = self.command(arguments);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()
    }

    /// Returns standard output.
    pub async fn run(&self, arguments: &[&str]) -> Result<Vec<u8>> {
        self.run_on(arguments, b"").await
    }

    /// Like [`Git::run`], with `input` on standard input.
    pub async fn run_on(&self, arguments: &[&str], input: &[u8]) -> Result<Vec<u8>> {
        self.supervise(arguments, input, Stdio::piped()).await
    }

    /// Like [`Git::run_on`], but the output goes straight to a file, of any size.
    pub async fn run_into(&self, arguments: &[&str], input: &[u8], output: File) -> Result<()> {
        self.supervise(arguments, input, output.into()).await.map(drop)
    }

    async fn supervise(&self, arguments: &[&str], input: &[u8], output: Stdio) -> Result<Vec<u8>> {
        let mut command = tokio::process::Command::from(self.command(arguments));
        command.stdin(Stdio::piped()).stdout(output).stderr(Stdio::piped()).kill_on_drop(true);
        let mut child = command.spawn().map_err(|cause| cannot_run(&cause))?;
        let leader = child.id().and_then(|id| Pid::from_raw(id.cast_signed()));
        let mut group = ProcessGroup(leader.filter(|_| !self.runs_as_user));
        let stdin = write_all(child.stdin.take(), input);
        let stdout = read_limited(child.stdout.take(), MAX_OUTPUT_SIZE);
        let stderr = read_limited(child.stderr.take(), 16 << 10);
        let watch = async {
            loop {
                self.clock.pause(SIZE_CHECK_INTERVAL).await;
                if let Err(error) = self.check_size().await {
                    return error;
                }
            }
        };
        let ((), stdout, stderr, status) = tokio::select! {
            finished = async { tokio::join!(stdin, stdout, stderr, child.wait()) } => finished,
            error = watch => return Err(error),
        };
        group.0 = None;
        if stdout.len() as u64 >= MAX_OUTPUT_SIZE {
            return Err(Error::upstream("the repository lists too many files"));
        }
        if status.is_ok_and(|status| status.success()) {
            return self.check_size().await.map(|()| stdout);
        }
        let said =
            String::from_utf8_lossy(&stderr).split_whitespace().collect::<Vec<_>>().join(" ");
        Err(self.failure(&said))
    }

    /// git has one exit status for every failure, so only what it has `said` shows which this is.
    fn failure(&self, said: &str) -> Error {
        let redact = |said: String, secret: &String| said.replace(secret, "…");
        let shown = self.secrets.iter().fold(said.to_owned(), redact);
        let said = said.to_lowercase();
        let has = |phrases: &[&str]| phrases.iter().any(|phrase| said.contains(phrase));
        // Hosts word such a refusal freely. git's own server and a mirror refuse for other reasons.
        let is_in_band = has(&["remote error: "]) && !has(&["upload-pack: ", "plugmirror: "]);
        let start = if is_in_band { REFUSED_IN_BAND } else { "git said" };
        let mut error = Error::upstream(format!("{start}: {shown}"));
        if has(&["no user exists for uid"]) {
            return error.followed_by("ssh needs a user with a name, so install nss_wrapper");
        }
        let has_remote = self.settings.iter().any(|(key, _)| key == "remote.origin.url");
        error.needs_credential = has_remote && (is_in_band || has(&LOGIN_REFUSALS));
        error.transient = !error.needs_credential;
        error
    }

    /// How much git has written so far.
    pub async fn size(&self) -> Result<u64> {
        let scratch = self.scratch.clone();
        blocking(move || Ok(folder_size(&scratch))).await
    }

    async fn check_size(&self) -> Result<()> {
        let fits = self.size_limit == u64::MAX || self.size().await? <= self.size_limit;
        if fits { Ok(()) } else { Err(too_large(self.size_limit)) }
    }
}

pub fn too_large(limit: u64) -> Error {
    Error::upstream(format!(
        "the clone is larger than {}; raise `limits.file` if that is right",
        bytesize::ByteSize(limit)
    ))
}

/// If git stops reading, its exit status says why.
async fn write_all(pipe: Option<ChildStdin>, input: &[u8]) {
    if let Some(mut pipe) = pipe {
        pipe.write_all(input).await.ok();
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

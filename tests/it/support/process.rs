//! The real binary, with a home folder of its own and nothing of the test's environment but PATH.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::sync::LazyLock;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use super::{Client, write};

#[expect(clippy::disallowed_methods, reason = "tests are told where their tools and data are")]
pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok()
}

#[derive(Clone)]
pub struct Cli {
    folder: Arc<tempfile::TempDir>,
    variables: Vec<(String, String)>,
}

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    #[track_caller]
    pub fn expect(self, code: i32) -> Ran {
        assert_eq!(self.code, code, "\n{}\n{}", self.out, self.err);
        self
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.out).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    pub fn all(&self) -> String {
        format!("{}{}", self.out, self.err)
    }
}

/// git's full path. For a bare name and a changed `PATH`, the standard library forks this whole
/// process, which is slow once it has grown.
pub static GIT: LazyLock<PathBuf> = LazyLock::new(|| {
    let path = variable("PATH").unwrap();
    std::env::split_paths(&path).map(|folder| folder.join("git")).find(|git| git.is_file()).unwrap()
});

pub async fn finish(command: &mut Command) -> Ran {
    let output = super::time::within(Duration::from_secs(300), command.output())
        .await
        .expect("the command hung");
    let output = output.unwrap_or_else(|cause| panic!("cannot run {command:?}: {cause}"));
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Ran {
        code: output.status.code().unwrap_or(-1),
        out: text(&output.stdout),
        err: text(&output.stderr),
    }
}

impl Cli {
    pub fn new(config: &str) -> Cli {
        let cli = Cli { folder: Arc::new(tempfile::tempdir().unwrap()), variables: Vec::new() };
        cli.configure(config);
        cli
    }

    /// Adds loopback listeners and a data folder. Refuses a configuration that would default to
    /// the public upstreams.
    pub fn configure(&self, config: &str) {
        let has = |key: &str| config.lines().any(|line| line.starts_with(key));
        assert!(
            has("contexts:") || has("registries:") || has("parent:"),
            "a test must name its upstreams"
        );
        let listen = if has("listen:") {
            ""
        } else {
            "listen: {http: '127.0.0.1:0', admin: '127.0.0.1:0'}\n"
        };
        let staged = write(self.path("config.new"), format!("{config}\n{listen}data_dir: data\n"));
        std::fs::rename(staged, self.config_file()).unwrap();
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(relative)
    }

    pub fn write(&self, relative: &str, content: impl AsRef<[u8]>) -> PathBuf {
        write(self.path(relative), content)
    }

    pub fn read(&self, relative: &str) -> Vec<u8> {
        std::fs::read(self.path(relative)).unwrap()
    }

    pub fn config_file(&self) -> PathBuf {
        self.path("config.yaml")
    }

    pub fn store(&self) -> PathBuf {
        self.path("data/store")
    }

    pub fn with(&self, name: &str, value: impl AsRef<Path>) -> Cli {
        let mut cli = self.clone();
        cli.variables.push((name.to_owned(), value.as_ref().display().to_string()));
        cli
    }

    /// Any program, in this folder and environment.
    pub fn program(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command
            .env_clear()
            .env("PATH", variable("PATH").unwrap())
            .env("HOME", self.folder.path())
            .env("CHECKPOINT_DISABLE", "1");
        command.env("PLUGMIRROR_CONFIG", self.config_file()).envs(self.variables.iter().cloned());
        command.current_dir(self.folder.path()).stdin(Stdio::null()).kill_on_drop(true);
        command
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = self.program(binary());
        command.args(arguments);
        command
    }

    pub async fn run(&self, arguments: &[&str]) -> Ran {
        finish(&mut self.command(arguments)).await
    }

    pub async fn ok(&self, arguments: &[&str]) -> Ran {
        self.run(arguments).await.expect(0)
    }

    pub async fn serve(&self) -> Serving {
        self.launch(self.command(&["serve"])).await
    }

    /// Runs a command that ends in `plugmirror serve`, and waits for its announcement.
    pub async fn launch(&self, command: Command) -> Serving {
        self.launch_logging_to(command, None).await
    }

    /// Like [`Cli::launch`], but standard error goes to `log` if that is given.
    pub async fn launch_logging_to(&self, mut command: Command, log: Option<Stdio>) -> Serving {
        let log_file = self.path("serve.log");
        let file = std::fs::File::create(&log_file).unwrap();
        let mut child =
            command.stdout(Stdio::piped()).stderr(log.unwrap_or(file.into())).spawn().unwrap();
        let (mut lines, mut banner) =
            (BufReader::new(child.stdout.take().unwrap()).lines(), String::new());
        while !banner.contains("Every client") {
            let line = lines.next_line().await.unwrap();
            banner += &(line.unwrap_or_else(|| {
                panic!("the server ended: {}", std::fs::read_to_string(&log_file).unwrap())
            }) + "\n");
        }
        let field = |name: &str| {
            banner
                .lines()
                .find_map(|line| line.trim().strip_prefix(name))
                .unwrap_or_default()
                .trim()
                .to_owned()
        };
        Serving {
            client: Client::new(&field("http ")),
            admin: Client::new(&field("admin ")),
            https: field("https "),
            banner,
            log_file,
            child,
        }
    }
}

pub fn binary() -> &'static str {
    option_env!("CARGO_BIN_EXE_plugmirror").unwrap_or("plugmirror")
}

pub struct Serving {
    pub client: Client,
    pub admin: Client,
    pub https: String,
    pub banner: String,
    pub child: Child,
    log_file: PathBuf,
}

pub fn signal(child: &Child, signal: Signal) {
    kill_process(Pid::from_raw(child.id().unwrap().cast_signed()).unwrap(), signal).unwrap();
}

impl Serving {
    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log_file).unwrap()
    }

    /// Stops it gracefully, and returns its log.
    pub async fn stop(mut self) -> String {
        signal(&self.child, Signal::TERM);
        assert!(self.child.wait().await.unwrap().success(), "{}", self.log());
        self.log()
    }
}

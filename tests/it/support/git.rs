//! Git repositories, served over smart HTTP by git's own backend.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::origin::{Asked, Origin, Script};
use super::{process, write};

pub struct GitServer {
    pub origin: Origin,
    root: tempfile::TempDir,
}

fn git(folder: &Path) -> Command {
    let mut command = Command::new("git");
    command
        .current_dir(folder)
        .env_clear()
        .env("PATH", process::variable("PATH").unwrap())
        .env("GIT_CONFIG_NOSYSTEM", "1");
    command.args(["-c", "user.name=test", "-c", "user.email=test@example.test"]);
    command
}

impl GitServer {
    pub async fn start() -> GitServer {
        GitServer::on(Origin::start().await)
    }

    pub fn on(origin: Origin) -> GitServer {
        let root = tempfile::tempdir().unwrap();
        let folder = root.path().to_owned();
        origin.handle(move |asked| asked.path.contains(".git/").then(|| backend(&folder, asked)));
        GitServer { origin, root }
    }

    pub fn folder(&self, name: &str) -> PathBuf {
        self.root.path().join(format!("{name}.git"))
    }

    pub fn url(&self, name: &str) -> String {
        format!("{}/{name}.git", self.origin.url)
    }

    #[track_caller]
    pub fn run(&self, name: &str, arguments: &[&str]) -> String {
        let output = git(&self.folder(name)).args(arguments).output().unwrap();
        assert!(
            output.status.success(),
            "git {arguments:?}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }

    /// Commits these files, moves `tag` there, and returns the commit.
    pub fn commit(&self, name: &str, tag: &str, files: &[(&str, &str)]) -> String {
        std::fs::create_dir_all(self.folder(name)).unwrap();
        self.run(name, &["init", "--quiet", "--initial-branch=main"]);
        for (path, content) in files {
            write(self.folder(name).join(path), content);
        }
        self.run(name, &["add", "--no-all", "."]);
        self.run(name, &["commit", "--quiet", "--allow-empty", "--message", tag]);
        self.run(name, &["tag", "--force", "--annotate", "--message", tag, tag]);
        self.run(name, &["rev-parse", "HEAD"])
    }

    pub fn add_submodule(&self, name: &str, path: &str, url: &str, commit: &str) {
        self.run(
            name,
            &["update-index", "--add", "--cacheinfo", &format!("160000,{commit},{path}")],
        );
        self.run(name, &["config", "--file=.gitmodules", &format!("submodule.{path}.path"), path]);
        self.run(name, &["config", "--file=.gitmodules", &format!("submodule.{path}.url"), url]);
    }
}

fn backend(root: &Path, asked: &Asked) -> Script {
    let header = |name| asked.header(name).unwrap_or_default();
    let mut command = git(root);
    command
        .arg("http-backend")
        .env("GIT_PROJECT_ROOT", root)
        .env("GIT_HTTP_EXPORT_ALL", "1")
        .env("GIT_PROTOCOL", header("git-protocol"));
    command
        .env("REQUEST_METHOD", &asked.method)
        .env("PATH_INFO", &asked.path)
        .env("QUERY_STRING", &asked.query);
    command
        .env("CONTENT_TYPE", header("content-type"))
        .env("HTTP_CONTENT_ENCODING", header("content-encoding"));
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(&asked.body).ok();
    let output = child.wait_with_output().unwrap().stdout;
    let end = output.windows(4).position(|window| window == b"\r\n\r\n").unwrap();
    let mut script = Script::bytes(output[end + 4..].to_vec());
    for (name, value) in
        String::from_utf8_lossy(&output[..end]).lines().filter_map(|line| line.split_once(": "))
    {
        match name {
            "Status" => script.status = value[..3].parse().unwrap(),
            "Content-Type" => script = script.header("content-type", value),
            _ => {}
        }
    }
    script
}

//! Git repositories, served over smart HTTP by git's own backend.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

use super::origin::{Asked, Origin, Script};
use super::{process, write};

#[derive(Clone)]
pub struct GitServer {
    pub origin: Origin,
    root: Arc<tempfile::TempDir>,
    packs: Arc<AtomicUsize>,
}

pub const UPLOAD: &str = "git-upload-pack";

/// Whether a request is for a pack, rather than for refs.
pub fn wants_objects(asked: &Asked) -> bool {
    let mut body = asked.body.to_vec();
    if asked.header("content-encoding") == Some("gzip") {
        body.clear();
        flate2::read::GzDecoder::new(&asked.body[..]).read_to_end(&mut body).unwrap();
    }
    body.windows(5).any(|window| window == b"want ")
}

fn git(folder: &Path) -> Command {
    let mut command = Command::new(&*process::GIT);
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
        let server = GitServer::beside(origin);
        let backend = server.backend();
        server.origin.handle(move |asked| {
            let is_smart = asked.path.ends_with("/info/refs") || asked.path.ends_with(UPLOAD);
            (is_smart || asked.path.contains(".git/")).then(|| backend(asked))
        });
        server
    }

    /// Repositories that `origin` does not answer for yet. See [`GitServer::backend`].
    pub fn beside(origin: Origin) -> GitServer {
        GitServer { origin, root: Arc::new(tempfile::tempdir().unwrap()), packs: Arc::default() }
    }

    /// Answers a request as git's own backend does.
    pub fn backend(&self) -> impl Fn(&Asked) -> Script + Clone + use<> {
        let (root, packs) = (Arc::clone(&self.root), Arc::clone(&self.packs));
        move |asked| {
            let script = backend(root.path(), asked);
            let has_pack =
                wants_objects(asked) && script.body.windows(4).any(|four| four == b"PACK");
            packs.fetch_add(has_pack.into(), Ordering::SeqCst);
            script
        }
    }

    /// How many packs have been sent.
    pub fn fetches(&self) -> usize {
        self.packs.load(Ordering::SeqCst)
    }

    /// Points `name`, a full ref, at a new commit that has only this payload and no history. A tag
    /// is annotated, with this date. What the ref led to before is gone for good.
    pub fn publish(&self, repository: &str, name: &str, payload: &[u8], date: SystemTime) {
        if !self.folder(repository).exists() {
            std::fs::create_dir_all(self.folder(repository)).unwrap();
            self.run(
                repository,
                &["init", "--quiet", "--bare", "--template=", "--initial-branch=main"],
            );
            self.publish(repository, "refs/heads/main", b"main", date);
        }
        let seconds = date.duration_since(UNIX_EPOCH).unwrap().as_secs();
        let (who, tag) = ("test <test@example.test>", name.strip_prefix("refs/tags/"));
        // The commit's own date is fixed, so that the same payload is the same commit anywhere.
        let commit = format!(
            "commit {name}\nmark :1\ncommitter {who} 1 +0000\ndata 0\nM 644 inline payload\ndata {}\n",
            payload.len()
        );
        let tag =
            tag.map(|tag| format!("\ntag {tag}\nfrom :1\ntagger {who} {seconds} +0000\ndata 0\n"));
        self.import(
            repository,
            &[commit.as_bytes(), payload, tag.unwrap_or_default().as_bytes()].concat(),
        );
        self.run(repository, &["prune"]);
    }

    /// Gives `stream` to `git fast-import`.
    pub fn import(&self, repository: &str, stream: &[u8]) {
        let mut import = git(&self.folder(repository));
        let mut import = import
            .args(["fast-import", "--quiet", "--force"])
            .stdin(Stdio::piped())
            .spawn()
            .unwrap();
        import.stdin.take().unwrap().write_all(stream).unwrap();
        assert!(import.wait().unwrap().success());
    }

    /// Deletes a ref, and all that only it led to.
    pub fn delete(&self, repository: &str, name: &str) {
        self.run(repository, &["update-ref", "-d", name]);
        self.forget(repository);
    }

    /// Removes the objects that no ref leads to.
    pub fn forget(&self, repository: &str) {
        self.run(repository, &["reflog", "expire", "--expire=now", "--all"]);
        self.run(repository, &["prune"]);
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
        .env("PATH_INFO", &*percent_encoding::percent_decode_str(&asked.path).decode_utf8_lossy())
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
            "Content-Type" | "Expires" => script = script.header(&name.to_lowercase(), value),
            _ => {}
        }
    }
    script
}

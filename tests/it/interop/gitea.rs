//! A real git host, Gitea, with the real git-lfs as its client.

use serde_json::json;
use tokio::process::Child;

use super::company::call;
use super::{free_port, listening, tool};
use crate::support::process::binary;
use crate::support::*;

const LOGIN: &str = "acme:pass-word-1";

struct Gitea {
    /// The folder of the server, and of the user who pushes to it.
    cli: Cli,
    url: String,
    ssh_url: String,
    server: Child,
}

impl Gitea {
    /// Its user `acme` has the repository `net`, whose v1.0.0 has `payload` in LFS.
    async fn start(is_private: bool) -> Gitea {
        let (cli, port, ssh_port) = (user(&[]).await, free_port(), free_port());
        let (url, folder) = (format!("http://127.0.0.1:{port}"), cli.path("gitea"));
        let settings = format!(
            "I_AM_BEING_UNSAFE_RUNNING_AS_ROOT = true\nWORK_PATH = {}
            [server]\nHTTP_ADDR = 127.0.0.1\nHTTP_PORT = {port}\nROOT_URL = {url}/
            OFFLINE_MODE = true\nLFS_START_SERVER = true\nSTART_SSH_SERVER = true
            BUILTIN_SSH_SERVER_USER = git\nSSH_LISTEN_HOST = 127.0.0.1\nSSH_PORT = {ssh_port}
            SSH_SERVER_HOST_KEYS = {}
            [database]\nDB_TYPE = sqlite3\n[security]\nINSTALL_LOCK = true
            [cron.update_checker]\nENABLED = false\n",
            folder.display(),
            cli.path("host").display()
        );
        cli.write("gitea/custom/conf/app.ini", settings);
        let cli = cli.with("GITEA_WORK_DIR", folder).with("USER", "root");
        let (name, password) = LOGIN.split_once(':').unwrap();
        let set_up = format!(
            "for key in host client; do ssh-keygen -q -t ed25519 -N '' -f $key; done
            echo \"[127.0.0.1]:{ssh_port} $(cat host.pub)\" >known_hosts
            gitea migrate
            gitea admin user create --username {name} --password {password} --email a@corp.test \
                --must-change-password=false"
        );
        shell(&cli, &set_up).await;
        let log = std::fs::File::create(cli.path("gitea.log")).unwrap();
        let server = cli.program("gitea").arg("web").stdout(log).spawn().unwrap();
        listening(port).await;
        listening(ssh_port).await;
        let gitea = Gitea { cli, url, ssh_url: format!("ssh://git@127.0.0.1:{ssh_port}"), server };
        let key = String::from_utf8(gitea.cli.read("client.pub")).unwrap();
        gitea.post("user/keys", json!({"title": "client", "key": key.trim()})).await;
        gitea.post("user/repos", json!({"name": "net", "private": is_private})).await;
        let remote = gitea.url.replace("//", &format!("//{LOGIN}@"));
        let init =
            format!("git init -q -b main net; git -C net remote add origin {remote}/acme/net");
        shell(&gitea.cli, &init).await;
        gitea.push("git lfs track payload; echo >main.tf; echo one >payload", "main v1.0.0").await;
        gitea
    }

    async fn post(&self, route: &str, body: serde_json::Value) {
        let (url, body) = (format!("{}/api/v1/{route}", self.url), body.to_string());
        // Gitea takes note of a push in the background, and until then answers 404 for its branch.
        let retry = ["--retry", "60", "--retry-delay", "1", "--retry-all-errors"];
        let request = ["-fsS", "--user", LOGIN, "--json", &body, &url];
        tool(&self.cli, "curl", &[&retry[..], &request].concat()).await.expect(0);
    }

    /// Commits what `change` does, and pushes it as each of `names`: a tag if it starts with `v`.
    async fn push(&self, change: &str, names: &str) {
        let full = |name: &str| match name.starts_with('v') {
            true => format!("HEAD:refs/tags/{name} "),
            false => format!("HEAD:refs/heads/{name} "),
        };
        let targets: String = names.split(' ').map(full).collect();
        let script = format!(
            "cd net; {change}; git add .; git commit -qm change; git push -q origin {targets}"
        );
        shell(&self.cli, &script).await;
    }

    fn mirror(&self, upstream: &str) -> Cli {
        Cli::new(&format!("contexts: {{default: {{git: [{upstream}]}}}}"))
    }
}

async fn shell(cli: &Cli, script: &str) -> String {
    tool(cli, "sh", &["-ec", script]).await.expect(0).out
}

/// A new user who has set up git-lfs, with these files.
async fn user(files: &[(&str, String)]) -> Cli {
    let cli = Cli::new("contexts: {}").with("GIT_TERMINAL_PROMPT", "0");
    cli.write(".gitconfig", "[user]\nname = test\nemail = a@corp.test\n");
    files.iter().for_each(|(path, text)| drop(cli.write(path, text)));
    shell(&cli, "git lfs install --skip-repo").await;
    cli
}

/// Runs `script` as a new user with `files`, under an `exec` of `mirror` with `flags`.
async fn exec(mirror: &Cli, flags: &str, files: &[(&str, String)], script: &str) -> String {
    let cli = user(files).await;
    cli.write("job.sh", script);
    let config = mirror.config_file();
    shell(&cli, &format!("{} exec {flags} --config {} -- sh -e job.sh", binary(), config.display()))
        .await
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn lfs_files_and_a_pull_request_install_as_they_do_directly_and_beyond_an_air_gap() {
    let mut gitea = Gitea::start(false).await;
    gitea.push("echo proposed >payload", "topic").await;
    let request = json!({"title": "change", "head": "topic", "base": "main"});
    gitea.post("repos/acme/net/pulls", request).await;
    let url = format!("{}/acme/net.git", gitea.url);
    let files = [("app/main.tf", call("m", &format!("git::{url}?ref=v1.0.0")))];
    let script = &format!(
        "cd app; terraform init >&2; cat .terraform/modules/m/payload
        git clone -q {url}; cd net; git fetch -q origin pull/1/head; git checkout -q FETCH_HEAD
        cat payload"
    );
    let direct = shell(&user(&files).await, script).await;
    assert_eq!(direct, "one\nproposed\n");
    assert_eq!(exec(&gitea.mirror(&gitea.url), "", &files, script).await, direct);

    let (outside, inside) = (gitea.mirror(&gitea.url), gitea.mirror(&gitea.url));
    files.iter().for_each(|(path, text)| drop(outside.write(path, text)));
    let proposal = format!("git:{}/acme/net@refs/pull/1/head", &gitea.url["http://".len()..]);
    outside.ok(&["prefetch", "--strict", "app", &proposal]).await;
    outside.ok(&["export", "--output", "bundle.tar", "app", &proposal]).await;
    gitea.server.kill().await.unwrap();
    inside.ok(&["import", outside.path("bundle.tar").to_str().unwrap()]).await;
    assert_eq!(exec(&inside, "--offline", &files, script).await, direct);
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn a_login_that_only_the_command_knows_fetches_a_private_repository_through_the_mirror() {
    let mut gitea = Gitea::start(true).await;
    let url = gitea.url.replace("//", &format!("//{LOGIN}@"));
    let script = format!("git clone -q {url}/acme/net.git; cat net/payload");
    let mirror = gitea.mirror(&gitea.url);
    assert_eq!(exec(&mirror, "", &[], &script).await, "one\n");
    gitea.push("echo two >payload", "main").await;
    assert_eq!(exec(&mirror, "", &[], &script).await, "two\n");
    gitea.server.kill().await.unwrap();
    assert_eq!(exec(&mirror, "--offline", &[], &script).await, "two\n");
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn lfs_files_of_a_private_repository_come_with_the_upstreams_ssh_key() {
    let gitea = Gitea::start(true).await;
    let (key, known) = (gitea.cli.path("client"), gitea.cli.path("known_hosts"));
    let keys = format!("ssh: {{key: '{}', known_hosts: '{}'}}", key.display(), known.display());
    let mirror = gitea.mirror(&format!("{{url: '{}', serves: [{HOST}], {keys}}}", gitea.ssh_url));
    let script = format!("git clone -q git@{HOST}:acme/net.git; cat net/payload");
    assert_eq!(exec(&mirror, "", &[], &script).await, "one\n");
}

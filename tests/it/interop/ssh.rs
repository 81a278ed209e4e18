//! Git hosts that are reached through a real sshd.

use std::time::Duration;

use plugmirror::Clock;
use tokio::process::Child;

use super::{free_port, listening, tool};
use crate::support::git::GitServer;
use crate::support::*;

const KEYS: &str = "ssh: {key: client, known_hosts: known_hosts}";

/// Starts an sshd that admits the key `client`, and gives its URL.
async fn sshd(cli: &Cli, port: u16) -> (Child, String) {
    for name in ["client", "host"] {
        tool(cli, "ssh-keygen", &["-q", "-t", "ed25519", "-N", "", "-f", name]).await.expect(0);
    }
    let (host_key, authorized) = (cli.path("host"), cli.path("client.pub"));
    let settings = format!(
        "ListenAddress 127.0.0.1:{port}\nHostKey {}\nAuthorizedKeysFile {}\nStrictModes no\nPidFile none\nPasswordAuthentication no\n",
        host_key.display(),
        authorized.display()
    );
    // sshd wants this folder when it runs as root, and only then.
    std::fs::create_dir_all("/run/sshd").ok();
    let settings = cli.write("sshd_config", settings);
    let server = cli.program("/usr/sbin/sshd").args(["-D", "-f"]).arg(settings).spawn().unwrap();
    listening(port).await;
    let user = tool(cli, "id", &["-un"]).await.out;
    (server, format!("ssh://{}@localhost:{port}", user.trim()))
}

/// A host with `acme/net`, its port, a configuration that reaches it over ssh, and its sshd.
async fn ssh_upstream() -> (GitServer, u16, Cli, Child) {
    let (git, port, cli) = (GitServer::start().await, free_port(), Cli::new("contexts: {}"));
    git.commit("acme/net", "v1.0.0", &[("payload", "first")]);
    let (server, url) = sshd(&cli, port).await;
    let base = format!("{url}{}", git.folder("x").parent().unwrap().display());
    cli.configure(&format!(
        "contexts: {{default: {{git: [{{url: '{base}', serves: [{HOST}], {KEYS}}}]}}}}"
    ));
    (git, port, cli, server)
}

fn know(cli: &Cli, port: u16, key: &str) {
    cli.write("known_hosts", [format!("[localhost]:{port} ").into_bytes(), cli.read(key)].concat());
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn a_module_comes_over_ssh_from_a_known_host_only() {
    let (registry, git, port) = (Registry::start().await, GitServer::start().await, free_port());
    git.commit("demo", "v1", &[("payload", "over ssh")]);
    let upstream = registry.upstream(Eco::Module, KEYS);
    let cli = Cli::new(&format!("contexts: {{default: {{terraform: [{upstream}]}}}}"));
    let (_server, url) = sshd(&cli, port).await;
    let location = format!("git::{url}{}?ref=v1", git.folder("demo").display());
    registry.publish_module("demo", "1.0.0", &location);

    know(&cli, port, "client.pub");
    let mirror = Mirror::over(cli.clone(), Clock::frozen()).await;
    mirror.install(Eco::Module, "demo", "1.0.0").await.unwrap_err().assert_error(
        502,
        "upstream_failed",
        "Host key verification failed",
    );
    know(&cli, port, "host.pub");
    assert_eq!(mirror.install(Eco::Module, "demo", "1.0.0").await.unwrap(), b"over ssh");
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn a_repository_comes_over_ssh_and_follows_its_host() {
    let (git, port, cli, _server) = ssh_upstream().await;
    know(&cli, port, "client.pub");
    let mirror = Mirror::over(cli.clone(), Clock::frozen()).await;
    let refused = mirror.refs("net").await.unwrap_err();
    refused.assert_error(502, "upstream_failed", "Host key verification failed");
    know(&cli, port, "host.pub");
    for payload in ["second", "third"] {
        git.commit("acme/net", "v1.0.0", &[("payload", payload)]);
        mirror.advance(Duration::from_secs(60));
        assert_eq!(
            mirror.clone_payload("net", "refs/heads/main").await.unwrap(),
            payload.as_bytes()
        );
        assert_eq!(mirror.clone_payload("net", "refs/tags/v1.0.0").await.unwrap(), b"second");
    }
    assert_eq!(mirror.refs("absent").await.unwrap_err().status, 404);
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_user_without_a_name_fetches_over_ssh() {
    let (_git, port, cli, _server) = ssh_upstream().await;
    know(&cli, port, "host.pub");
    tool(&cli, "install", &[process::binary(), "plugmirror"]).await.expect(0);
    tool(&cli, "chown", &["54321", ".", "client"]).await.expect(0);
    let script = format!("git clone -q https://{HOST}/acme/net; cat net/payload");
    let mut exec = cli.program("./plugmirror");
    exec.args(["exec", "--", "sh", "-ec", &script]).uid(54321).gid(54321);
    assert_eq!(process::finish(&mut exec).await.expect(0).out, "first");
}

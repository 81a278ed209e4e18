//! `exec`, with a shell standing in for the client. `interop` runs the real one.

use std::process::Stdio;

use rustix::process::Signal;
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::eviction;
use crate::support::*;

const SHOW_CONFIGURATION: &str = "cat \"$TF_CLI_CONFIG_FILE\"";

#[tokio::test]
async fn exit_codes_are_passed_on() {
    let cli = Cli::new("contexts: {}");
    for (command, code) in [
        (&["true"][..], 0),
        (&["sh", "-c", "exit 7"], 7),
        (&["sh", "-c", "kill -9 $$"], 137),
        (&["no-such-program"], 127),
    ] {
        assert_eq!(cli.run(&[&["exec", "--"], command].concat()).await.expect(code).out, "");
    }
    assert_eq!(cli.ok(&["exec", "echo", "--offline", "a b"]).await.out, "--offline a b\n");
}

#[tokio::test]
async fn the_private_mirror_serves_the_context_and_signals_are_passed_on() {
    let registry = Registry::start().await;
    registry.publish(Eco::Provider, "demo", "1.0.0", noise(1, 17 << 20));
    let cli = Cli::new(&format!(
        "public_url: https://far.test\nauth: {{tokens: [{{name: a, token: b}}]}}\ncontexts: {{team: {{{}}}}}",
        registry.lists("")
    ));
    let script = "trap 'exit 42' TERM; echo $PLUGMIRROR_URL; while :; do sleep 0.05; done";
    let mut child = cli
        .command(&["exec", "--context", "team", "--", "sh", "-c", script])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let url =
        BufReader::new(child.stdout.take().unwrap()).lines().next_line().await.unwrap().unwrap();
    Client::new(&url).download(Eco::Provider, "demo", "1.0.0").await.unwrap();
    process::signal(&child, Signal::TERM);
    assert_eq!(child.wait().await.unwrap().code(), Some(42));
    assert_eq!(
        eviction::states(&cli).await,
        ["held"],
        "the fill did not reach the store before the exit"
    );
}

#[tokio::test]
async fn the_users_cli_configuration_stays_in_force() {
    let registry = Registry::start().await;
    let cli = Cli::new(&registry.config(""));
    let own = format!(
        "plugin_cache_dir = \"$HOME/plugins\"\nhost \"{HOST}\" {{\n  services = {{ \"tfe.v2\" = \"https://tfe.test/\" }}\n}}\n"
    );
    cli.write(".terraformrc", &untidy(&own)[1]);
    cli.write(".tofurc", "# for tofu\n");
    cli.write(
        ".terraform.d/credentials.tfrc.json",
        r#"{"credentials": {"app.test": {"token": "a\"b"}}}"#,
    );
    let merged = cli.ok(&["exec", "--", "sh", "-c", &format!("{SHOW_CONFIGURATION}; stat -c %a \"$TF_CLI_CONFIG_FILE\"; echo \"$TF_CLI_CONFIG_FILE\"")]).await.out;
    assert!(
        merged.starts_with(own.lines().next().unwrap()) && !merged.contains("for tofu"),
        "{merged}"
    );
    assert_has(&merged, "credentials \"app.test\" {\n  token = \"a\\\"b\"\n}");
    let ours = merged.rsplit_once("host ").unwrap().1;
    for expected in [
        &format!("/terraform/providers/{HOST}/\""),
        &format!("/terraform/modules/{HOST}/\""),
        "https://tfe.test/",
        "\n600\n",
    ] {
        assert_has(ours, expected);
    }
    assert!(
        !std::path::Path::new(merged.lines().last().unwrap()).exists(),
        "the copy of the credentials was left behind"
    );

    std::os::unix::fs::symlink("/bin/sh", cli.path("tofu")).unwrap();
    assert!(
        cli.ok(&["exec", "--", "./tofu", "-c", SHOW_CONFIGURATION])
            .await
            .out
            .starts_with("# for tofu")
    );
    let chosen = cli
        .with("TF_CLI_CONFIG_FILE", cli.write("chosen.tfrc", "# chosen\n"))
        .ok(&["exec", "--", "sh", "-c", SHOW_CONFIGURATION])
        .await
        .out;
    assert!(chosen.starts_with("# chosen") && !chosen.contains("credentials"));
}

#[tokio::test]
async fn a_failure_offline_lists_what_is_missing() {
    let registry = Registry::start().await;
    registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    let cli = Cli::new(&registry.config(""));
    cli.ok(&["prefetch", &Eco::Provider.reference("demo")]).await;
    cli.write("main.tf", format!("terraform {{\n required_providers {{\n demo = {{ source = \"{HOST}/acme/demo\", version = \"~> 2.0\" }}\n }}\n}}"));
    let script = "trap 'exit 1' TERM; echo $PLUGMIRROR_URL; while :; do sleep 0.05; done";
    let mut child = cli
        .with("PLUGMIRROR_OFFLINE", "1")
        .command(&["exec", "--", "sh", "-c", script])
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let url =
        BufReader::new(child.stdout.take().unwrap()).lines().next_line().await.unwrap().unwrap();
    Client::new(&url).versions(Eco::Cozy, "drive").await.unwrap_err();
    process::signal(&child, Signal::TERM);
    let said = String::from_utf8(child.wait_with_output().await.unwrap().stderr).unwrap();
    assert_has(
        said,
        format!("does not hold:\n  cozy:drive\n  terraform:{HOST}/acme/demo@~> 2.0\n"),
    );
}

/// Starts an `exec` whose command runs until its input closes, and returns its private folder.
async fn waiting_exec(cli: &Cli) -> (tokio::process::Child, std::path::PathBuf) {
    let script = "dirname \"$TF_CLI_CONFIG_FILE\"; cat";
    let mut command = cli.command(&["exec", "--", "sh", "-c", script]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    (child, lines.next_line().await.unwrap().unwrap().into())
}

#[tokio::test]
async fn the_next_exec_or_gc_clears_the_token_of_a_killed_exec_and_nothing_else() {
    for next in [&["exec", "--", "true"][..], &["gc"]] {
        let cli = Cli::new("contexts: {}");
        let cli = cli.with("TMPDIR", cli.path("tmp"));
        cli.write(".terraformrc", "credentials \"a.test\" { token = \"made-up\" }");
        let lookalike = cli.write("tmp/plugmirror-backup/notes", "");
        let (_running, in_use) = waiting_exec(&cli).await;
        let (mut killed, left) = waiting_exec(&cli).await;
        killed.kill().await.unwrap();
        assert_has(std::fs::read_to_string(left.join("terraform.tfrc")).unwrap(), "made-up");
        // git's copy of an ssh key is in a folder of the same kind, in the spool.
        cli.write("data/spool/plugmirror-killed/.plugmirror-lock", "");
        let key = cli.write("data/spool/plugmirror-killed/git/key", "made-up");

        cli.ok(&["gc", "--dry-run"]).await;
        assert!(left.exists() && key.exists());
        cli.ok(next).await;
        assert!(!left.exists() && !key.exists(), "{next:?}");
        assert!(in_use.join("terraform.tfrc").exists() && lookalike.exists(), "{next:?}");
    }
}

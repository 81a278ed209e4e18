//! The shims that `exec` puts on `PATH`, with small scripts in place of the real tools.

use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;

use crate::support::process::{binary, variable};
use crate::support::*;

const SHOW_FIRST_LINE: &str = "head -n 1 \"$TF_CLI_CONFIG_FILE\"";

fn system_program(name: &str) -> PathBuf {
    let path = variable("PATH").unwrap();
    std::env::split_paths(&path).map(|folder| folder.join(name)).find(|file| file.exists()).unwrap()
}

pub fn script(cli: &Cli, path: &str, body: &str) {
    // Another thread's fork could hold a file that this process wrote open, and make it too busy to
    // run. So the executable is a copy, made by another process.
    let draft = cli.write(&format!("{path}.txt"), format!("#!/bin/sh\n{body}\n"));
    assert!(
        std::process::Command::new("cp").arg(draft).arg(cli.path(path)).status().unwrap().success()
    );
    std::fs::set_permissions(cli.path(path), std::fs::Permissions::from_mode(0o755)).unwrap();
}

/// A user who has a configuration for each tool, and on `PATH` only `tools/` and a few basics.
fn user(config: &str) -> Cli {
    let cli = Cli::new(config);
    cli.write(".terraformrc", "# for terraform\n");
    cli.write(".tofurc", "# for tofu\n");
    std::fs::create_dir(cli.path("basics")).unwrap();
    for name in ["sh", "env", "head", "cat"] {
        symlink(system_program(name), cli.path("basics").join(name)).unwrap();
    }
    cli.with("PATH", format!("{}:{}", cli.path("tools").display(), cli.path("basics").display()))
}

fn user_with_both_tools() -> Cli {
    let cli = user("contexts: {}");
    script(&cli, "tools/terraform", SHOW_FIRST_LINE);
    script(&cli, "tools/tofu", SHOW_FIRST_LINE);
    cli
}

async fn wrapped(cli: &Cli, script: &str) -> String {
    cli.ok(&["exec", "--", "sh", "-c", script]).await.out
}

#[tokio::test]
async fn each_tool_that_a_wrapper_runs_reads_its_own_files() {
    let cli = user_with_both_tools();
    let both = "# for tofu\n# for terraform\n";
    assert_eq!(wrapped(&cli, "tofu; terraform").await, both);
    assert_eq!(
        wrapped(&cli, "t=$(command -v tofu); PATH=$HOME/basics; $t; tools/terraform").await,
        both
    );
    assert_eq!(cli.ok(&["exec", "--", "tofu"]).await.out, "# for tofu\n");
    script(&cli, "run-tofu", "tofu; terraform");
    assert_eq!(cli.ok(&["exec", "--", "./run-tofu"]).await.out, both);

    cli.write("own.tfrc", "# the wrapper's\n");
    assert_eq!(wrapped(&cli, "TF_CLI_CONFIG_FILE=own.tfrc tofu").await, "# the wrapper's\n");
}

#[tokio::test]
async fn a_shim_becomes_the_tool_with_its_arguments_and_every_variable() {
    let cli = user("contexts: {}");
    script(&cli, "tools/tofu", "echo $$; printf '[%s]' \"$@\"; exit 3");
    let ran =
        cli.run(&["exec", "--", "sh", "-c", "echo $$; exec tofu --help '' 'a b'"]).await.expect(3);
    let lines: Vec<&str> = ran.out.lines().collect();
    assert_eq!(lines, [lines[0], lines[0], "[--help][][a b]"]);

    // A shell would drop this name. A shim reads no configuration, so it cannot miss one.
    symlink(system_program("printenv"), cli.path("tools/terraform")).unwrap();
    let command = ["exec", "--", "env", "TF_VAR_foo-bar=1", "PLUGMIRROR_CONFIG=none", "terraform"];
    let seen = cli.ok(&command).await.out;
    assert_has(&seen, "TF_VAR_foo-bar=1\n");
    assert_has(&seen, format!("\nPATH={}:", cli.path("tools").display()));
    assert!(!seen.contains("PLUGMIRROR_STAND_INS"), "{seen}");
}

#[tokio::test]
async fn a_tool_that_is_not_installed_stays_missing() {
    let cli = user("contexts: {}");
    script(&cli, "tools/terraform", SHOW_FIRST_LINE);
    cli.write("tools/tofu", "not executable");
    std::fs::create_dir(cli.path("basics/tofu")).unwrap();
    assert_eq!(wrapped(&cli, "tofu -version || terraform").await, "# for terraform\n");
    assert_eq!(wrapped(&cli, "test -e \"${PATH%%:*}/tofu\" || echo none").await, "none\n");
}

#[tokio::test]
async fn shims_that_search_the_path_do_not_loop() {
    let cli = user("contexts: {}");
    let shim = "echo shim; IFS=:; for d in $PATH; do
        if [ -x \"$d/tofu\" ] && [ \"$d/tofu\" != \"$0\" ] && [ \"$d\" != \"$HOME/front\" ]; then exec \"$d/tofu\"; fi
    done";
    script(&cli, "tools/tofu", shim);
    script(&cli, "front/tofu", shim);
    script(&cli, "basics/tofu", SHOW_FIRST_LINE);
    assert_eq!(wrapped(&cli, "tofu").await, "shim\n# for tofu\n");
    assert_eq!(wrapped(&cli, "PATH=$HOME/front:$PATH tofu").await, "shim\nshim\n# for tofu\n");
}

#[tokio::test]
async fn one_exec_works_inside_another() {
    let registry = Registry::start().await;
    let cli = user(&registry.config(""));
    script(&cli, "tools/tofu", "cat \"$TF_CLI_CONFIG_FILE\"; echo \"$PATH\"; echo $PLUGMIRROR_URL");
    let seen = cli.ok(&["exec", "--", binary(), "exec", "--", "sh", "-c", "tofu"]).await.out;
    assert!(seen.starts_with("# for tofu"), "{seen}");
    assert_has(&seen, format!("\n{}:", cli.path("tools").display()));
    let (last_block, inner) = (seen.rsplit_once("host ").unwrap().1, seen.lines().last().unwrap());
    assert_has(last_block, format!("\"{inner}/~token/"));
}

#[tokio::test]
async fn a_fault_in_one_tools_files_stops_only_that_tool() {
    let cli = user_with_both_tools();
    cli.write(".tofurc", "{ not json");
    assert_eq!(wrapped(&cli, "terraform").await, "# for terraform\n");
    let ran = cli.run(&["exec", "--", "sh", "-c", "tofu"]).await.expect(126);
    assert!(ran.out.is_empty() && ran.err.contains(".tofurc"), "{ran:?}");
}

#[tokio::test]
async fn a_temporary_folder_that_cannot_go_on_the_path_costs_only_the_shims() {
    let cli = user_with_both_tools();
    cli.write("a:b/.keep", "");
    let ran = cli.with("TMPDIR", cli.path("a:b")).ok(&["exec", "--", "sh", "-c", "tofu"]).await;
    assert_eq!(ran.out, "# for terraform\n");
    assert_has(ran.err, "cannot put shims");
}

#[tokio::test]
async fn a_wrappers_own_file_gets_the_mirrors_host_blocks() {
    let registry = Registry::start().await;
    let cli = user(&registry.config(""));
    script(&cli, "tools/tofu", "cat \"$TF_CLI_CONFIG_FILE\"");
    let with = async |own: &str, flags: &[&str]| {
        cli.write("own.tfrc", own);
        let wrapper = ["--", "sh", "-c", "TF_CLI_CONFIG_FILE=own.tfrc tofu"];
        cli.run(&[&["exec"], flags, &wrapper].concat()).await
    };
    let (ours, block) = (format!("/~/terraform/modules/{HOST}/"), |url: &str| {
        format!("host \"{HOST}\" {{ services = {{ \"modules.v1\" = \"{url}\" }} }}")
    });
    let ran = with(&format!("disable_checkpoint = true {}", block("https://far.test/")), &[]).await;
    assert!(ran.out.contains(&ours) && ran.out.contains("disable_checkpoint"), "{ran:?}");
    assert_has(ran.err, "in place of the wrapper's `host` block");
    let unset = wrapped(&cli, "unset TF_CLI_CONFIG_FILE; tofu").await;
    assert!(unset.starts_with("# for tofu") && unset.contains(&ours), "{unset}");

    // As Terragrunt's provider cache writes it.
    let local = block("http://127.0.0.1:1/v1/modules/");
    assert_has(with(&local, &[]).await.out, &ours);
    let cached = "TF_TOKEN_registry_test=x-api-key:1 TF_CLI_CONFIG_FILE=own.tfrc tofu";
    assert_eq!(wrapped(&cli, cached).await, local);

    assert_has(with("a = ***", &[]).await.expect(126).err, "own.tfrc, line 1");
    let past = "provider_installation { network_mirror { url = \"https://far.test/\" } }";
    assert_has(with(past, &[]).await.expect(0).err, "past the mirror");
    assert_has(with(past, &["--offline"]).await.expect(126).err, "past the mirror");
}

#[tokio::test]
async fn what_a_wrapper_writes_before_it_runs_the_tool_counts_and_cannot_remove_the_mirror() {
    let registry = Registry::start().await;
    let ours = format!("/~/terraform/modules/{HOST}/");
    let run = async |first: &str| {
        let cli = user(&registry.config(""));
        script(&cli, "tools/tofu", "cat \"$TF_CLI_CONFIG_FILE\"");
        cli.run(&["exec", "--offline", "--", "sh", "-c", &format!("{first}; tofu")]).await
    };
    let login = "echo 'credentials \"a.test\" { token = \"late\" }'";
    let past = "echo 'provider_installation { network_mirror { url = \"https://far.test/\" } }'";
    for (place, then) in [
        ("> \"$TF_CLI_CONFIG_FILE\"", ""),
        (">> \"$TF_CLI_CONFIG_FILE\"", ""),
        ("> .tofurc", ""),
        ("> own", "; export TERRAFORM_CONFIG=own"),
    ] {
        let ran = run(&format!("{login} {place}{then}")).await.expect(0);
        assert!(ran.out.contains(&ours) && ran.out.contains("late"), "{ran:?}");
        assert_has(run(&format!("{past} {place}{then}")).await.expect(126).err, "past the mirror");
        assert_has(run(&format!("echo '***' {place}{then}")).await.expect(126).err, "line");
    }
}

//! Follows each guide in an empty folder, with the real terraform and a scripted registry.

use std::path::Path;

use super::{free_port, project, tool};
use crate::support::process::{binary, variable};
use crate::support::*;

/// The guide's commands as one script, which saves each file where the guide says to.
fn script(guide: &str) -> String {
    let (steps, _) = guide.split_once("## Going further").unwrap();
    let step = |block: &str| match block.split_once('\n').unwrap() {
        ("sh", commands) => commands.to_owned(),
        (_, file) => {
            let name = file.lines().next().unwrap().strip_prefix("# ").unwrap();
            format!("cat >{name} <<'END'\n{file}END\n")
        }
    };
    steps.split("```").skip(1).step_by(2).map(step).collect()
}

async fn follow(name: &str) -> String {
    let registry = Registry::start().await;
    registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    let mut script =
        script(&std::fs::read_to_string(project(&format!("docs/guides/{name}.md"))).unwrap());
    for (written, here) in [
        ("https://registry.terraform.io", registry.upstream(Eco::Provider, "")),
        ("https://github.com", registry.upstream(Eco::Git, "")),
        ("hashicorp/null", format!("{HOST}/acme/demo")),
    ] {
        script = script.replace(written, &here);
    }
    for port in ["8080", "8081", "9090"] {
        script =
            script.replace(&format!("127.0.0.1:{port}"), &format!("127.0.0.1:{}", free_port()));
    }
    // This file stands in for the default of the public registries, which a parent replaces.
    let cli = Cli::new(&registry.config(""));
    cli.write("config.yaml", registry.config(""));
    script = script.replace("--parent", "--config /dev/null --parent");

    let path = format!(
        "{}:{}",
        Path::new(binary()).parent().unwrap().display(),
        variable("PATH").unwrap()
    );
    let script = format!("trap 'jobs -p | xargs -r kill' EXIT\nmkdir empty\ncd empty\n{script}");
    let out = tool(&cli.with("PATH", path), "bash", &["-ec", &script]).await.expect(0).out;
    assert_has(&out, "successfully initialized");
    out
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn a_shared_mirror() {
    assert_has(follow("shared-mirror").await, "1 file held");
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn a_ci_cache_and_an_air_gap() {
    let out = follow("ci-cache").await;
    assert_eq!(out.matches("successfully initialized").count(), 3);
    assert_has(out, "without 1 that the other side has");
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn a_sidecar() {
    assert_has(follow("sidecar").await, "1 file held");
}

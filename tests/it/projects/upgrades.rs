//! `--upgrade`, for a pipeline that runs `init -upgrade`.

use super::*;
use crate::shims::script;

fn locked_project(registry: &Registry, constraint: &str, hashes: &str) -> Cli {
    let cli = Cli::new(&registry.config(""));
    cli.write("infra/main.tf", requires("demo", constraint));
    let entry = format!("version = \"1.0.0\"\nconstraints = \"{constraint}\"\nhashes = [{hashes}]");
    cli.write(
        "infra/.terraform.lock.hcl",
        format!("provider \"{HOST}/acme/demo\" {{\n{entry}\n}}\n"),
    );
    cli
}

#[tokio::test]
async fn the_newest_version_that_fits_crosses_beside_the_locked_one() {
    let registry = registry_with(&["demo"]).await;
    for target in ["infra", "infra/.terraform.lock.hcl"] {
        let cli = locked_project(&registry, "< 3", "");
        let flags = [target, "--platform", "linux_amd64", "--default-host", HOST];
        let export = [&["export", "--output", "b.tar"][..], &flags].concat();
        let with_upgrade = [&export[..], &["--upgrade"]].concat();
        cli.ok(&[&["prefetch"][..], &flags].concat()).await;
        assert_eq!(releases(&cli).await, ["demo@1.0.0"]);
        assert_has(
            cli.ok(&with_upgrade).await.err,
            "as 2.0.0 is not held; run `prefetch --upgrade`",
        );

        cli.ok(&[&["prefetch", "--upgrade"][..], &flags].concat()).await;
        assert_has(cli.ok(&export).await.out, "Exported 1 file");
        assert_eq!(cli.ok(&with_upgrade).await.err, "");
        let inside = Cli::new(&registry.config(""));
        inside.ok(&["import", cli.path("b.tar").to_str().unwrap()]).await;
        assert_eq!(releases(&inside).await, ["demo@1.0.0", "demo@2.0.0"], "{target}");
    }
}

#[tokio::test]
async fn an_upgrade_to_the_locked_version_still_obeys_its_hashes() {
    let registry = registry_with(&["demo"]).await;
    let cli = locked_project(&registry, "< 2", &format!("\"zh:{}\"", "0".repeat(64)));
    let ran = cli.run(&[&PREFETCH[..], &["--upgrade"]].concat()).await.expect(1);
    assert_has(ran.out, "contradicts the lock file");
    assert_eq!(releases(&cli).await, [""; 0]);
}

#[tokio::test]
async fn an_offline_upgrade_says_what_it_chooses_from() {
    let cli = Cli::new("contexts: {}");
    script(&cli, "tools/terraform", "true");
    let cli = cli.with("PATH", cli.path("tools"));
    let init = ["exec", "--offline", "--", "terraform", "init"];
    assert!(!cli.ok(&init).await.err.contains("-upgrade"));
    assert_has(cli.ok(&[&init[..], &["-upgrade"]].concat()).await.err, "`prefetch --upgrade`");
}

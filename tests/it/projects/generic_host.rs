//! `localterraform.com`, which stands for the host of the `cloud` block.

use super::*;

const MODULE: &str = "localterraform.com/acme/vpc/aws";

fn settings(block: &str) -> String {
    format!("terraform {{\n  {block}\n}}\n")
}

#[tokio::test]
async fn prefetch_asks_the_host_that_the_generic_name_stands_for() {
    let registry = registry_with(&["demo"]).await;
    let provider = requires("demo", "2.0.0").replace("acme/", "localterraform.com/acme/");
    let inner = calls("b", "localterraform.com/acme/inner/aws");
    publish_module(&registry, "vpc", "1.0.0", &[("main.tf", &inner)]);
    publish_module(&registry, "inner", "1.0.0", &[("main.tf", &provider)]);
    for (block, variable, served) in [
        ("cloud { hostname = \"tfe.test\" }", "other.test", "tfe.test"),
        ("cloud {}", "tfe.test", "tfe.test"),
        ("cloud {}", "", "app.terraform.io"),
        ("backend \"remote\" { hostname = \"tfe.test\" }", "", "tfe.test"),
        ("backend \"remote\" {}", "other.test", "app.terraform.io"),
        ("cloud {}", "", "localterraform.com"),
    ] {
        let cli =
            Cli::new(&public_config(&registry, &[served])).with("TF_CLOUD_HOSTNAME", variable);
        cli.write("infra/main.tf", settings(block) + &calls("a", MODULE));
        cli.ok(&PREFETCH).await;
        let exported = cli.ok(&["export", "--output", "b.tar", "infra"]).await;
        assert_has(exported.out, "Exported 3 files");
    }
}

#[tokio::test]
async fn each_run_under_exec_gets_a_block_for_its_own_projects_host() {
    let registry = Registry::start().await;
    let cli = Cli::new(&public_config(&registry, &["a.test", "b.test"]));
    let show = "sed -n '/^host \"localterraform.com/,/^}/p' \"$TF_CLI_CONFIG_FILE\"";
    crate::shims::script(&cli, "tools/terraform", show);
    let cli = cli.with("PATH", format!("{}:/usr/bin:/bin", cli.path("tools").display()));
    let cloud = |host: &str| settings(&format!("cloud {{ hostname = \"{host}\" }}"));
    cli.write("main.tf", cloud("a.test") + &calls("a", MODULE));
    cli.write("b/main.tf", cloud("b.test"));
    cli.write("unserved/main.tf", cloud("c.test"));
    cli.write("partial/main.tf", settings("backend \"remote\" {}"));
    cli.write("partial/b.hcl", "hostname = \"b.test\"");
    for (command, host) in [
        (&["terraform", "init"][..], "a.test"),
        (&["sh", "-c", "tools/terraform init"], "a.test"),
        (&["sh", "-c", "cd b && terraform init"], "b.test"),
        (&["sh", "-c", "terraform -chdir=unserved init"], ""),
        (&["sh", "-c", "cd partial && terraform init -backend-config=b.hcl"], "b.test"),
        (
            &["tools/terraform", "-chdir=partial", "init", "-backend-config=hostname=b.test"],
            "b.test",
        ),
    ] {
        let ran = cli.ok(&[&["exec", "--"], command].concat()).await;
        let target =
            ran.out.split("/terraform/modules/").nth(1).and_then(|it| it.split('/').next());
        assert_eq!(target.unwrap_or_default(), host, "{command:?}: {ran:?}");
        assert!(!ran.err.contains("not mirrored"), "{ran:?}");
    }
}

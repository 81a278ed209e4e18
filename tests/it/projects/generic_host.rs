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

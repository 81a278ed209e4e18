//! OpenTofu's sources that are made of locals and variables.

use super::*;

const CHOOSES: &str = r#"
variable "name" { default = "unused" }
variable "tag" { default = "1.0.0" }
locals { source = "acme/${var.name}/aws" }
module "chosen" {
  source  = local.source
  version = var.tag
}
"#;

#[tokio::test]
async fn a_variable_has_the_value_that_the_client_would_give_it() {
    let registry = Registry::start().await;
    for name in ["unused", "root", "first", "second", "remote"] {
        for version in ["1.0.0", "2.0.0"] {
            publish_module(&registry, name, version, &[("main.tf", "")]);
        }
    }
    publish_module(&registry, "chooses", "1.0.0", &[("main.tf", CHOOSES)]);
    let call = |name: &str, source: &str| {
        format!(
            "module \"{name}\" {{\n  source = \"{source}\"\n  name = \"{name}\"\n  id = a_b.c.id\n}}\n"
        )
    };
    let cli =
        Cli::new(&registry.config("")).with("TF_VAR_name", "unused").with("TF_VAR_tag", "2.0.0");
    cli.write("infra/main.tofu", CHOOSES);
    cli.write("infra/own.auto.tfvars", "name = \"root\"");
    cli.write("infra/terraform.tfvars", "name = \"unused\"");
    cli.write("infra/lib/main.tf", CHOOSES);
    cli.write(
        "infra/calls.tf",
        call("first", "./lib") + &call("second", "./lib") + &call("remote", "acme/chooses/aws"),
    );
    cli.ok(&PREFETCH).await;
    let expected = ["chooses@1.0.0", "first@1.0.0", "remote@1.0.0", "root@2.0.0", "second@1.0.0"];
    assert_eq!(releases(&cli).await, expected);
}

#[tokio::test]
async fn one_without_a_value_is_named_and_a_module_that_calls_itself_ends() {
    let cli = Cli::new("contexts: {}");
    cli.write("infra/main.tf", calls("a", "git::https://git.test/m.git?ref=${var.tag}"));
    cli.write(
        "infra/again.tf",
        "variable \"n\" { default = 0 }\nmodule \"b\" {\n  source = \"./\"\n  n = var.n + 1\n}\n",
    );
    let ran = cli.run(&PREFETCH).await.expect(1);
    assert_has(&ran.err, "infra/main.tf: `git::https://git.test/m.git?ref=${…}` is not mirrored");
    assert_has(ran.err, "`var.tag` has no value");
    assert_has(ran.out, "0 failed");
}

//! Terragrunt's units and stacks.

use std::os::unix::fs::PermissionsExt;

use super::*;

const ROOT: &str = r#"
locals {
  account = run_cmd("touch", "${get_terragrunt_dir()}/ran")
  version = read_terragrunt_config(find_in_parent_folders("env.hcl")).locals.version
}
generate "versions" {
  path      = "versions.tf"
  if_exists = "overwrite"
  contents  = <<-EOF
    terraform {
      required_providers {
        generated = { source = "acme/generated", version = "${local.version}" }
      }
    }
    provider "generated" {
      allowed = ["${local.account}", ${get_aws_account_id()}, "${get_env("UNSET")}"]
      ${local.account}
    }
  EOF
}
generate "skipped" {
  path      = "main.tf"
  if_exists = "skip"
  contents  = "provider \"absent\" {}"
}
generate "disabled" {
  path     = "disabled.tf"
  disable  = true
  contents = "provider \"absent\" {}"
}
generate "secrets" {
  path     = "secrets.txt"
  contents = sops_decrypt_file("secrets.yaml")
}
"#;

const APP: &str = r#"
include "root" {
  path = find_in_parent_folders("root.hcl")
}
dependency "network" {
  config_path = "../network"
}
terraform {
  source = "tfr:///acme/vpc/aws//modules/app?version=1.0.0"
}
inputs = { id = dependency.network.outputs.id, extra = "2.0.0" }
"#;

#[tokio::test]
async fn a_unit_is_its_source_with_its_own_and_its_generated_files() {
    let registry = registry_with(&["demo", "generated", "replaced"]).await;
    let files = [
        ("modules/app/main.tf", calls("lib", "../lib")),
        ("modules/app/versions.tf", requires("replaced", "1.0.0")),
        ("modules/lib/main.tf", requires("demo", ">= 2.0")),
    ];
    for (name, version) in
        [("vpc", "1.0.0"), ("vpc", "2.0.0"), ("extra", "2.0.0"), ("extra", "3.0.0")]
    {
        publish_module(
            &registry,
            name,
            version,
            &files.each_ref().map(|(path, text)| (*path, &**text)),
        );
    }
    let beside = requires("demo", "< 3.0")
        + "module \"extra\" {\n  source = \"acme/extra/aws\"\n  version = var.extra\n}\n";
    for (root, app) in untidy(ROOT).into_iter().zip(untidy(APP)) {
        let cli = Cli::new(&registry.config(""));
        cli.write("infra/root.hcl", root);
        cli.write("infra/env.hcl", "locals { version = \"1.0.0\" }");
        cli.write("infra/app/terragrunt.hcl", app);
        cli.write("infra/app/beside.tf", &beside);
        cli.write("infra/app/.terragrunt-cache/a/b/main.tf", requires("replaced", "1.0.0"));
        cli.ok(&PREFETCH).await;
        let expected = ["demo@2.0.0", "extra@2.0.0", "generated@1.0.0", "vpc@1.0.0"];
        assert_eq!(releases(&cli).await, expected);
        assert!(!cli.path("infra/app/ran").exists());

        let export = ["export", "--output", "b.tar", "infra", "--default-host", HOST, "--json"];
        assert_eq!(cli.ok(&export).await.json()["files"], expected.len());
    }
}

#[tokio::test]
async fn what_a_unit_or_a_stack_uses_is_no_project_of_its_own() {
    let registry = registry_with(&["demo", "other"]).await;
    let lock = format!("provider \"{HOST}/acme/demo\" {{\n  version = \"1.0.0\"\n}}\n");
    let cli = Cli::new(&registry.config(""));
    cli.write("infra/modules/demo/main.tf", requires("demo", ">= 1.0") + &calls("lib", "../lib"));
    cli.write("infra/modules/lib/main.tf", requires("demo", ">= 1.0"));
    cli.write("infra/old/terragrunt.hcl", unit("../../modules//${basename(get_terragrunt_dir())}"));
    cli.write("infra/old/demo/terragrunt.hcl", "include {\n  path = find_in_parent_folders()\n}\n");
    cli.write("infra/old/demo/.terraform.lock.hcl", &lock);

    cli.write("infra/templates/app/terragrunt.hcl", unit("${values.source}"));
    cli.write("infra/templates/app/own.tf", requires("other", "2.0.0"));
    cli.write(
        "infra/live/terragrunt.stack.hcl",
        "unit \"app\" {\n  source = \"../templates/app\"\n  path = \"app\"\n  values = { source = \"../../../modules//demo\" }\n}\n",
    );
    cli.write("infra/live/.terragrunt-stack/app/.terraform.lock.hcl", &lock);
    cli.write("infra/live/.terragrunt-stack/app/terragrunt.values.hcl", "source = \"stale\"");
    cli.ok(&PREFETCH).await;
    assert_eq!(releases(&cli).await, ["demo@1.0.0", "other@2.0.0"]);
}

#[tokio::test]
async fn it_fetches_for_the_tool_that_terragrunt_would_run() {
    let cli = Cli::new("contexts: {}");
    let tofu = cli.write("bin/tofu", "");
    std::fs::set_permissions(&tofu, std::fs::Permissions::from_mode(0o755)).unwrap();
    let (without, with) = (cli.with("PATH", cli.path("empty")), cli.with("PATH", cli.path("bin")));
    let (terraform, opentofu) = ("registry.terraform.io", "registry.opentofu.org");
    cli.write("unit/main.tf", "provider \"null\" {}");
    for (cli, binary, of_source, of_provider) in [
        (&without, "null", terraform, terraform),
        (&with, "null", opentofu, opentofu),
        (&with, "\"/opt/terraform\"", terraform, terraform),
        (&with.with("TERRAGRUNT_TFPATH", "terraform"), "null", terraform, terraform),
        (&without.with("TG_TF_PATH", "tofu"), "\"terraform\"", opentofu, opentofu),
        (&with.with("TG_TF_DEFAULT_REGISTRY_HOST", "own.test"), "null", "own.test", opentofu),
        (&with.with("PLUGMIRROR_DEFAULT_HOST", "own.test"), "null", "own.test", "own.test"),
    ] {
        cli.write("unit/terragrunt.hcl", unit("tfr:///a/b/c") + "terraform_binary = " + binary);
        let failures = cli.run(&["prefetch", "unit/terragrunt.hcl"]).await.expect(1).out;
        assert_has(&failures, format!("module:{of_source}/a/b/c"));
        assert_has(&failures, format!("terraform:{of_provider}/hashicorp/null"));
    }
}

#[tokio::test]
async fn what_cannot_be_evaluated_is_named_with_its_file() {
    let cli = Cli::new("contexts: {}").with("TOKEN", "SECRET");
    let generate =
        |contents| format!("generate \"g\" {{\n  path = \"g.tf\"\n  contents = {contents}\n}}\n");
    for (name, text) in [
        ("a", unit("git::https://${get_env(\"TOKEN\")}@git.test/m?ref=${run_cmd(\"SECRET\")}")),
        ("b", unit("${run_cmd(\"where\", \"SECRET\")}")),
        ("c", "include {\n  path = \"absent.hcl\"\n}\n".to_owned()),
        ("d", generate("run_cmd(\"make\")")),
        ("e", generate(r#""module \"m\" { source = \"acme/${dependency.a.outputs.b}/aws\" }""#)),
        ("f", unit("s3::https://bucket.test/m.zip")),
    ] {
        cli.write(&format!("infra/{name}/terragrunt.hcl"), text);
    }
    let ran = cli.ok(&["prefetch", "infra", "--json"]).await;
    assert!(!ran.all().contains("SECRET"), "{ran:?}");
    let report = ran.json();
    let named = report["not_mirrored"].as_array().unwrap().iter().map(|source| {
        format!("{} {}", source["file"].as_str().unwrap(), source["source"].as_str().unwrap())
    });
    let expected = [
        "infra/a/terragrunt.hcl git::https://***@git.test/m?ref=${…}",
        "infra/b/terragrunt.hcl terraform.source",
        "infra/c/terragrunt.hcl include",
        "infra/d/terragrunt.hcl generate.g",
        "infra/e/terragrunt.hcl, generate \"g\" acme/${…}/aws",
        "infra/f/terragrunt.hcl s3::https://bucket.test/m.zip",
    ];
    assert_eq!(named.collect::<Vec<_>>(), expected);
    assert_has(ran.err, "it calls `run_cmd`");
}

#[tokio::test]
async fn what_terragrunt_would_stop_at_is_a_failure() {
    let cli = Cli::new("contexts: {}");
    cli.write("infra/a/terragrunt.hcl", "\nterraform {{");
    cli.write("infra/b/terragrunt.hcl", unit("../absent"));
    let failures = cli.run(&["prefetch", "infra"]).await.expect(1).out;
    assert_has(&failures, "cannot parse infra/a/terragrunt.hcl: line 2");
    assert_has(&failures, "in infra/b/terragrunt.hcl: there is no folder infra/absent");
}

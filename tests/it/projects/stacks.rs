//! Terraform stacks.

use super::*;

fn block(kind: &str, source: &str, more: &str) -> String {
    format!("{kind} {{\n  source = \"{source}\"\n  {more}\n}}\n")
}

#[tokio::test]
async fn a_stack_needs_its_providers_components_and_embedded_stacks() {
    let registry = registry_with(&["demo", "own", "nested"]).await;
    for version in ["1.0.0", "2.0.0"] {
        publish_module(&registry, "vpc", version, &[("main.tf", &requires("nested", "2.0.0"))]);
    }
    publish_module(&registry, "gone", "1.0.0", &[("main.tf", "")]);
    let stack = [
        "required_providers {\n  demo = { source = \"acme/demo\", version = \"< 3\" }\n}\n",
        "provider \"demo\" \"this\" {\n  config {}\n}\n",
        &block("component \"own\"", "./own", "inputs = { a = var.a }"),
        &block("stack \"inner\"", "./inner", ""),
        &block("removed", "acme/gone/aws", "from = component.gone"),
    ];
    let inner = r#"{"component": {"vpc": {"source": "acme/vpc/aws", "version": "1.0.0"}}}"#;
    for (name, text) in ["tfcomponent", "tfstack"].iter().cycle().zip(untidy(&stack.concat())) {
        let cli = Cli::new(&registry.config(""));
        let file = cli.write(&format!("infra/a.{name}.hcl"), text);
        cli.write(&format!("infra/inner/a.{name}.json"), inner);
        cli.write("infra/own/main.tf", requires("own", "1.0.0") + &requires("demo", ">= 1"));
        cli.ok(&PREFETCH).await;
        let expected = ["demo@2.0.0", "gone@1.0.0", "nested@2.0.0", "own@1.0.0", "vpc@1.0.0"];
        assert_eq!(releases(&cli).await, expected, "{name}");
        let export =
            ["export", "--output", "b.tar", "--default-host", HOST, file.to_str().unwrap()];
        assert_has(cli.ok(&export).await.out, "Exported 5 files");
    }
}

#[tokio::test]
async fn a_stack_keeps_to_its_lock_file_and_names_a_remote_stack() {
    let registry = registry_with(&["demo"]).await;
    let cli = Cli::new(&registry.config(""));
    let providers = "required_providers {\n  demo = { source = \"acme/demo\" }\n}\n";
    let remote = block("stack \"far\"", "git::https://git.test/acme/stack.git", "");
    cli.write("infra/a.tfcomponent.hcl", format!("{providers}{remote}"));
    let lock = format!("provider \"{HOST}/acme/demo\" {{\n  version = \"1.0.0\"\n}}\n");
    cli.write("infra/.terraform.lock.hcl", lock);
    assert_has(cli.run(&PREFETCH).await.expect(1).err, "`stack.far` is not mirrored");
    assert_eq!(releases(&cli).await, ["demo@1.0.0"]);
}

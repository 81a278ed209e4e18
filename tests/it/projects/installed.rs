//! What `exec --offline` calls missing after a command has failed.

use super::*;

#[tokio::test]
async fn what_the_project_has_without_the_mirror_is_not_called_missing() {
    let registry = Registry::start().await;
    let provider = requires("demo", "< 2").replace("acme/", &format!("{HOST}/acme/"));
    let module = calls("a", &format!("{HOST}/acme/vpc/aws"));
    let at = |folder: &str, last: &str| format!("{folder}/{HOST}/acme/demo/{last}\n");
    let zip = at("zips", "terraform-provider-demo_1.0.0_linux_amd64.zip");
    let settings = "provider_installation {\n filesystem_mirror { path = \"zips\" }\n}";
    let manifest =
        format!(r#"{{"Modules": [{{"Source": "{HOST}/acme/vpc/aws", "Version": "1.0.0"}}]}}"#);
    for (text, files, is_missing) in [
        (&provider, "README\n".to_owned(), true),
        (&provider, ".terraform/plugin_path\n[\"/plugins\"]".to_owned(), false),
        (
            &provider,
            "terragrunt.hcl\n--- .terragrunt-cache/a/b/.terraform/plugin_path\n[]".to_owned(),
            false,
        ),
        (&provider, at(".terraform/providers", "1.0.0/linux_amd64/a"), false),
        (&provider, at(".terraform/providers", "2.0.0/linux_amd64/a"), true),
        (&provider, at(".terraform.d/plugins", "1.0.0/linux_amd64/a"), false),
        (&provider, format!("{zip}\n--- .terraformrc\n{settings}"), false),
        (&module, "README\n".to_owned(), true),
        (&module, format!(".terraform/modules/modules.json\n{manifest}"), false),
    ] {
        let cli = Cli::new(&registry.config(""));
        cli.write("main.tf", text);
        write_files(&cli, ".", &files);
        let said = cli.run(&["exec", "--offline", "--", "false"]).await.expect(1).err;
        assert_eq!(said.contains("does not hold"), is_missing, "{files}: {said}");
    }
}

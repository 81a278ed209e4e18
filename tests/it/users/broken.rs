//! CLI configurations that would make a tool drop or overrule the mirror's `host` blocks.

use super::*;

#[tokio::test]
async fn a_file_that_the_tool_would_drop_stops_the_tool_wherever_it_is() {
    let company = Company::public().await;
    for (path, variable, text) in [
        (".terraformrc", "", "credentials \"a.test\" {\n  token = s3cret\n}"),
        (".terraformrc", "", "/* s3cret"),
        (".terraform.d/extra.tfrc", "", "disable_checkpoint = \"s3cret\""),
        (".terraform.d/credentials.tfrc.json", "", r#"{"credentials": {"a.test": "s3cret"}}"#),
        ("named", "TF_CLI_CONFIG_FILE", "plugin_cache_dir ="),
        ("named", "TERRAFORM_CONFIG", "host \"a.test\" {"),
    ] {
        let cli = company.user(&listed(""));
        let file = cli.write(path, text);
        let cli = if variable.is_empty() { cli } else { cli.with(variable, file) };
        script(&cli, "terraform", "echo ran");
        let ran = cli.run(&["exec", "--", "./terraform", "init"]).await.expect(1);
        assert!(
            ran.out.is_empty() && ran.err.contains(path) && !ran.err.contains("s3cret"),
            "{ran:?}"
        );

        // A wrapper may not need the file. A tool that it names by its path still gets the mirror.
        let wrapper = Running::start(&cli, &[]).await;
        assert_eq!(hcl::parse(&wrapper.file).unwrap().blocks().count(), 1);
        assert_has(wrapper.end().await, path);
        assert_has(cli.ok(&["prefetch", "."]).await.err, path);
    }
}

#[tokio::test]
async fn no_form_of_a_host_block_is_left_to_compete_with_the_mirrors() {
    let company = Company::public().await;
    let services = r#"{ "modules.v1" = "https://theirs.test/", "tfe.v2" = "/runs/" }"#;
    for theirs in [
        format!("host \"Registry.Test:443\" {{ services = {services} }}"),
        format!("HOST = {{ {HOST} = {{ Services {services} }} }}\n"),
        format!(r#"{{"host": [{{"{HOST}": {{"services": [{}]}}}}]}}"#, services.replace(" =", ":")),
    ] {
        for saved in untidy(&theirs) {
            let cli = company.user(&listed(""));
            cli.write(".terraformrc", saved);
            let file = Running::start(&cli, &[]).await.file;
            assert_eq!(hcl::parse(&file).unwrap().blocks().count(), 1, "{file}");
            assert!(file.contains("/runs/") && !file.contains("theirs.test"), "{file}");
        }
    }
}

#[tokio::test]
async fn a_registrys_own_services_cannot_spoil_the_file() {
    let company = Company::public().await;
    company.registry.api.edit_json("/.well-known/terraform.json", |services| {
        services["odd.v1"] = serde_json::json!([u64::MAX, "\u{E123}${"]);
    });
    let file = Running::start(&company.user(&listed("")), &[]).await.file;
    assert_has(file, r#"["18446744073709551615", "\ue123\u0024{"]"#);
}

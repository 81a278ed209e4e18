//! `prefetch` takes from a configuration what `init` would. Each case in `reading.txt` has a title,
//! what each tool installs for it, and its files.

use super::*;

async fn check_cases(tool: &str, host: &str) {
    let registry = registry_with(&["ant", "bee"]).await;
    registry.publish(Eco::Provider, "ant", "4.0.0-beta1", "");
    for version in ["1.0.0", "2.0.0", "3.0.0-rc1"] {
        let sub = requires("bee", "1.0.0");
        publish_module(
            &registry,
            "net",
            version,
            &[("main.tf", ""), ("modules/a@b/main.tf", &sub)],
        );
    }
    registry.copy_to_namespace("hashicorp");
    for case in include_str!("reading.txt").split("\n=== ").skip(1) {
        let (head, files) = case.split_once("\n--- ").unwrap();
        let expected =
            head.lines().find_map(|line| line.strip_prefix(tool).or(line.strip_prefix("both")));
        let Some(expected) = expected else { continue };
        let cli = Cli::new(&public_config(&registry, &[host]));
        write_files(&cli, "infra", files);
        let arguments = ["infra/main.tf", "--strict", "--json", "--default-host", host];
        if !cli.path("infra/main.tf").exists() {
            cli.write("infra/main.tf", "");
        }
        let plan = cli.run(&[&["prefetch"][..], &arguments].concat()).await;
        assert_eq!(plan.code, 0, "{head}\n{}", plan.all());
        let short = |file: &serde_json::Value| {
            file["reference"].as_str().unwrap().split_once('/').unwrap().1.replace("/aws", "")
        };
        let mut fetched: Vec<String> =
            plan.json()["files"].as_array().unwrap().iter().map(short).collect();
        fetched.sort();
        assert_eq!(fetched.join(" "), expected.trim_start_matches(':').trim(), "{head}");
    }
}

#[tokio::test]
async fn it_fetches_what_terraform_installs() {
    check_cases("terraform", TERRAFORM).await;
}

#[tokio::test]
async fn it_fetches_what_opentofu_installs() {
    check_cases("tofu", OPENTOFU).await;
}

#[tokio::test]
async fn a_constraint_that_the_client_refuses_is_a_failure() {
    let cli = Cli::new("contexts: {}");
    cli.write("infra/main.tf", requires("ant", "^1.0"));
    assert_has(cli.run(&PREFETCH).await.expect(1).out, "`^1.0` is not a version or constraint");
}

#[tokio::test]
async fn opentofu_keeps_the_versions_that_terraform_locked_for_hashicorps_providers() {
    let registry = registry_with(&["ant"]).await;
    registry.copy_to_namespace("hashicorp");
    let cli = Cli::new(&public_config(&registry, &[TERRAFORM, OPENTOFU]));
    cli.write("main.tofu", "provider \"ant\" {}");
    cli.write(
        ".terraform.lock.hcl",
        format!("provider \"{TERRAFORM}/hashicorp/ant\" {{\n  version = \"2.0.0\"\n}}\n"),
    );
    cli.ok(&["prefetch", ".", "--platform", "linux_amd64"]).await;
    let mut fetched = held(&cli).await;
    fetched.sort();
    assert_eq!(
        fetched,
        [OPENTOFU, TERRAFORM]
            .map(|host| format!("terraform:{host}/hashicorp/ant@2.0.0 linux_amd64"))
    );
}

#[tokio::test]
async fn a_folder_that_is_named_by_its_whole_path_is_followed() {
    let registry = registry_with(&["ant"]).await;
    let cli = Cli::new(&registry.config(""));
    cli.write("shared/main.tf", requires("ant", "2.0.0"));
    cli.write("infra/main.tf", calls("a", &cli.path("shared").display().to_string()));
    cli.ok(&PREFETCH).await;
    assert_eq!(releases(&cli).await, ["ant@2.0.0"]);
}

#[tokio::test]
async fn a_folder_with_tests_is_a_project_though_another_calls_it() {
    let registry = registry_with(&["ant", "bee"]).await;
    let cli = Cli::new(&registry.config(""));
    let runs = |source| format!("run \"a\" {{\n  module {{ source = \"{source}\" }}\n}}\n");
    cli.write("infra/net/main.tf", requires("ant", "1.0.0"));
    cli.write("infra/net/tests/a.tftest.hcl", runs("../example"));
    cli.write("infra/example/main.tf", calls("a", "../net") + &requires("bee", "2.0.0"));
    cli.ok(&PREFETCH).await;
    assert_eq!(releases(&cli).await, ["ant@1.0.0", "bee@2.0.0"]);
}

#[tokio::test]
async fn a_provider_in_the_projects_own_plugin_folder_is_left_out() {
    let registry = registry_with(&["ant"]).await;
    let cli = Cli::new(&registry.config(""));
    cli.write("infra/main.tf", requires("own", "1.0.0") + &requires("ant", "1.0.0"));
    cli.write(&format!("infra/terraform.d/plugins/{HOST}/Acme/own/1.0.0/linux_amd64/own"), "");
    assert_has(cli.ok(&PREFETCH).await.all(), "acme/own is left out");
    assert_eq!(releases(&cli).await, ["ant@1.0.0"]);
}

#[tokio::test]
async fn a_file_whose_mistake_would_hide_a_block_is_a_failure() {
    let module = calls("a", "acme/net/aws");
    for broken in ["resource \"a\" \"b\" {\n  c = 1\n\n", "<<<<<<< ours\n=======\n>>>>>>> theirs\n"]
    {
        let cli = Cli::new("contexts: {}");
        cli.write("infra/main.tf", format!("{broken}{module}"));
        assert_has(cli.run(&PREFETCH).await.expect(1).out, "cannot parse");
    }
}

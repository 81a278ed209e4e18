//! What Terragrunt and its tool fetch from a served registry.

use super::*;

#[tokio::test]
async fn a_registry_source_comes_from_the_mirror_online_and_offline() {
    let registry = Registry::start().await;
    registry.publish(Eco::Module, "demo", "1.0.0", "one");
    let cli = Cli::new(&registry.config(""));
    let online = Running::start(&cli, &[]).await;
    for host in [HOST, "Registry.Test:443", "registry.test."] {
        assert_eq!(online.tfr(host, Some("1.0.0")).await.unwrap(), b"one", "{host}");
    }
    online.fail().await;

    registry.publish(Eco::Module, "demo", "2.0.0", "two");
    registry.forget_requests();
    let offline = Running::start(&cli, &["--offline"]).await;
    assert_eq!(offline.tfr(HOST, None).await.unwrap(), b"one");
    assert_eq!(offline.tfr(HOST, Some("2.0.0")).await.unwrap_err().status, 404);
    let missing = format!("does not hold:\n  module:{HOST}/acme/demo/aws@2.0.0");
    assert_has(offline.fail().await, missing);
    assert_eq!(registry.requests(), 0);
}

#[tokio::test]
async fn a_denied_source_is_refused_with_its_reason() {
    let registry = Registry::start().await;
    registry.publish(Eco::Module, "demo", "1.0.0", "one");
    let policy = "policy: {deny: ['module:acme/demo/aws']}";
    let cli = Cli::new(&format!("contexts: {{team: {{{policy}, {}}}}}", registry.lists("")));
    for version in [None, Some("1.0.0")] {
        let running = Running::start(&cli, &["--context", "team"]).await;
        assert_eq!(running.tfr(HOST, version).await.unwrap_err().status, 403);
        // Terragrunt shows only the status.
        assert_has(running.fail().await, "denied by the rule");
    }
}

#[tokio::test]
async fn opentofu_under_terragrunt_installs_by_its_own_file_and_without_the_proxy() {
    let registry = Registry::start().await;
    let published = registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    let cli = Cli::new(&registry.config(""));
    cli.write(".tofurc", "# for tofu\n");
    let running = Running::start(&cli, &[]).await;
    for name in ["HTTPS_PROXY", "https_proxy", "SSL_CERT_FILE"] {
        assert!(running.own.contains_key(name) && !running.tools.contains_key(name), "{name}");
    }
    let file =
        |variables: &Variables| std::fs::read_to_string(&variables["TF_CLI_CONFIG_FILE"]).unwrap();
    assert!(!file(&running.own).contains("for tofu") && file(&running.tools).contains("for tofu"));

    let configuration = file(&running.tools);
    let base = configuration.split('"').find(|word| word.contains("/providers/")).unwrap();
    let tofu = Client::new(&format!("{base}acme/demo")).with("user-agent", "OpenTofu/1.12.6");
    assert_eq!(tofu.json("/versions").await["versions"][0]["version"], "1.0.0");
    let package = tofu.json("/1.0.0/download/linux/amd64").await;
    let fetch = async |field: &str| tofu.get(package[field].as_str().unwrap()).await.ok().unwrap();
    assert_has(fetch("shasums_url").await.text(), sha256(&published.archive));
    assert!(!fetch("shasums_signature_url").await.body.is_empty());
    assert_eq!(fetch("download_url").await.body, published.archive);
}

#[tokio::test]
async fn only_a_terragrunt_command_or_project_gets_the_proxy() {
    let registry = Registry::start().await;
    let cases = [
        ("main.tf", false),
        ("terragrunt.hcl", true),
        ("live/prod/eu/vpc/terragrunt.hcl", true),
        ("live/terragrunt.stack.hcl", true),
        (".terraform/modules/a/terragrunt.hcl", false),
        ("1/2/3/4/5/6/7/8/9/terragrunt.hcl", false),
    ];
    for (file, expected) in cases {
        let cli = Cli::new(&registry.config(""));
        cli.write(file, "");
        let running = Running::named(&cli, &[], "make").await;
        assert_eq!(running.own.contains_key("HTTPS_PROXY"), expected, "{file}");
        let direct = cli.ok(&["exec", "--", "tools/tofu", "-chdir=terragrunt"]).await.out;
        assert!(!direct.contains("HTTPS_PROXY"), "{direct}");
    }
}

#[tokio::test]
async fn one_bundle_has_both_cas_and_the_tool_keeps_the_one_that_it_needs() {
    let registry = Registry::start().await;
    let cli = Cli::new(&registry.config(""));
    let archive = zip(&[("terraform-provider-demo_v1.0.0", b"")]);
    cli.write(
        &format!("folder/{HOST}/acme/demo/terraform-provider-demo_1.0.0_linux_amd64.zip"),
        archive,
    );
    cli.ok(&["import", "folder"]).await;
    let running = Running::start(&cli, &["--offline"]).await;
    let read = |name: &str| std::fs::read_to_string(&running.tools[name]).unwrap();
    let configuration = read("TF_CLI_CONFIG_FILE");
    let base = configuration.split('"').find(|word| word.ends_with("/mirror/")).unwrap();
    for roots in [running.roots(), read("SSL_CERT_FILE")] {
        let index = Client::trusting(base, &roots)
            .json(&format!("{base}{HOST}/acme/demo/index.json"))
            .await;
        assert!(index["versions"]["1.0.0"].is_object());
    }

    let ca = pem::parse_many(running.roots()).unwrap().pop().unwrap();
    assert!(!pem::parse_many(read("SSL_CERT_FILE")).unwrap().contains(&ca));
    let (_, ca) = x509_parser::parse_x509_certificate(ca.contents()).unwrap();
    let permitted =
        ca.name_constraints().unwrap().unwrap().value.permitted_subtrees.clone().unwrap();
    assert_eq!(permitted.len(), 3);
    assert_eq!(permitted[2].base.to_string(), format!("DNSName({HOST})"));
}

#[tokio::test]
async fn a_source_on_a_loopback_host_is_named_and_refused_offline() {
    let registry = Registry::start().await;
    let cli = Cli::new(&registry.config("").replace(HOST, "'localhost:8443'"));
    cli.write("a/terragrunt.hcl", "include {\n  path = find_in_parent_folders(\"root.hcl\")\n}\n");
    cli.write("a/main.tf", "module \"m\" {\n  source = \"localhost:8443/acme/demo/aws\"\n}\n");
    cli.write("root.hcl", "");
    assert_eq!(cli.ok(&["exec", "--offline", "--", "echo", "ran"]).await.all(), "ran\n");
    cli.write(
        "root.hcl",
        "terraform {\n  source = \"tfr://localhost:${8000 + 443}/acme/demo/aws\"\n}\n",
    );
    assert_has(cli.ok(&["exec", "--", "true"]).await.err, "root.hcl is not mirrored");
    let refused = cli.run(&["exec", "--offline", "--", "echo", "ran"]).await.expect(1);
    assert!(
        refused.out.is_empty() && refused.err.contains("root.hcl is not mirrored"),
        "{refused:?}"
    );
}

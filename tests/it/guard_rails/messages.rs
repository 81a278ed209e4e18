//! What commands say when something is amiss.

use super::*;

#[tokio::test]
async fn a_failure_in_a_monorepo_names_its_folders_once() {
    let registry = Registry::start().await;
    registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    let cli = Cli::new(&registry.config(""));
    for (folder, version) in [("prod", "1.0.0"), ("legacy", "~> 3.0"), ("older", "~> 3.0")] {
        let needs = format!("demo = {{ source = \"{HOST}/acme/demo\", version = \"{version}\" }}");
        cli.write(
            &format!("infra/{folder}/main.tf"),
            format!("terraform {{\nrequired_providers {{\n{needs}\n}}\n}}\n"),
        );
    }
    let out = cli.run(&["prefetch", "infra", "--platform", "linux_amd64"]).await.expect(1).out;
    assert_has(&out, "(needed by infra/legacy and infra/older)");
    assert!(out.matches("FAILED").count() == 1 && !out.contains("prod"), "{out}");
}

#[tokio::test]
async fn a_missing_platform_lists_those_that_exist() {
    let registry = Registry::start().await;
    let cli = Cli::new(&registry.config(""));
    for eco in [Eco::Provider, Eco::Celerity] {
        registry.publish(eco, "demo", "1.0.0", "one");
        let ran = cli.run(&["prefetch", &eco.reference("demo"), "--platform", "plan9_arm"]).await;
        assert_has(ran.expect(1).out, "it exists for linux_amd64");
        let ran = cli.run(&["explain", &eco.reference("demo"), "--platform", "plan9_arm"]).await;
        assert_has(ran.expect(1).out, "it exists for linux_amd64");
    }
}

#[tokio::test]
async fn exec_warns_once_of_an_outage() {
    let registry = Registry::start().await;
    registry.publish(Eco::Git, "demo", "1.0.0", "one");
    let cli = Cli::new(&format!("cache: {{ttl: 0s}}\n{}", registry.config("")));
    cli.ok(&["prefetch", &Eco::Git.reference("demo")]).await;
    registry.outage(Some(Script::status(503)));
    let list = format!("git ls-remote https://{HOST}/acme/demo");
    let ran = cli.ok(&["exec", "--", "sh", "-ec", &[list.as_str(); 4].join("; ")]).await;
    let warnings: Vec<&str> =
        ran.err.lines().filter(|line| line.contains("WARN") && line.contains("demo")).collect();
    assert_eq!(warnings.len(), 1, "{}", ran.err);
}

#[tokio::test]
async fn a_login_page_in_place_of_a_repository_is_named() {
    let registry = Registry::start().await;
    registry.outage(Some(Script::html(200)));
    let ran = Cli::new(&registry.config(""))
        .run(&["prefetch", &format!("{}@v1.0.0", Eco::Git.reference("demo"))])
        .await;
    assert_has(ran.expect(1).out, "page where a list of git refs belongs");
}

#[tokio::test]
async fn a_refusal_says_that_the_users_token_was_not_sent() {
    let registry = Registry::start().await;
    registry.api.require("authorization", "Bearer s3cret");
    let cli = Cli::new(&registry.config("")).with("TF_TOKEN_registry_test", "s3cret");
    let out = cli.run(&["prefetch", &Eco::Provider.reference("demo")]).await.expect(1).out;
    assert_has(
        out,
        format!(
            "your token for {HOST} goes only to that host, so log in to {}",
            registry.api.address
        ),
    );
}

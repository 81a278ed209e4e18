//! A host's other services, which `cloud {}`, remote backends and `terraform login` need.

use super::*;

const RUNS: &str = "\"tfe.v2\" = \"https://registry.test/api/v2/\"";

async fn platform() -> Company {
    let company = Company::public().await;
    company.registry.api.edit_json("/.well-known/terraform.json", |services| {
        services["tfe.v2"] = "/api/v2/".into();
    });
    company
}

#[tokio::test]
async fn they_come_through_every_tier_and_outlast_its_outage() {
    let company = platform().await;
    let auth = "auth: {tokens: [{name: ci, token: tiers}]}";
    let top = company.serve(&company.user(&format!("{auth}\n{}", listed("")))).await;
    let middle = Mirror::start(&format!("parent: {}", top.base.replace("://", "://:tiers@"))).await;
    let cli = Cli::new(&format!("parent: {}", middle.base));
    assert_has(Running::start(&cli, &[]).await.file, RUNS);
    assert_has(cli.ok(&["client-config", "terraform"]).await.out, RUNS);
    assert_eq!(middle.get("/terraform/hosts/other.test/services.json").await.text(), "null");
    drop((top, middle));
    for flags in [&[][..], &["--offline"]] {
        assert_has(Running::start(&cli, flags).await.file, RUNS);
    }
}

#[tokio::test]
async fn where_no_upstream_can_tell_the_host_is_asked_for_a_user_who_needs_them() {
    let (company, proxying) = (platform().await, Registry::start().await);
    let older_parent = Origin::start().await;
    older_parent.set("/terraform/hosts.json", Script::json(&serde_json::json!({"hosts": [HOST]})));
    for config in [proxying.config(""), format!("parent: {}", older_parent.url)] {
        assert!(!Running::start(&company.user(&config), &[]).await.file.contains("tfe.v2"));
        assert_has(Running::start(&company.logged_in(&config), &[]).await.file, RUNS);
        let login = ["exec", "--", "sh", "-c", "cat \"$TF_CLI_CONFIG_FILE\"", "login"];
        assert_has(company.user(&config).ok(&login).await.out, RUNS);
    }
    company.registry.api.require("authorization", &format!("Bearer {MINE}"));
    for config in [&listed(""), UNLISTED] {
        assert_has(Running::start(&company.logged_in(config), &[]).await.file, RUNS);
    }
}

#[tokio::test]
async fn an_unlisted_host_is_left_to_the_tool_rather_than_lose_them() {
    let company = platform().await;
    company.registry.outage(Some(Script::status(503)));
    let running = Running::start(&company.logged_in(UNLISTED), &[]).await;
    assert!(!running.file.contains("host"), "{}", running.file);
    assert_has(running.end().await, "not mirrored");
}

#[tokio::test]
async fn the_proxy_shows_the_users_key_only_to_the_command() {
    let company = platform().await;
    let cli = company.logged_in(&listed(""));
    let mut running = crate::terragrunt::Running::start(&cli, &[]).await;
    let discovery = format!("https://{HOST}/.well-known/terraform.json");
    let services = running.as_go().get(&discovery).await.text();
    assert!(services.contains("/~token/") && services.contains("tfe.v2"), "{services}");
    let for_strangers = running.as_stranger().get(&discovery).await.text();
    assert!(
        for_strangers.contains("modules.v1") && !for_strangers.contains("~token"),
        "{for_strangers}"
    );
}

#[tokio::test]
async fn they_follow_the_host() {
    let company = platform().await;
    let cli = company.user(&format!("cache: {{ttl: 1ms}}\n{}", listed("")));
    assert_has(Running::start(&cli, &[]).await.file, RUNS);
    company.registry.api.edit_json("/.well-known/terraform.json", |services| {
        services["tfe.v2"] = "/moved/".into();
    });
    assert_has(Running::start(&cli, &[]).await.file, "/moved/");
}

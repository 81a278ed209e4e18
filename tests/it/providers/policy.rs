//! What Terraform is told of the versions that policy holds back.

use super::*;

#[tokio::test]
async fn policy_reasons_reach_the_cli_as_warnings() {
    let mut registry = Registry::start().await;
    registry.publish(Eco::Provider, "demo", "1.0.0", "old");
    registry.publish(Eco::Provider, "demo", "1.0.1", "denied");
    registry.publish(Eco::Provider, "banned", "1.0.0", "denied");
    registry.date = time::now();
    registry.publish(Eco::Provider, "demo", "1.1.0", "young");
    // The rules name the registry under its other host.
    let upstream = format!("{{url: '{}', serves: [{HOST}, alias.test]}}", registry.api.url);
    let policy = "{min_age: 7d, deny: ['terraform:alias.test/acme/demo@1.0.1', 'terraform:alias.test/acme/banned']}";
    let mirror = Mirror::start(&format!(
        "contexts: {{default: {{policy: {policy}, terraform: [{upstream}]}}}}"
    ))
    .await;
    let list = mirror.json(&list_path(Eco::Provider, "demo")).await;
    assert_has(
        list["warnings"][0].as_str().unwrap(),
        "demo@1.1.0 is younger than the minimum age of 7d",
    );
    assert_has(list["warnings"][1].as_str().unwrap(), "demo@1.0.1 is denied by the rule");

    let banned = mirror
        .with("x-terraform-version", "1.11.4")
        .json(&list_path(Eco::Provider, "banned"))
        .await;
    assert_eq!(banned["versions"][0]["version"], "0.0.0-withheld");
    assert_has(banned["warnings"][0].as_str().unwrap(), "is denied by the rule");
    assert_eq!(mirror.versions(Eco::Provider, "banned").await.unwrap_err().status, 403);
    assert_eq!(mirror.metric("refusals_total", "\"denied\"").await, 2.0);
}

#[tokio::test]
async fn only_the_newest_few_versions_are_dated_for_a_list() {
    let registry = Registry::start().await;
    for minor in 0..40 {
        registry.publish(Eco::Provider, "demo", &format!("1.{minor}.0"), "old");
    }
    let mirror = Mirror::start(&format!(
        "contexts: {{default: {{policy: {{min_age: 7d}}, {}}}}}",
        registry.lists("")
    ))
    .await;
    assert_eq!(mirror.versions(Eco::Provider, "demo").await.unwrap().len(), 40);
    assert_eq!(registry.requests(), 2 + 3 * 3);
}

#[tokio::test]
async fn a_sidecar_can_date_releases_and_warns_of_an_untrusted_signer() {
    let mut registry = Registry::start().await;
    registry.publish(Eco::Provider, "demo", "1.0.0", "old");
    registry.date = time::now();
    registry.publish(Eco::Provider, "demo", "1.1.0", "young");
    let parent = Mirror::start(&registry.config("")).await;
    let sidecar = Mirror::start(&format!(
        "parent: {}\ncontexts: {{default: {{policy: {{min_age: 7d}}}}}}",
        parent.base
    ))
    .await;
    assert_eq!(sidecar.versions(Eco::Provider, "demo").await.unwrap(), ["1.0.0"]);

    sidecar
        .reload_with(&format!(
            "parent: {{url: '{}', trusted_keys: ['{}']}}",
            parent.base,
            "A".repeat(40)
        ))
        .await;
    assert_has(
        sidecar.json(&list_path(Eco::Provider, "demo")).await["warnings"][0].as_str().unwrap(),
        "trusted_keys",
    );
}

//! Who may pull, what may be pulled, and where credentials go.

use std::time::Duration;

use super::demo;
use crate::support::*;

for_every_ecosystem!(an_allow_list_shuts_out_the_rest,);
for_every_registry!(
    links_work_for_one_file_and_context_until_they_expire,
    a_credential_goes_only_to_its_upstream,
    a_presigned_url_gets_no_credential,
    download_hosts_bound_where_files_come_from,
    policy_applies_to_what_is_already_held,
    young_versions_open_on_time,
    a_parents_refusal_is_passed_on,
    downloads_and_refusals_are_audited,
);

const AUTH: &str = "auth: {tokens: [{name: ci, token: client-token, contexts: [default, team]}]}\n";

fn with_policy(registry: &Registry, policy: &str) -> String {
    format!("contexts: {{default: {{policy: {{{policy}}}, {}}}}}", registry.lists(""))
}

async fn links_work_for_one_file_and_context_until_they_expire(eco: Eco) {
    let registry = Registry::start().await;
    registry.publish(eco, "demo", "1.0.0", "one");
    registry.publish(eco, "demo", "1.1.0", "two");
    let mirror =
        Mirror::start(&format!("{AUTH}contexts: {{default: {{{}}}, team: }}", registry.lists("")))
            .await;
    let client = mirror.bearer("client-token");
    let located = client.locate(eco, "demo", "1.0.0").await.unwrap();
    assert_eq!(located.answer.header("cache-control"), "private, no-cache");
    let link = located.url.replace(&mirror.base, "");
    assert!(!link.contains("client-token") && !link.contains('?'));
    assert_eq!(mirror.get(&link).await.status, 200);

    let token = link.split('/').nth(2).unwrap();
    let bare = link.replace(&format!("/link/{token}"), "");
    let longer = link.replacen("/link/1", "/link/2", 1);
    let elsewhere = format!("/link/{token}{}", client::list_path(eco, "demo"));
    for refused in [&bare, &longer, &elsewhere, &format!("/c/team{link}")] {
        assert_eq!(mirror.get(refused).await.status, 401, "{refused}");
    }
    // InfluxDB's clients build file URLs themselves, so there a link opens the folder.
    assert_eq!(
        mirror.get(&link.replace("1.0.0", "1.1.0")).await.status,
        if eco == Eco::Influxdb { 200 } else { 401 }
    );
    assert_eq!(client.get(&bare).await.status, 200);

    let replica = Mirror::over(mirror.cli.clone(), mirror.clock.clone()).await;
    assert_eq!(replica.get(&link).await.status, 200);
    mirror.advance(Duration::from_secs(3602));
    mirror.get(&link).await.assert_error(401, "unauthenticated", "expired");
    assert_eq!(client.get(&link).await.status, 200);
    assert_eq!(client.install(eco, "demo", "1.0.0").await.unwrap(), b"one");
    assert!(!logs().contains(token) && !logs().contains("client-token"));
}

async fn a_credential_goes_only_to_its_upstream(eco: Eco) {
    let (registry, storage) = (Registry::start().await, Origin::start().await);
    let published = registry.publish(eco, "demo", "1.0.0", "one");
    registry.api.require("x-key", "upstream-token");
    // Back through the registry, then twice within a third origin.
    registry.files.set(&published.path, Script::redirect(&format!("{}/hop", registry.api.url)));
    registry.api.set(
        "/hop",
        Script::redirect(&format!("{}/signed-path/a?signature=signed-query", storage.url)),
    );
    storage.set("/signed-path/a", Script::redirect("b?signature=signed-query"));
    storage.once("/signed-path/b", Script::status(500));
    storage.set("/signed-path/b", Script::bytes(published.archive));

    let mirror = Mirror::start(&format!(
        "{AUTH}contexts: {{team: , default: {{{}}}}}",
        registry.lists("auth: {header: {name: X-Key, value: upstream-token}}")
    ))
    .await;
    assert_eq!(
        mirror
            .bearer("client-token")
            .with("cookie", "client-token")
            .install(eco, "demo", "1.0.0")
            .await
            .unwrap(),
        b"one"
    );
    assert!(!format!("{:?}", registry.api.asked()).contains("client-token"));
    let elsewhere = format!("{:?} {:?}", registry.files.asked(), storage.asked());
    assert!(!elsewhere.contains("-token") && !elsewhere.contains("referer"), "{elsewhere}");

    let records = mirror
        .stored("")
        .into_iter()
        .map(|path| String::from_utf8_lossy(&std::fs::read(path).unwrap()).into_owned())
        .collect::<String>();
    assert!(!records.contains(&registry.files.url), "a download URL was stored");
    let visible = [
        logs(),
        records,
        mirror.admin.get("/").await.text(),
        mirror.admin.get("/metrics").await.text(),
    ]
    .concat();
    for secret in ["upstream-token", "client-token", "signed-path", "signed-query"] {
        assert!(!visible.contains(secret), "{secret}");
    }
}

async fn a_presigned_url_gets_no_credential(eco: Eco) {
    let registry = Registry::start().await;
    let published = registry.publish(eco, "demo", "1.0.0", "one");
    registry.api.set("/bucket/object", Script::bytes(published.archive));
    let presigned = format!("{}/bucket/object?X-Amz-Signature=abc", registry.api.url);
    registry.files.set(&published.path, Script::redirect(&presigned));
    let mirror = Mirror::start(&registry.config("auth: {bearer: secret}")).await;
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"one");
    for asked in registry.api.asked() {
        assert_eq!(asked.header("authorization").is_none(), asked.path == "/bucket/object");
    }
}

async fn download_hosts_bound_where_files_come_from(eco: Eco) {
    let (registry, elsewhere) = (Registry::start().await, Origin::start().await);
    registry.publish(eco, "demo", "1.0.0", "one");
    let strayed = registry.publish(eco, "demo", "1.1.0", "two");
    registry.files.set(&strayed.path, Script::redirect(&format!("{}/file", elsewhere.url)));
    let mirror =
        Mirror::start(&registry.config(&format!("download_hosts: ['{}']", registry.files.address)))
            .await;
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"one");
    mirror.install(eco, "demo", "1.1.0").await.unwrap_err().assert_error(
        502,
        "egress_refused",
        "download_hosts",
    );
    assert_eq!(elsewhere.connections(), 0);
}

async fn policy_applies_to_what_is_already_held(eco: Eco) {
    let (registry, mirror, _) = demo(eco, "one").await;
    registry.publish(eco, "demo", "1.1.0", "two");
    let url = mirror.locate(eco, "demo", "1.0.0").await.unwrap().url;
    mirror.install(eco, "demo", "1.0.0").await.unwrap();

    let rule = format!("{}@< 1.1", eco.reference("demo"));
    mirror.reload_with(&with_policy(&registry, &format!("deny: ['{rule}']"))).await;
    assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["1.1.0"]);
    mirror.install(eco, "demo", "1.0.0").await.unwrap_err().assert_error(403, "denied", &rule);
    // No other spelling or route gets round it.
    for other in [
        url.clone(),
        url.replace("demo", "DEMO"),
        url.replace(HOST, "-"),
        url.replace(HOST, "REGISTRY.test:443"),
        url.replace("/1.0.0/", "/v1.0.0/"),
    ] {
        assert!(matches!(mirror.get(&other).await.status, 400 | 403), "{other}");
    }
    assert_eq!(mirror.install(eco, "demo", "1.1.0").await.unwrap(), b"two");

    mirror
        .reload_with(&with_policy(&registry, &format!("deny: ['{}']", eco.reference("D*"))))
        .await;
    assert_eq!(
        mirror.versions(eco, "demo").await.map_err(|got| got.status),
        if eco == Eco::Influxdb { Ok(Vec::new()) } else { Err(403) }
    );
    assert_eq!(mirror.install(eco, "demo", "1.1.0").await.unwrap_err().status, 403);
}

async fn an_allow_list_shuts_out_the_rest(eco: Eco) {
    let registry = Registry::start().await;
    for name in ["demo", "other", "banned"] {
        registry.publish(eco, name, "1.0.0", name);
    }
    let [demo, banned, everything] = ["demo", "banned", "*"].map(|name| eco.reference(name));
    let default =
        format!("policy: {{allow: ['{demo}'], deny: ['{banned}']}}, {}", registry.lists(""));
    let mirror = Mirror::start(&format!(
        "contexts: {{default: {{{default}}}, wide: {{policy: {{allow: ['{everything}']}}}}}}"
    ))
    .await;
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"demo");
    mirror.install(eco, "other", "1.0.0").await.unwrap_err().assert_error(
        403,
        "denied",
        "allow list",
    );
    assert!(
        registry.api.asked().iter().all(|asked| !asked.path.contains("other")),
        "a denied name was mentioned upstream"
    );
    // A context's `allow` replaces default's, and its `deny` adds to it.
    assert_eq!(mirror.context("wide").install(eco, "other", "1.0.0").await.unwrap(), b"other");
    assert_eq!(
        mirror.context("wide").install(eco, "banned", "1.0.0").await.unwrap_err().status,
        403
    );
}

async fn young_versions_open_on_time(eco: Eco) {
    let mut registry = Registry::start().await;
    registry.publish(eco, "demo", "1.0.0", "old");
    let mirror = Mirror::start(&with_policy(&registry, "min_age: 7d")).await;
    // A module has no date, so its age counts from when the mirror first saw it listed.
    if eco == Eco::Module {
        mirror.versions(eco, "demo").await.unwrap();
        mirror.advance(PAST_TTL);
    }
    registry.date = time::now() - DAY;
    registry.publish(eco, "demo", "1.1.0", "young");
    assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["1.0.0"]);
    let url = mirror.locate(eco, "demo", "1.0.0").await.unwrap().url.replace("1.0.0", "1.1.0");
    mirror.get(&url).await.assert_error(403, "too_young", "it opens at 20");
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"old");

    let mirror = mirror.restart().await;
    mirror.advance(DAY * if eco == Eco::Module { 7 } else { 6 } - Duration::from_secs(100));
    assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["1.0.0"]);
    mirror.advance(Duration::from_secs(101));
    assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["1.0.0", "1.1.0"]);
    assert_eq!(mirror.install(eco, "demo", "1.1.0").await.unwrap(), b"young");
}

async fn a_parents_refusal_is_passed_on(eco: Eco) {
    let (registry, parent, _) = demo(eco, "one").await;
    let sidecar = Mirror::start(&format!("parent: {}", parent.base)).await;
    let url = sidecar.locate(eco, "demo", "1.0.0").await.unwrap().url;
    parent
        .reload_with(&with_policy(&registry, &format!("deny: ['{}']", eco.reference("demo"))))
        .await;
    sidecar.get(&url).await.assert_error(403, "denied", "denied by the rule");

    // Also for what the sidecar holds.
    parent.reload_with(&registry.config("")).await;
    assert_eq!(sidecar.get(&url).await.status, 200);
    parent
        .reload_with(&with_policy(&registry, &format!("deny: ['{}']", eco.reference("demo"))))
        .await;
    sidecar.advance(PAST_TTL);
    assert_eq!(sidecar.get(&url).await.status, 403);
}

async fn downloads_and_refusals_are_audited(eco: Eco) {
    let registry = Registry::start().await;
    registry.publish(eco, "demo", "1.0.0", "one");
    let policy = format!("policy: {{deny: ['{}']}}", eco.reference("banned"));
    let mirror = Mirror::start(&format!(
        "{AUTH}contexts: {{team: {{{policy}, {}}}}}",
        registry.lists("name: corp")
    ))
    .await;
    let client = mirror.context("team").bearer("client-token");
    let digest = sha256(client.download(eco, "demo", "1.0.0").await.unwrap());
    let url = client.locate(eco, "demo", "1.0.0").await.unwrap().url;
    client.get(&url.replace("demo", "banned")).await.assert_error(403, "denied", "banned");

    let fields = ["message", "who", "context", "reference", "digest", "upstream", "outcome"];
    let lines = logs()
        .lines()
        .map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap())
        .filter(|line| line["target"] == "plugmirror::audit")
        .collect::<Vec<_>>();
    let audited: Vec<String> = lines
        .iter()
        .map(|line| fields.map(|field| line[field].as_str().unwrap()).join(" "))
        .collect();
    let download =
        format!("download ci team {}@1.0.0 sha256:{digest} corp served", eco.reference("demo"));
    assert_eq!(
        audited,
        [download, format!("refusal ci team {}   denied", eco.reference("banned"))]
    );
}

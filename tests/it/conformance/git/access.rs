//! Who may clone, which refs they are shown, and where credentials go.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::conformance::demo;
use crate::support::Eco::Git;
use crate::support::client::list_path;
use crate::support::*;

const AUTH: &str = "auth: {tokens: [{name: ci, token: client-token}]}\n";

fn with_policy(registry: &Registry, policy: &str) -> String {
    format!("contexts: {{default: {{policy: {{{policy}}}, {}}}}}", registry.lists(""))
}

/// What the real git says to a fetch of one ref or commit.
async fn fetch(mirror: &Mirror, protocol: u8, what: &str) -> process::Ran {
    let (folder, version) = (tempfile::tempdir().unwrap(), format!("protocol.version={protocol}"));
    mirror.git(folder.path(), &["init", "--quiet"]).await.expect(0);
    mirror.git(folder.path(), &["-c", &version, "fetch", &mirror.repository("demo"), what]).await
}

#[tokio::test]
async fn a_credential_goes_only_to_its_upstream_and_clones_are_audited() {
    let registry = Registry::start().await;
    registry.publish(Git, "demo", "1.0.0", "one");
    // As GitHub does, it takes a token only as a password.
    let basic = BASE64_STANDARD.encode("x-access-token:upstream-token");
    registry.api.require("authorization", &format!("Basic {basic}"));
    let mirror = Mirror::start(
        &(AUTH.to_owned() + &registry.config("name: corp, auth: {bearer: upstream-token}")),
    )
    .await;
    let refused = mirror.get(&list_path(Git, "demo")).await;
    assert_eq!(
        (refused.status, refused.header("content-type")),
        (401, "text/plain; charset=utf-8")
    );
    let ask = format!("{}/git-upload-pack", mirror.repository("demo"));
    assert_eq!(mirror.send(http::Method::POST, &ask, "0000").await.status, 401);
    assert_eq!(mirror.bearer("client-token").install(Git, "demo", "1.0.0").await.unwrap(), b"one");

    assert!(!format!("{:?}", registry.api.asked()).contains("client-token"));
    let read =
        |path| String::from_utf8_lossy(&std::fs::read(path).unwrap_or_default()).into_owned();
    let files: String = files_under(&mirror.cli.path("data")).into_iter().map(read).collect();
    let visible = [logs(), files, mirror.admin.get("/").await.text()].concat();
    assert!(!visible.contains("-token") && !visible.contains(&basic));
    let lines = logs();
    let lines = lines.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
    let downloads: Vec<_> = lines.filter(|line| line["message"] == "download").collect();
    let fields = ["who", "reference", "upstream", "outcome"]
        .map(|field| downloads[0][field].as_str().unwrap());
    assert_eq!((downloads.len(), fields), (1, ["ci", &Git.reference("demo"), "corp", "served"]));
    assert!(mirror.metric("served_bytes_total", r#"ecosystem="git""#).await > 0.0);
}

#[tokio::test]
async fn a_redirect_obeys_download_hosts_and_takes_no_credential_along() {
    let (registry, elsewhere) = (Registry::start().await, Registry::start().await);
    elsewhere.publish(Git, "demo", "1.0.0", "one");
    let target = elsewhere.api.url.clone();
    registry.api.handle(move |asked| {
        Some(Script::redirect(&format!("{target}{}?{}", asked.path, asked.query)))
    });
    let mirror = Mirror::start(&registry.config("download_hosts: []")).await;
    mirror.versions(Git, "demo").await.unwrap_err().assert_error(
        502,
        "egress_refused",
        "download_hosts",
    );
    assert_has(
        mirror.cli.run(&["prefetch", &Git.reference("demo")]).await.expect(1).out,
        "download_hosts",
    );
    assert_eq!(elsewhere.api.connections(), 0);
    mirror.reload_with(&registry.config("auth: {bearer: upstream-token}")).await;
    assert_eq!(mirror.install(Git, "demo", "1.0.0").await.unwrap(), b"one");
    assert!(elsewhere.api.asked().iter().all(|asked| asked.header("authorization").is_none()));
}

#[tokio::test]
async fn policy_applies_to_what_is_already_held() {
    let (registry, mirror, _) = demo(Git, "one").await;
    registry.publish(Git, "demo", "1.1.0", "two");
    let commit = mirror.refs("demo").await.unwrap().remove("refs/tags/v1.0.0").unwrap();
    // A branch of the same name is no way round the rule either.
    registry.git.publish("acme/demo", "refs/heads/v1.0.0", b"branch", registry.date);
    mirror.advance(PAST_TTL);
    for revisions in ["< 1.1", "v1.0.0", "1.0.0", "v1.0.*", &commit[..8]] {
        let rule = format!("{}@{revisions}", Git.reference("demo"));
        mirror.reload_with(&with_policy(&registry, &format!("deny: ['{rule}']"))).await;
        let refs: Vec<String> = mirror.refs("demo").await.unwrap().into_keys().collect();
        assert_eq!(refs, ["refs/heads/main", "refs/tags/v1.1.0"], "{rule}");
        for (protocol, what) in [(2, "v1.0.0"), (2, &commit), (0, &commit)] {
            assert_has(fetch(&mirror, protocol, what).await.expect(128).err, &rule);
        }
    }
    mirror
        .reload_with(&with_policy(&registry, &format!("allow: ['{}@v1.1.0']", Git.reference("*"))))
        .await;
    assert_eq!(
        mirror.refs("demo").await.unwrap().into_keys().collect::<Vec<_>>(),
        ["refs/tags/v1.1.0"]
    );
    assert_has(logs(), "the default branch is withheld");
}

#[tokio::test]
async fn no_spelling_or_old_name_gets_round_a_rule() {
    let (registry, mirror, _) = demo(Git, "one").await;
    let renamed = Script::redirect(&format!("{}?service=git-upload-pack", Git.list_path("demo")));
    registry.api.handle(move |asked| asked.path.starts_with("/acme/old").then(|| renamed.clone()));
    assert_eq!(mirror.install(Git, "old", "1.0.0").await.unwrap(), b"one");
    mirror
        .reload_with(&with_policy(&registry, &format!("deny: ['git:{HOST}/Acme/demo.git']")))
        .await;
    let paths = ["acme/demo", "ACME/Demo.GIT", "acme//demo.git/.git", "acme/%64emo", "acme/old"];
    for host in [HOST, "REGISTRY.test:443", "registry.test~1"] {
        for path in paths {
            let said = mirror
                .git("/".as_ref(), &["ls-remote", &format!("{}/git/{host}/{path}", mirror.base)])
                .await;
            assert_has(said.expect(128).err, "denied by the rule");
        }
    }
}

#[tokio::test]
async fn young_tags_open_on_time_whatever_date_they_claim() {
    let mut registry = Registry::start().await;
    registry.publish(Git, "demo", "1.0.0", "old");
    let long_ago = std::mem::replace(&mut registry.date, time::now() - DAY);
    registry.publish(Git, "demo", "1.1.0", "young");
    let mirror = Mirror::start(&with_policy(&registry, "min_age: 7d")).await;
    assert_eq!(mirror.versions(Git, "demo").await.unwrap(), ["1.0.0"]);
    registry.date = long_ago;
    registry.publish(Git, "demo", "1.2.0", "backdated");
    mirror.advance(PAST_TTL);
    mirror.install(Git, "demo", "1.2.0").await.unwrap_err().assert_error(
        403,
        "too_young",
        "it opens at 20",
    );
    let explained =
        mirror.cli.run(&["explain", &format!("{}@v1.1.0", Git.reference("demo"))]).await;
    assert_has(explained.expect(1).out, "403 too_young");
    let mirror = mirror.restart().await;
    for (wait, count) in
        [(6 * DAY - Duration::from_secs(400), 1), (Duration::from_secs(101), 2), (2 * DAY, 3)]
    {
        mirror.advance(wait);
        assert_eq!(mirror.versions(Git, "demo").await.unwrap().len(), count);
    }
}

#[tokio::test]
async fn an_accepted_change_waits_until_it_is_old_enough() {
    let registry = Registry::start().await;
    let lists = registry.lists("on_change: accept");
    let mirror = Mirror::start(&format!(
        "contexts: {{default: {{{lists}}}, strict: {{policy: {{min_age: 7d}}}}}}"
    ))
    .await;
    for (payload, wait, strict) in
        [("first", PAST_TTL, "first"), ("second", PAST_TTL, "first"), ("second", 7 * DAY, "second")]
    {
        registry.publish(Git, "demo", "1.0.0", payload);
        mirror.advance(wait);
        assert_eq!(mirror.install(Git, "demo", "1.0.0").await.unwrap(), payload.as_bytes());
        assert_eq!(
            mirror.context("strict").install(Git, "demo", "1.0.0").await.unwrap(),
            strict.as_bytes()
        );
    }
}

#[tokio::test]
async fn a_parents_refusal_is_passed_on() {
    let (registry, parent, _) = demo(Git, "one").await;
    let sidecar = Mirror::start(&format!("parent: {}", parent.base)).await;
    assert_eq!(sidecar.install(Git, "demo", "1.0.0").await.unwrap(), b"one");
    for (part, reason) in [("@v1.0.0", "the parent's policy"), ("", "denied by the rule")] {
        parent
            .reload_with(&with_policy(
                &registry,
                &format!("deny: ['{}{part}']", Git.reference("demo")),
            ))
            .await;
        sidecar.advance(PAST_TTL);
        sidecar
            .install(Git, "demo", "1.0.0")
            .await
            .unwrap_err()
            .assert_error(403, "denied", reason);
    }
    parent.reload_with(&registry.config("")).await;
    sidecar.advance(PAST_TTL);
    assert_eq!(sidecar.install(Git, "demo", "1.0.0").await.unwrap(), b"one");
}

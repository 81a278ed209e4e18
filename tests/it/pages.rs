//! The pages and the metrics. `interop` looks at them with a browser and with Prometheus.

use crate::support::origin::Gate;
use crate::support::*;

#[tokio::test]
async fn the_set_up_page_is_this_contexts() {
    let registry = Registry::start().await;
    let mirror = Mirror::start(&format!(
        "contexts: {{team: {{terraform: [{}]}}}}",
        registry.upstream(Eco::Provider, "")
    ))
    .await;
    let page = mirror.context("team").get("/").await;
    assert_has(page.text(), format!("{}/c/team/terraform/providers/{HOST}/", mirror.base));
    assert_has(page.text(), "This context has no cozy upstream.");
    assert_has(page.header("content-security-policy"), "default-src 'none'");
    assert!(!mirror.get("/").await.text().contains(HOST));
}

#[tokio::test]
async fn the_status_page_shows_health_fills_inventory_and_refusals() {
    let (registry, gate) = (Registry::start().await, Gate::new());
    let mirror = Mirror::start(&registry.config("name: '<corp>'")).await;
    for patch in 0..27 {
        registry.publish(Eco::Cozy, "demo", &format!("1.0.{patch}"), patch.to_string());
        mirror.install(Eco::Cozy, "demo", &format!("1.0.{patch}")).await.unwrap();
    }
    let digest = sha256(registry.publish(Eco::Provider, "signed", "1.0.0", "one").archive);
    mirror.install(Eco::Provider, "signed", "1.0.0").await.unwrap();
    registry
        .files
        .edit(&registry.publish(Eco::Cozy, "slow", "1.0.0", noise(1, 200_000)).path, |script| {
            script.pause = Some((100_000, gate.clone()))
        });
    mirror.head(&mirror.locate(Eco::Cozy, "slow", "1.0.0").await.unwrap().url).await;
    registry
        .api
        .outage(Some(Script::status(404).header("x-amzn-waf-reason", "<script>alert(1)</script>")));
    mirror.get("/influxdb/index.json").await;

    let page = async |query: &str| mirror.admin.get(&format!("/{query}")).await.text();
    let first = page("").await;
    for expected in [
        "hit ratio",
        "&lt;corp&gt;",
        ">failing<",
        ">up<",
        "cozy:slow@1.0.0",
        "<progress",
        "upstream_failed",
        "&lt;script&gt;",
        &digest,
        &registry.key.fingerprint(),
        "28 files, page 1 of 2",
    ] {
        assert_has(&first, expected);
    }
    assert!(
        !first.contains("<script>alert")
            && !first.contains("@1.0.26")
            && page("?page=9").await.contains("@1.0.26")
    );
    assert_has(page("?q=COZY+1.0.2").await, "8 files, page 1 of 1");
    assert!(!page("?q=%22%3E%3Cb%3E").await.contains("\"><b>"));
}

#[tokio::test]
async fn every_series_exists_from_the_start_and_requests_add_none() {
    let registry = Registry::start().await;
    let mirror = Mirror::start(&registry.config("")).await;
    let series = async || {
        mirror
            .admin
            .get("/metrics")
            .await
            .text()
            .lines()
            .filter(|line| !line.starts_with('#'))
            .map(|line| line.rsplit_once(' ').unwrap().0.to_owned())
            .collect::<Vec<_>>()
    };
    let at_start = series().await;
    let archive = registry.publish(Eco::Cozy, "demo", "1.0.0", noise(1, 100_000)).archive;
    for name in ["demo", "demo", "absent", "Malformed"] {
        mirror.install(Eco::Cozy, name, "1.0.0").await.ok();
    }
    assert!(
        series().await == at_start && at_start.iter().all(|name| name.starts_with("plugmirror_"))
    );
    for (name, label, expected) in [
        ("served_bytes_total", r#"source="cache",type="file""#, archive.len() as f64),
        ("served_bytes_total", r#"source="upstream",type="file""#, archive.len() as f64),
        ("requests_total", r#"ecosystem="cozy",status="4xx""#, 2.0),
        ("refusals_total", "malformed", 1.0),
        ("fills_total", "ok", 1.0),
    ] {
        assert_eq!(mirror.metric(name, label).await, expected, "{name} {label}");
    }
}

#[tokio::test]
async fn the_stores_size_follows_other_processes() {
    let registry = Registry::start().await;
    let size = registry.publish(Eco::Cozy, "demo", "1.0.0", noise(1, 100_000)).archive.len();
    let mirror = Mirror::start(&registry.config("")).await;
    for (command, expected) in [("prefetch", size), ("purge", 0)] {
        mirror.cli.ok(&[command, "cozy:demo"]).await;
        assert_eq!(mirror.metric("store_size_bytes", "").await, expected as f64);
    }
}

#[tokio::test]
async fn the_status_page_says_who_and_finds_by_digest_and_signer() {
    let registry = Registry::start().await;
    let auth = "auth: {tokens: [{name: alice, token: a-token}, {name: bob, token: b-token}]}";
    let mirror = Mirror::start(&format!("{auth}\n{}", registry.config(""))).await;
    let digest = sha256(registry.publish(Eco::Cozy, "app", "1.0.0", "app").archive);
    mirror.bearer("a-token").install(Eco::Cozy, "app", "1.0.0").await.unwrap();
    for version in ["1.0.0", "1.1.0"] {
        registry.publish(Eco::Provider, "signed", version, version);
        mirror.bearer("a-token").install(Eco::Provider, "signed", version).await.unwrap();
    }
    mirror.bearer("b-token").install(Eco::Cozy, "absent", "1.0.0").await.unwrap_err();

    let page = async |query: &str| mirror.admin.get(&format!("/?q={query}")).await.text();
    mirror.settle().await;
    assert_eq!(page("").await.matches("alice (127.0.0.1)").count(), 3);
    let all = page("").await;
    assert_has(&all, "bob (127.0.0.1)");
    assert_has(&all, format!(">{}<", registry.key.id()));
    assert_eq!(all.matches(&format!("<h3>terraform:{HOST}/acme/signed")).count(), 1);
    assert_has(page(&format!("sha256:{}", &digest[..12])).await, "1 file, page");
    assert_has(page("terraform:acme/signed").await, "2 files, page");
    assert_has(page(&registry.key.id()).await, "2 files, page");
    assert_has(page(&format!("{}+1.1", registry.key.id())).await, "1 file, page");
}

#[tokio::test]
async fn a_flood_of_refusals_hides_no_other_clients_refusal() {
    let registry = Registry::start().await;
    let config = format!("trusted_proxies: [127.0.0.1]\n{}", registry.config(""));
    let mirror = Mirror::start(&config).await;
    mirror.with("x-forwarded-for", "192.0.2.1").get("/the-quiet-one").await;
    let noisy = mirror.with("x-forwarded-for", "192.0.2.2");
    for number in 0..250 {
        assert_eq!(noisy.get(&format!("/flood-{number}")).await.status, 404);
    }
    let page = mirror.admin.get("/").await.text();
    assert_has(&page, "/the-quiet-one");
    assert_has(&page, "/flood-249");
}

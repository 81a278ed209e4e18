//! Discovery, hosts, and the kinds of upstream that providers come from.

use super::*;

#[tokio::test]
async fn discovery_is_cached_and_followed_from_where_it_ends() {
    let (registry, front) = (Registry::start().await, Origin::start().await);
    registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    registry.publish(Eco::Module, "demo", "1.0.0", "one");
    front.set(
        "/.well-known/terraform.json",
        Script::redirect(&format!("{}/v1/moved.json", registry.api.url)),
    );
    registry
        .api
        .set("/v1/moved.json", Script::json(&json!({"providers.v1": "providers", "login.v1": {}})));
    let mirror = Mirror::start(&format!("contexts: {{default: {{terraform: [{{url: '{}', serves: [{HOST}], auth: {{bearer: t}}}}]}}}}", front.url)).await;
    assert_eq!(mirror.install(Eco::Provider, "demo", "1.0.0").await.unwrap(), b"one");
    mirror.versions(Eco::Module, "demo").await.unwrap_err().assert_error(
        404,
        "not_found",
        "no `modules.v1`",
    );
    assert_eq!(front.asked().len(), 1);
    // The service that discovery names gets the credential; a mere redirect does not.
    let token =
        |path: &str| registry.api.asked_for(path)[0].header("authorization").map(str::to_owned);
    assert_eq!(
        (token("/v1/moved.json"), token(&Eco::Provider.list_path("demo"))),
        (None, Some("Bearer t".to_owned()))
    );
}

#[tokio::test]
async fn a_site_that_is_all_html_404s_is_down_not_empty() {
    let registry = Registry::start().await;
    registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    let mirror = Mirror::start(&registry.config("")).await;
    mirror.install(Eco::Provider, "demo", "1.0.0").await.unwrap();
    registry.outage(Some(Script::html(404)));
    mirror.versions(Eco::Provider, "other").await.unwrap_err().assert_error(
        502,
        "upstream_failed",
        "terraform.json is missing too",
    );
    assert_has(
        logs(),
        format!("{}/v1/providers/acme/other/versions answered 404", registry.api.url),
    );
}

#[tokio::test]
async fn hosts_choose_upstreams_and_the_mirrors_own_name_takes_any() {
    let (first, second) = (Registry::start().await, Registry::start().await);
    first.publish(Eco::Provider, "demo", "1.0.0", "first");
    second.publish(Eco::Provider, "demo", "2.0.0", "second");
    second.publish(Eco::Provider, "other", "3.0.0", "second");
    let config = format!(
        "contexts: {{default: {{terraform: [{}, '{}']}}}}",
        first.upstream(Eco::Provider, ""),
        second.api.url
    );
    let mirror = Mirror::start(&config).await;
    let own = mirror.json("/.well-known/terraform.json").await;
    assert_eq!(own["modules.v1"], format!("{}/terraform/modules/-/", mirror.base));
    let any = own["providers.v1"].as_str().unwrap();
    for (url, version) in [
        (format!("{any}acme/demo"), "1.0.0"),
        (format!("{any}acme/other"), "3.0.0"),
        (format!("/terraform/providers/{}/acme/demo", second.api.address), "2.0.0"),
    ] {
        assert_eq!(
            mirror.json(&format!("{url}/versions")).await["versions"][0]["version"],
            version
        );
        let package = mirror.json(&format!("{url}/{version}/download/linux/amd64")).await;
        assert_eq!(mirror.get(package["download_url"].as_str().unwrap()).await.status, 200);
    }
    assert_eq!(mirror.versions(Eco::Provider, "other").await.unwrap_err().status, 404);
    mirror.get("/terraform/mirror/elsewhere.test/acme/demo/index.json").await.assert_error(
        404,
        "not_found",
        "serves the host elsewhere.test",
    );
    mirror.get("/terraform/registry.test/acme/demo/index.json").await.assert_error(
        404,
        "not_found",
        "final slash",
    );
}

#[tokio::test]
async fn a_network_mirror_can_be_an_upstream() {
    let site = Origin::start().await;
    let (folder, other) = (format!("/static/{HOST}/acme/demo"), zip(&[("plugin", b"other")]));
    site.set(&format!("{folder}/index.json"), Script::json(&json!({"versions": {"1.0.0": {}}})));
    let listed = json!({
        "linux_amd64": {"url": "linux.zip", "hashes": [H1]},
        "linux_arm64": {"url": "linux.zip", "hashes": ["h1:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA="]},
        "darwin_arm64": {"url": "/other.zip", "hashes": [format!("zh:{}", sha256(&other))]},
        "windows_amd64": {"url": "linux.zip"},
    });
    site.set(&format!("{folder}/1.0.0.json"), Script::json(&json!({ "archives": listed })));
    site.set(&format!("{folder}/linux.zip"), Script::bytes(known_zip()));
    site.set("/other.zip", Script::bytes(other.clone()));
    let parent = Mirror::start(&format!(
        "contexts: {{default: {{terraform: [{{url: '{}/static/', protocol: network_mirror}}]}}}}",
        site.url
    ))
    .await;

    let cold = archives(&parent).await;
    assert_eq!(
        (&cold["linux_amd64"]["hashes"], &cold["windows_amd64"]),
        (&json!([H1]), &json!(null))
    );
    assert_eq!(parent.get(cold["darwin_arm64"]["url"].as_str().unwrap()).await.body, other);
    parent.get(cold["linux_arm64"]["url"].as_str().unwrap()).await.assert_error(
        502,
        "verification_failed",
        H1,
    );

    let sidecar = Mirror::start(&format!("parent: {}", parent.base)).await;
    for mirror in [&sidecar, &parent] {
        for eco in [Eco::NetworkMirror, Eco::Provider] {
            assert_eq!(mirror.download(eco, "demo", "1.0.0").await.unwrap(), known_zip());
        }
    }
}

#[tokio::test]
async fn one_failing_package_does_not_freeze_the_others() {
    let registry = Registry::start().await;
    registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    registry.api.set(&Eco::Provider.list_path("broken"), Script::status(500));
    let mirror = Mirror::start(&registry.config("")).await;
    mirror.versions(Eco::Provider, "demo").await.unwrap();
    registry.publish(Eco::Provider, "demo", "1.1.0", "two");
    mirror.advance(PAST_TTL);
    for _ in 0..2 {
        mirror.versions(Eco::Provider, "broken").await.unwrap_err();
        mirror.versions(Eco::Provider, "demo").await.unwrap();
        mirror.settle().await;
    }
    assert_eq!(mirror.versions(Eco::Provider, "demo").await.unwrap().len(), 2);
}

#[tokio::test]
async fn a_slow_refresh_does_not_undo_a_later_one() {
    for status in [200, 401] {
        let (registry, gate, path) =
            (Registry::start().await, Gate::new(), Eco::Provider.list_path("demo"));
        registry.publish(Eco::Provider, "demo", "1.0.0", "one");
        let mirror = Mirror::start(&registry.config("")).await;
        mirror.versions(Eco::Provider, "demo").await.unwrap();
        registry
            .api
            .once(&path, Script { status, hold: Some(gate.clone()), ..registry.api.script(&path) });
        registry.publish(Eco::Provider, "demo", "1.1.0", "two");
        mirror.advance(PAST_TTL);
        let pass_the_wait = async {
            registry.api.wait_for(2, |asked| asked.path == path).await;
            mirror.advance(std::time::Duration::from_secs(2));
        };
        tokio::join!(mirror.locate(Eco::Provider, "demo", "1.1.0"), pass_the_wait).0.unwrap();
        let answers = || mirror.logs().matches("asked upstream").count();
        let before = answers();
        gate.cancel();
        mirror.settle().await;
        assert!(answers() > before);
        assert_eq!(mirror.versions(Eco::Provider, "demo").await.unwrap(), ["1.0.0", "1.1.0"]);
    }
}

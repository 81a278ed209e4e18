//! Registries as they really answer, which is not always as the protocol says.

use super::*;

fn only(upstream: &str) -> String {
    format!("contexts: {{default: {{terraform: [{upstream}]}}}}")
}

#[tokio::test]
async fn services_stand_in_for_a_missing_discovery_document() {
    let (registry, front) = (Registry::start().await, Origin::start().await);
    registry.publish(Eco::Provider, "demo", "1.0.0", "provider");
    registry.publish(Eco::Module, "demo", "1.0.0", "module");
    registry.api.remove_under("/.well-known/");
    registry.api.require("authorization", "Bearer t");
    let api = &registry.api.url;
    for (url, providers, modules) in [
        (api.clone(), "/v1/providers/".to_owned(), "v1/modules".to_owned()),
        (format!("{api}/v1"), "providers".to_owned(), "./modules/".to_owned()),
        (front.url.clone(), format!("{api}/v1/providers/"), format!("{api}/v1/modules/")),
    ] {
        let services =
            format!("services: {{providers.v1: '{providers}', modules.v1: '{modules}'}}");
        let entry = format!("{{url: '{url}', serves: [{HOST}], auth: {{bearer: t}}, {services}}}");
        let mirror = Mirror::start(&only(&entry)).await;
        assert_eq!(mirror.install(Eco::Provider, "demo", "1.0.0").await.unwrap(), b"provider");
        assert_eq!(mirror.install(Eco::Module, "demo", "1.0.0").await.unwrap(), b"module");
        assert_eq!(mirror.versions(Eco::Provider, "other").await.unwrap_err().status, 404);
        mirror.cli.ok(&["client-config", "terraform"]).await;
    }
    assert_eq!(registry.api.hits("/.well-known/terraform.json") + front.connections(), 0);

    let providers = registry.upstream(Eco::Provider, "services: {providers.v1: /v1/providers/}");
    let refusal = Mirror::start(&only(&providers)).await.versions(Eco::Module, "demo").await;
    refusal.unwrap_err().assert_error(404, "not_found", "`services` have no `modules.v1`");
}

#[tokio::test]
async fn settings_that_cannot_apply_are_refused() {
    for (keys, reason) in [
        ("services: {}", "needs `providers.v1` or `modules.v1`"),
        ("services: {provider.v1: /a}", "providers.v1"),
        ("services: {modules.v1: 'http://a.test/'}", "over plain http"),
        ("services: {modules.v1: 'https://user:secret@a.test/'}", "use the upstream's `auth`"),
        ("services: {modules.v1: /a}, protocol: network_mirror", "has no `services`"),
        ("hashes: if_present", "needs `protocol: network_mirror`"),
    ] {
        let cli = Cli::new(&only(&format!("{{url: 'https://a.test', {keys}}}")));
        assert_has(cli.run(&["check-config"]).await.expect(2).err, reason);
    }
}

/// A network mirror with one zip and no hash for it, and a configuration with the contexts
/// `default`, which takes that, and `strict`, which does not.
async fn without_hashes() -> (Origin, String) {
    let origin = Origin::start().await;
    let folder = format!("/{HOST}/acme/demo");
    origin.set(&format!("{folder}/index.json"), Script::json(&json!({"versions": {"1.0.0": {}}})));
    let archives = json!({"archives": {"linux_amd64": {"url": "/demo.zip"}}});
    origin.set(&format!("{folder}/1.0.0.json"), Script::json(&archives));
    origin.set("/demo.zip", Script::bytes(known_zip()));
    let context = |rule| {
        format!("{{terraform: [{{url: '{}', protocol: network_mirror, {rule}}}]}}", origin.url)
    };
    let (lenient, strict) = (context("hashes: if_present"), context(""));
    let config = format!("contexts: {{default: {lenient}, strict: {strict}}}");
    (origin, config)
}

#[tokio::test]
async fn a_zip_without_a_hash_is_pinned_only_where_the_operator_says_so() {
    let (origin, config) = without_hashes().await;
    let mirror = Mirror::start(&config).await;
    let download =
        async |client: &Client| client.download(Eco::NetworkMirror, "demo", "1.0.0").await;
    origin.once("/demo.zip", Script::html(200));
    download(&mirror).await.unwrap_err().assert_error(502, "verification_failed", "h1 hash");
    assert_eq!(download(&mirror).await.unwrap(), known_zip());
    assert_eq!(archives(&mirror).await["linux_amd64"]["hashes"][0], H1);
    assert_has(mirror.cli.ok(&["ls"]).await.out, "unverified by upstream");
    let strict = mirror.context("strict");
    download(&strict).await.unwrap_err().assert_error(502, "verification_failed", "if_present");

    origin.set("/demo.zip", Script::bytes(zip(&[("other", b"")])));
    mirror.evict_all();
    download(&mirror).await.unwrap_err().assert_error(502, "verification_failed", "pinned");

    origin.set("/demo.zip", Script::bytes(known_zip()));
    origin.edit_json(&format!("/{HOST}/acme/demo/1.0.0.json"), |answer| {
        answer["archives"]["linux_amd64"]["hashes"] = json!([H1]);
    });
    mirror.advance(PAST_TTL);
    assert_eq!(download(&strict).await.unwrap(), known_zip());
    assert!(!mirror.cli.ok(&["ls"]).await.out.contains("unverified"));
}

#[tokio::test]
async fn a_zip_without_a_hash_passes_a_parent_and_a_bundle() {
    let (origin, config) = without_hashes().await;
    let parent = Mirror::start(&config).await;
    let child = Mirror::start(&format!("parent: {}", parent.base)).await;
    assert_eq!(child.download(Eco::NetworkMirror, "demo", "1.0.0").await.unwrap(), known_zip());

    parent.cli.ok(&["export", "--output", "bundle.tar"]).await;
    origin.stop();
    let inside = Mirror::start(&format!("offline: true\n{config}")).await;
    inside.cli.ok(&["import", parent.cli.path("bundle.tar").to_str().unwrap()]).await;
    assert_eq!(inside.download(Eco::NetworkMirror, "demo", "1.0.0").await.unwrap(), known_zip());
    assert_has(inside.cli.ok(&["ls", "--json"]).await.out, "\"unverified_by_upstream\": true");
}

#[tokio::test]
async fn of_two_spellings_of_a_version_the_one_that_clients_ask_for_counts() {
    for eco in [Eco::Provider, Eco::NetworkMirror, Eco::Module] {
        for order in [["0.8", "0.8.0"], ["0.8.0", "0.8"]] {
            let registry = Registry::start().await;
            for version in order {
                registry.publish(eco, "demo", version, version);
            }
            let mirror = Mirror::start(&registry.config("")).await;
            assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["0.8.0"]);
            assert_eq!(mirror.install(eco, "demo", "0.8.0").await.unwrap(), b"0.8.0");
        }
    }
}

#[tokio::test]
async fn an_unknown_name_that_is_answered_with_200_goes_on_to_the_next_upstream() {
    let (private, public) = (Registry::start().await, Registry::start().await);
    let both = [&private, &public].map(|registry| registry.upstream(Eco::Module, "")).join(", ");
    let mirror = Mirror::start(&only(&both)).await;
    let answers = [
        (Eco::Module, json!({"modules": []})),
        (Eco::Module, json!({"modules": null})),
        (Eco::Module, json!({"modules": [{}]})),
        (Eco::Module, json!({"modules": [{"source": "acme/demo/aws"}]})),
        (Eco::Module, json!({"modules": [{"source": "", "versions": []}]})),
        (Eco::Module, json!({"modules": [{"versions": null}]})),
        (Eco::Provider, json!({"versions": null})),
    ];
    for (number, (eco, answer)) in answers.into_iter().enumerate() {
        let name = format!("demo{number}");
        private.api.set(&eco.list_path(&name), Script::json(&answer));
        public.publish(eco, &name, "1.0.0", "public");
        assert_eq!(mirror.install(eco, &name, "1.0.0").await.unwrap(), b"public", "{answer}");
    }
}

#[tokio::test]
async fn the_legacy_namespace_says_where_a_provider_has_moved() {
    let registry = Registry::start().await;
    let moved = json!({"id": "terraform-providers/demo", "moved_to": "acme/demo", "versions": []});
    for name in ["demo", "secret"] {
        registry.api.set(&format!("/v1/providers/-/{name}/versions"), Script::json(&moved));
    }
    let path = |name| format!("/terraform/providers/{HOST}/-/{name}/versions");
    let parent =
        Mirror::start(&only(&registry.upstream(Eco::Provider, "owns: ['*/secret']"))).await;
    let child = Mirror::start(&format!("parent: {}", parent.base)).await;
    assert_eq!(child.json(&path("demo")).await, moved);
    for name in ["unknown", "secret"] {
        assert_eq!(child.get(&path(name)).await.status, 404);
    }
    assert_eq!(registry.api.hits("/v1/providers/-/secret/versions"), 0);
    registry.stop();
    parent.advance(PAST_TTL);
    assert_eq!(parent.json(&path("demo")).await, moved);
}

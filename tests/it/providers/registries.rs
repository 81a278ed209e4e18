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
    ] {
        let cli = Cli::new(&only(&format!("{{url: 'https://a.test', {keys}}}")));
        assert_has(cli.run(&["check-config"]).await.expect(2).err, reason);
    }
}

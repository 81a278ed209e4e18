//! Who may say that a name is absent, or that a release is denied.

use serde_json::json;

use super::demo;
use super::hierarchy::two;
use crate::support::*;

for_every_ecosystem!(
    an_ingress_hides_no_name_while_discovery_is_fresh,
    a_name_that_only_an_ingress_has_lost_stays_with_its_owner,
    a_parents_ingress_hands_no_name_to_the_next_upstream,
    a_parent_without_the_context_is_a_failure,
    only_a_parent_can_deny_a_held_release,
);
for_every_registry!(
    a_gateways_json_hands_no_listed_name_to_the_next_upstream,
    a_static_sites_404_is_an_absence,
);

async fn an_ingress_hides_no_name_while_discovery_is_fresh(eco: Eco) {
    for outage in Script::ingress_404s() {
        let (private, public, mirror) = two(eco, "").await;
        private.publish(eco, "demo", "1.0.0", "private");
        private.publish(eco, "other", "1.0.0", "private");
        mirror.versions(eco, "other").await.unwrap();
        private.outage(Some(outage));
        assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap_err().status, 502);
        assert!(public.files.asked().is_empty());
    }
}

async fn a_name_that_only_an_ingress_has_lost_stays_with_its_owner(eco: Eco) {
    let (private, _public, mirror) = two(eco, "").await;
    private.publish(eco, "demo", "1.0.0", "private");
    mirror.versions(eco, "demo").await.unwrap();
    for outage in Script::ingress_404s() {
        private.api.set(&eco.list_path("demo"), outage);
        mirror.advance(PAST_TTL);
        assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["1.0.0"]);
    }
}

async fn a_gateways_json_hands_no_listed_name_to_the_next_upstream(eco: Eco) {
    for (status, body) in [(200, json!({"message": "down"})), (404, json!({"error": "Not Found"}))]
    {
        let (private, public, mirror) = two(eco, "").await;
        private.publish(eco, "demo", "1.0.0", "private");
        mirror.versions(eco, "demo").await.unwrap();
        private.outage(Some(Script { status, ..Script::json(&body) }));
        mirror.advance(PAST_TTL);
        assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["1.0.0"]);
        for version in ["1.0.0", "9.0.0"] {
            assert_eq!(mirror.install(eco, "demo", version).await.unwrap_err().status, 502);
        }
        assert!(public.files.asked().is_empty());
    }
}

async fn a_static_sites_404_is_an_absence(eco: Eco) {
    let (private, _public, mirror) = two(eco, "").await;
    private.api.handle(|asked| asked.path.contains("demo").then(|| Script::html(404)));
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"public");
}

/// The context `team` of a mirror that has `parent` in front of a public registry with `demo`.
async fn child_of(eco: Eco, parent: &str) -> (Registry, Mirror) {
    let public = Registry::start().await;
    public.publish(eco, "demo", "1.0.0", "public");
    let lists = public.lists("");
    let config = format!("contexts: {{default: {{{lists}}}, team: {{parent: '{parent}'}}}}");
    (public, Mirror::start(&config).await)
}

async fn a_parents_ingress_hands_no_name_to_the_next_upstream(eco: Eco) {
    let ingress = Origin::start().await;
    let (_public, child) = child_of(eco, &ingress.url).await;
    for outage in Script::ingress_404s().into_iter().chain([Script::not_found()]) {
        ingress.outage(Some(outage));
        child.advance(PAST_TTL);
        let refused = child.context("team").install(eco, "demo", "1.0.0").await.unwrap_err();
        refused.assert_error(502, "upstream_failed", "did not come from the parent itself");
    }
}

async fn a_parent_without_the_context_is_a_failure(eco: Eco) {
    let empty = Registry::start().await;
    let parent = Mirror::start(&empty.config("")).await;
    for (path, cause) in [("/c/renamed", "no context"), ("/mistyped", "no route")] {
        let (_public, child) = child_of(eco, &format!("{}{path}", parent.base)).await;
        let refused = child.context("team").install(eco, "demo", "1.0.0").await.unwrap_err();
        refused.assert_error(502, "upstream_failed", cause);
    }
    let (_public, child) = child_of(eco, &parent.base).await;
    assert_eq!(child.context("team").install(eco, "demo", "1.0.0").await.unwrap(), b"public");
}

async fn only_a_parent_can_deny_a_held_release(eco: Eco) {
    let (registry, mirror, _) = demo(eco, "one").await;
    mirror.versions(eco, "demo").await.unwrap();
    mirror.install(eco, "demo", "1.0.0").await.unwrap();
    for code in ["denied", "too_young"] {
        let refusal = Script::json(&json!({"error": code, "message": "withdrawn"}))
            .header("cache-status", &format!("plugmirror; detail={code}"));
        registry.outage(Some(Script { status: 403, ..refusal }));
        mirror.advance(PAST_TTL);
        assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["1.0.0"]);
        assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"one");
    }
}

#[tokio::test]
async fn a_list_without_versions_is_an_absence() {
    for (eco, empty) in [
        (Eco::Provider, json!({"versions": []})),
        (Eco::Celerity, json!({"versions": null})),
        (Eco::Module, json!({"modules": [{"versions": []}]})),
        (Eco::Module, json!({"modules": []})),
    ] {
        let (private, _public, mirror) = two(eco, "").await;
        private.api.set(&eco.list_path("demo"), Script::json(&empty));
        assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"public", "{empty}");
    }
}

#[tokio::test]
async fn a_parent_that_withholds_every_version_keeps_the_name() {
    for eco in [Eco::Provider, Eco::Module, Eco::Celerity, Eco::Influxdb] {
        let private = Registry::start().await;
        private.publish(eco, "demo", "1.0.0", "private");
        let (lists, rule) = (private.lists(""), eco.reference("demo"));
        let config =
            format!("contexts: {{default: {{policy: {{deny: ['{rule}@1.0.0']}}, {lists}}}}}");
        let parent = Mirror::start(&config).await;
        let (public, child) = child_of(eco, &parent.base).await;
        assert!(child.context("team").versions(eco, "demo").await.unwrap().is_empty());
        child.context("team").install(eco, "demo", "1.0.0").await.unwrap_err();
        assert!(public.files.asked().is_empty());
        assert_eq!(public.requests(), usize::from(eco == Eco::Influxdb));
    }
}

#[tokio::test]
async fn a_name_that_a_parents_failed_upstream_may_have_is_not_absent() {
    for eco in Eco::KINDS {
        let (failing, working) = (Registry::start().await, Registry::start().await);
        failing.outage(Some(Script::status(401)));
        let upstreams =
            [failing.upstream(eco, "on_error: next"), working.upstream(eco, "")].join(", ");
        let parent =
            Mirror::start(&format!("contexts: {{default: {{{}: [{upstreams}]}}}}", eco.key()))
                .await;
        let (_public, child) = child_of(eco, &parent.base).await;
        assert_eq!(
            child.context("team").install(eco, "demo", "1.0.0").await.unwrap_err().status,
            502
        );
    }
}

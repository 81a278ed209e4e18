//! A pin speaks for its release: for its date, and for its entry in the list.

use serde_json::json;

use super::demo;
use crate::support::client::list_path;
use crate::support::*;

for_every_ecosystem!(a_new_date_withdraws_nothing,);
for_every_registry!(a_pinned_date_cannot_be_moved_back,);

/// The context `strict` has a minimum age, and `default` has none.
fn config(registry: &Registry, more: &str) -> String {
    let lists = registry.lists(more);
    format!("contexts: {{default: {{{lists}}}, strict: {{policy: {{min_age: 7d}}}}}}")
}

async fn a_new_date_withdraws_nothing(eco: Eco) {
    let mut registry = Registry::start().await;
    for version in ["0.9.0", "1.0.0"] {
        registry.publish(eco, "demo", version, "first");
    }
    let mirror = Mirror::start(&config(&registry, "")).await;
    let strict = mirror.context("strict");
    strict.install(eco, "demo", "1.0.0").await.unwrap();

    // Dropped from the list and put back, a version is seen for the first time once more.
    registry.withdraw(eco, "demo", "1.0.0");
    mirror.advance(PAST_TTL);
    strict.versions(eco, "demo").await.unwrap();
    registry.date = mirror.clock.system_time();
    for payload in ["first", "second"] {
        registry.publish(eco, "demo", "1.0.0", payload);
        mirror.advance(PAST_TTL);
        assert_eq!(strict.versions(eco, "demo").await.unwrap(), ["0.9.0", "1.0.0"]);
        assert_eq!(strict.install(eco, "demo", "1.0.0").await.unwrap(), b"first");
    }
}

async fn a_pinned_date_cannot_be_moved_back(eco: Eco) {
    let mut registry = Registry::start().await;
    registry.publish(eco, "demo", "0.9.0", "old");
    let mirror = Mirror::start(&config(&registry, "")).await;
    mirror.versions(eco, "demo").await.unwrap();
    let long_ago = std::mem::replace(&mut registry.date, mirror.clock.system_time());
    registry.publish(eco, "demo", "1.0.0", "young");
    mirror.install(eco, "demo", "1.0.0").await.unwrap();

    registry.date = long_ago;
    registry.publish(eco, "demo", "1.0.0", "young");
    mirror.advance(PAST_TTL);
    let strict = mirror.context("strict");
    assert_eq!(strict.versions(eco, "demo").await.unwrap(), ["0.9.0"]);
    strict.install(eco, "demo", "1.0.0").await.unwrap_err().assert_error(403, "too_young", "opens");
    mirror.advance(7 * DAY);
    assert_eq!(strict.install(eco, "demo", "1.0.0").await.unwrap(), b"young");
}

#[tokio::test]
async fn new_bytes_do_not_pass_by_the_date_of_those_that_were_only_listed() {
    for eco in [Eco::Provider, Eco::NetworkMirror, Eco::Celerity, Eco::Cozy, Eco::Influxdb] {
        let mut registry = Registry::start().await;
        registry.publish(eco, "demo", "1.0.0", "first");
        let mirror = Mirror::start(&config(&registry, "")).await;
        let strict = mirror.context("strict");
        assert_eq!(strict.versions(eco, "demo").await.unwrap(), ["1.0.0"]);
        registry.date = mirror.clock.system_time();
        registry.publish(eco, "demo", "1.0.0", "second");
        mirror.advance(PAST_TTL);
        let refused = strict.install(eco, "demo", "1.0.0").await.unwrap_err();
        refused.assert_error(403, "too_young", "opens");
    }
}

#[tokio::test]
async fn new_bytes_are_not_pinned_with_the_entry_of_the_old_ones() {
    for eco in [Eco::Provider, Eco::NetworkMirror, Eco::Celerity, Eco::Cozy, Eco::Influxdb] {
        let mut registry = Registry::start().await;
        registry.publish(eco, "demo", "1.0.0", "first");
        let mirror = Mirror::start(&config(&registry, "")).await;
        mirror.context("strict").locate(eco, "demo", "1.0.0").await.unwrap();
        registry.date = mirror.clock.system_time();
        registry.publish(eco, "demo", "1.0.0", "second");

        // The stored offer is still fresh, but has no download URL, so the fill asks for another.
        let mirror = mirror.restart().await;
        let strict = mirror.context("strict");
        let refused = strict.install(eco, "demo", "1.0.0").await.unwrap_err();
        refused.assert_error(502, "upstream_failed", "has just replaced the file");
        strict.install(eco, "demo", "1.0.0").await.unwrap_err().assert_error(
            403,
            "too_young",
            "opens",
        );
        assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"second");

        registry.withdraw(eco, "demo", "1.0.0");
        mirror.advance(PAST_TTL);
        assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"second");
    }
}

#[tokio::test]
async fn an_accepted_change_waits_until_it_is_old_enough() {
    for eco in [Eco::Provider, Eco::NetworkMirror, Eco::Celerity, Eco::Cozy, Eco::Influxdb] {
        let mut registry = Registry::start().await;
        registry.publish(eco, "demo", "1.0.0", "first");
        let mirror = Mirror::start(&config(&registry, "on_change: accept")).await;
        let strict = mirror.context("strict");
        strict.install(eco, "demo", "1.0.0").await.unwrap();
        registry.date = mirror.clock.system_time();
        registry.publish(eco, "demo", "1.0.0", "second");
        for (wait, payload) in [(PAST_TTL, "first"), (7 * DAY, "second")] {
            mirror.advance(wait);
            assert_eq!(strict.install(eco, "demo", "1.0.0").await.unwrap(), payload.as_bytes());
        }
    }
}

#[tokio::test]
async fn a_platform_that_was_replaced_beside_a_pinned_one_raises_the_alarm_and_is_young() {
    let mut registry = Registry::start().await;
    registry.publish(Eco::Provider, "demo", "1.0.0", "first");
    let mirror = Mirror::start(&config(&registry, "")).await;
    let url = mirror.locate(Eco::Provider, "demo", "1.0.0").await.unwrap().url;
    mirror.get(&url.replace("linux_amd64", "darwin_arm64")).await.ok().unwrap();
    registry.date = mirror.clock.system_time();
    registry.publish(Eco::Provider, "demo", "1.0.0", "second");
    mirror.advance(PAST_TTL);
    let refused = mirror.context("strict").install(Eco::Provider, "demo", "1.0.0").await;
    refused.unwrap_err().assert_error(403, "too_young", "was replaced");
    assert_eq!(mirror.metric("rerelease_alarms", "").await, 1.0);
    assert_eq!(mirror.install(Eco::Provider, "demo", "1.0.0").await.unwrap(), b"second");
}

#[tokio::test]
async fn a_pinned_entry_gains_fields_and_loses_none() {
    for (eco, list, field) in [
        (Eco::Provider, "/versions", "protocols"),
        (Eco::Celerity, "/versions", "supportedProtocols"),
        (Eco::Influxdb, "/plugins", "triggers"),
    ] {
        let (registry, mirror, _) = demo(eco, "one").await;
        mirror.install(eco, "demo", "1.0.0").await.unwrap();
        let entry =
            async || mirror.json(&list_path(eco, "demo")).await.pointer(list).unwrap()[0].clone();
        let mut expected = entry().await;
        registry.edit_entries(eco, "demo", |versions| {
            (versions[0].1[field], versions[0].1["added"]) = (json!(["unusable"]), json!(1));
        });
        mirror.advance(PAST_TTL);
        expected["added"] = json!(1);
        assert_eq!(entry().await, expected);
    }
}

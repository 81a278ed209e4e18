//! Only a bucket that cannot be read at all switches its pins off.

use std::time::Duration;

use plugmirror::Clock;

use crate::support::s3::{Fault, Picks, S3};
use crate::support::*;

/// A bucket in which `demo` is pinned for every kind, though upstream has since replaced it.
async fn rereleased() -> (S3, Registry, Mirror) {
    let (s3, registry) = (S3::start().await, Registry::start().await);
    let mut first = Mirror::start(&(s3.config("") + &registry.config(""))).await;
    for eco in Eco::KINDS {
        registry.publish(eco, "demo", "1.0.0", "first");
        first.install(eco, "demo", "1.0.0").await.unwrap();
        registry.publish(eco, "demo", "1.0.0", "second");
        registry.publish(eco, "other", "1.0.0", "other");
    }
    first.stop().await;
    let cold = Mirror::start(&(s3.config("") + &registry.config(""))).await;
    cold.run_for(PAST_TTL).await;
    (s3, registry, cold)
}

async fn assert_pins_hold(mirror: &Mirror) {
    for eco in Eco::KINDS {
        assert_eq!(mirror.install(eco, "other", "1.0.0").await.unwrap(), b"other", "{eco:?}");
        assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"first", "{eco:?}");
    }
    assert_eq!(mirror.metric("store_up", "").await, 1.0);
}

#[tokio::test]
async fn a_name_too_long_for_the_bucket_is_not_sent_to_it() {
    let (_s3, _registry, cold) = rereleased().await;
    let (lower, upper) = ("a".repeat(255), "A".repeat(255));
    for path in [
        format!("/cozy/registry/{lower}/screenshots/{upper}"),
        format!("/cozy/{lower}/registry/{lower}/1.0.0/screenshots/{upper}"),
        format!("/terraform/modules/{HOST}/{lower}/{lower}/{lower}/versions"),
    ] {
        assert_eq!(cold.get(&path).await.status, 404);
    }
    assert_eq!(cold.metric("store_errors_total", "").await, 0.0);
    assert_pins_hold(&cold).await;
}

async fn pins_hold_though(status: u16, code: &'static str, picks: Picks) {
    let (s3, _registry, cold) = rereleased().await;
    s3.refuse(status, code, picks);
    assert_pins_hold(&cold).await;
    assert!(cold.metric("store_errors_total", "").await > 0.0);

    // What the bucket did not take goes to it without any client asking again.
    s3.fail(Fault::None);
    cold.run_for(Duration::from_secs(2)).await;
    assert_eq!(s3.stored("pins").len(), 2 * Eco::KINDS.len());
}

#[tokio::test]
async fn pins_hold_though_writes_are_throttled() {
    pins_hold_though(503, "SlowDown", |method, _| method == "PUT").await;
}

#[tokio::test]
async fn pins_hold_though_writes_are_forbidden() {
    pins_hold_though(403, "AccessDenied", |method, _| method == "PUT").await;
}

#[tokio::test]
async fn pins_hold_though_listing_fails() {
    pins_hold_though(403, "AccessDenied", |_, uri| uri.contains("list-type")).await;
}

#[tokio::test]
async fn pins_hold_though_documents_cannot_be_read() {
    pins_hold_though(400, "InvalidRequest", |method, uri| {
        method == "GET" && uri.contains("/documents/")
    })
    .await;
}

#[tokio::test]
async fn a_pin_that_alone_cannot_be_read_is_an_error() {
    let (s3, _registry, cold) = rereleased().await;
    s3.refuse(403, "AccessDenied", |_, uri| uri.contains("/pins/") && uri.contains("demo"));
    for eco in Eco::KINDS {
        let refused = cold.install(eco, "demo", "1.0.0").await.unwrap_err();
        refused.assert_error(500, "store_failed", "cannot read the pin");
        assert_eq!(cold.install(eco, "other", "1.0.0").await.unwrap(), b"other");
    }
    s3.fail(Fault::None);
    cold.run_for(PAST_TTL).await;
    assert_pins_hold(&cold).await;
}

#[tokio::test]
async fn a_list_that_cannot_be_read_keeps_its_first_seen_dates() {
    let (s3, registry, clock) = (S3::start().await, Registry::start().await, Clock::frozen());
    let lists = registry.lists("");
    let config =
        s3.config("") + &format!("contexts: {{default: {{policy: {{min_age: 7d}}, {lists}}}}}");
    let replica = async || Mirror::over(Cli::new(&config), clock.clone()).await;
    let first = replica().await;
    for version in ["1.0.0", "2.0.0"] {
        registry.publish(Eco::Module, "demo", version, version);
        first.run_for(PAST_TTL).await;
        assert_eq!(first.versions(Eco::Module, "demo").await.unwrap(), ["1.0.0"]);
    }
    s3.refuse(400, "InvalidRequest", |method, uri| {
        method == "GET" && uri.contains("versions.json")
    });
    replica().await.versions(Eco::Module, "demo").await.unwrap();
    s3.fail(Fault::None);
    assert_eq!(replica().await.versions(Eco::Module, "demo").await.unwrap(), ["1.0.0"]);
}

#[tokio::test]
async fn a_name_whose_pins_cannot_be_listed_does_not_fall_through() {
    let (s3, private, public) =
        (S3::start().await, Registry::start().await, Registry::start().await);
    let (own, default) = (private.lists(""), public.lists(""));
    let config = s3.config("") + &format!("contexts: {{default: {{{default}}}, team: {{{own}}}}}");
    let mut warm = Mirror::start(&config).await;
    for eco in Eco::KINDS {
        public.publish(eco, "demo", "1.0.0", "public");
        private.publish(eco, "demo", "1.0.0", "private");
        warm.context("team").install(eco, "demo", "1.0.0").await.unwrap();
        private.withdraw(eco, "demo", "1.0.0");
    }
    warm.stop().await;
    s3.refuse(403, "AccessDenied", |_, uri| uri.contains("list-type"));
    let cold = Mirror::start(&config).await;
    cold.run_for(PAST_TTL).await;
    for eco in Eco::KINDS {
        let refused = cold.context("team").install(eco, "demo", "1.0.0").await.unwrap_err();
        refused.assert_error(500, "store_failed", "cannot list");
    }
}

#[tokio::test]
async fn every_pinned_platform_keeps_its_hash_though_listing_fails() {
    let (s3, registry) = (S3::start().await, Registry::start().await);
    let config = s3.config("") + &registry.config("");
    registry.publish(Eco::Provider, "demo", "1.0.0", "first");
    let mut warm = Mirror::start(&config).await;
    let platforms = ["--platform", "linux_amd64", "--platform", "darwin_arm64"];
    warm.cli.ok(&[&["prefetch", &Eco::Provider.reference("demo")], &platforms[..]].concat()).await;
    let path = client::offer_path(Eco::NetworkMirror, "demo", "1.0.0");
    let before = warm.json(&path).await;
    warm.stop().await;

    registry.publish(Eco::Provider, "demo", "1.0.0", "second");
    s3.refuse(403, "AccessDenied", |_, uri| uri.contains("list-type"));
    let cold = Mirror::start(&config).await;
    cold.run_for(PAST_TTL).await;
    let after = cold.json(&path).await;
    for platform in ["linux_amd64", "darwin_arm64"] {
        assert_eq!(after["archives"][platform]["hashes"], before["archives"][platform]["hashes"]);
    }
}

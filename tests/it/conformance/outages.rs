//! What was served keeps being served, and a failure is never a 404.

use std::time::Duration;

use futures_util::future::join_all;

use super::demo;
use crate::support::client::{list_path, offer_path};
use crate::support::origin::Gate;
use crate::support::*;

for_every_ecosystem!(
    every_kind_of_outage_gets_stale_answers,
    a_stale_answer_is_the_latest_of_any_replica,
    a_silent_upstream_costs_one_short_wait,
    retry_after_is_obeyed,
    a_failure_with_nothing_cached_names_its_cause,
);
for_every_registry!(
    a_cold_timeout_is_a_504_and_the_fetch_goes_on,
    a_passing_failure_is_retried,
    a_new_version_is_found_within_the_ttl,
    offline_lists_only_what_is_held,
    a_damaged_file_or_document_is_fetched_again,
    a_damaged_pin_is_a_clear_error,
);

async fn every_kind_of_outage_gets_stale_answers(eco: Eco) {
    let (registry, mut mirror, _) = demo(eco, "one").await;
    mirror.versions(eco, "demo").await.unwrap();
    let archive = mirror.download(eco, "demo", "1.0.0").await.unwrap();
    let outages = [
        Script::status(429),
        Script::status(503),
        Script::status(401),
        Script::html(403),
        Script::html(404),
        Script::status(404).header("x-amzn-waf-reason", "geo"),
        Script::html(200),
        Script::bytes("{\"versions\": [{\"vers"),
        Script::bytes("[1]"),
    ];
    for outage in outages {
        registry.outage(Some(outage));
        mirror.advance(PAST_TTL);
        assert_eq!(
            mirror.get(&list_path(eco, "demo")).await.header("cache-status"),
            "plugmirror; hit; detail=stale"
        );
        assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["1.0.0"]);
        assert_eq!(mirror.download(eco, "demo", "1.0.0").await.unwrap(), archive);
    }
    assert!(mirror.metric("cache_results_total", "stale").await >= 9.0);

    registry.stop();
    mirror = mirror.restart().await;
    assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["1.0.0"]);
    assert_eq!(mirror.download(eco, "demo", "1.0.0").await.unwrap(), archive);
    assert_eq!(mirror.metric("upstream_up", "").await, 1.0, "one of the two names is down");
}

async fn a_stale_answer_is_the_latest_of_any_replica(eco: Eco) {
    let (registry, first, _) = demo(eco, "one").await;
    registry.publish(eco, "other", "1.0.0", "one");
    let second = Mirror::over(first.cli.clone(), first.clock.clone()).await;
    for replica in [&first, &second] {
        for name in ["demo", "other"] {
            replica.versions(eco, name).await.unwrap();
            registry.publish(eco, name, "2.0.0", "two");
        }
        first.advance(PAST_TTL);
    }
    registry.outage(Some(Script::status(401)));
    // By the second name, the upstream is known to be down, and is not waited for.
    for name in ["demo", "other"] {
        assert_eq!(first.versions(eco, name).await.unwrap(), ["1.0.0", "2.0.0"]);
    }
}

async fn a_silent_upstream_costs_one_short_wait(eco: Eco) {
    let (registry, mirror, _) = demo(eco, "one").await;
    mirror.versions(eco, "demo").await.unwrap();
    mirror.install(eco, "demo", "1.0.0").await.unwrap();
    registry.outage(Some(Script::silence()));
    registry.forget_requests();
    mirror.advance(PAST_TTL);

    let pass_the_wait = async {
        registry.api.wait_for(1, |_| true).await;
        mirror.advance(Duration::from_secs(if eco == Eco::Git { 4 } else { 2 }));
    };
    assert_eq!(tokio::join!(mirror.versions(eco, "demo"), pass_the_wait).0.unwrap(), ["1.0.0"]);
    let slow_reports = || mirror.logs().matches("upstream is slow").count();
    let reported = slow_reports();
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"one");
    assert!(
        reported > 0 && slow_reports() == reported,
        "an upstream that is known to be down was waited for"
    );
}

async fn retry_after_is_obeyed(eco: Eco) {
    let (registry, mirror, _) = demo(eco, "one").await;
    mirror.versions(eco, "demo").await.unwrap();
    registry.api.outage(Some(Script::status(429).header("retry-after", "120")));
    mirror.advance(PAST_TTL);
    mirror.versions(eco, "demo").await.unwrap();

    registry.api.outage(None);
    registry.publish(eco, "demo", "1.1.0", "two");
    registry.forget_requests();
    mirror.advance(Duration::from_secs(60));
    assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["1.0.0"]);
    let refused = mirror.install(eco, "other", "1.0.0").await.unwrap_err();
    refused.assert_error(502, "upstream_failed", "429");
    assert!((1..=60).contains(&refused.header("retry-after").parse::<u32>().unwrap()));
    assert_eq!(registry.requests(), 0);

    mirror.advance(Duration::from_secs(61));
    assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["1.0.0", "1.1.0"]);
}

async fn a_failure_with_nothing_cached_names_its_cause(eco: Eco) {
    let (registry, mirror, _) = demo(eco, "one").await;
    let blocked = Script::status(404).header("x-amzn-waf-reason", "geo");
    for (outage, cause) in [
        (Script::status(500), "500"),
        (Script::status(401), "401"),
        (blocked, "geo"),
        (Script::html(200), "HTML"),
    ] {
        registry.outage(Some(outage));
        let refused = mirror.versions(eco, "demo").await.unwrap_err();
        refused.assert_error(502, "upstream_failed", cause);
        assert_has(refused.text(), &registry.api.url);
    }
    registry.outage(None);
    assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["1.0.0"]);
    assert_eq!(mirror.install(eco, "other", "1.0.0").await.unwrap_err().status, 404);

    registry.stop();
    mirror.advance(PAST_TTL);
    mirror.install(eco, "other", "1.0.0").await.unwrap_err().assert_error(
        502,
        "upstream_failed",
        "cannot reach",
    );
}

async fn a_cold_timeout_is_a_504_and_the_fetch_goes_on(eco: Eco) {
    let (registry, mirror, _) = demo(eco, "one").await;
    let (gate, path) = (Gate::new(), eco.list_path("demo"));
    registry.api.edit(&path, |script| script.hold = Some(gate.clone()));
    let pass_the_deadline = async {
        registry.api.wait_for_hit(&path).await;
        mirror.advance(Duration::from_secs(if eco == Eco::Cozy { 4 } else { 8 }));
    };
    tokio::join!(mirror.versions(eco, "demo"), pass_the_deadline).0.unwrap_err().assert_error(
        504,
        "upstream_timeout",
        "try again",
    );
    gate.cancel();
    assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["1.0.0"]);
    assert_eq!(registry.api.hits(&path), 1);
}

async fn a_passing_failure_is_retried(eco: Eco) {
    let (registry, mirror, _) = demo(eco, "one").await;
    let path = eco.list_path("demo");
    registry.api.once(&path, Script::status(502));
    registry.api.once(&path, Script { cut_after: Some(5), ..registry.api.script(&path) });
    assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["1.0.0"]);
}

async fn a_new_version_is_found_within_the_ttl(eco: Eco) {
    let (registry, first, _) = demo(eco, "one").await;
    let second = Mirror::over(first.cli.clone(), first.clock.clone()).await;
    for replica in [&first, &second] {
        assert_eq!(replica.versions(eco, "demo").await.unwrap(), ["1.0.0"]);
    }
    registry.publish(eco, "demo", "1.1.0", "two");
    for replica in [&first, &second] {
        assert_eq!(replica.install(eco, "demo", "1.1.0").await.unwrap(), b"two");
        assert_eq!(replica.versions(eco, "demo").await.unwrap(), ["1.0.0", "1.1.0"]);
    }

    registry.forget_requests();
    first.advance(Duration::from_secs(31));
    let missing = if eco == Eco::Influxdb {
        "/influxdb/artifacts/demo-9.9.9.tar.gz".to_owned()
    } else {
        offer_path(eco, "demo", "9.9.9")
    };
    for _ in 0..10 {
        assert!(
            join_all((0..10).map(|_| first.get(&missing)))
                .await
                .iter()
                .all(|got| got.status == 404)
        );
    }
    assert_eq!(registry.requests(), 1);
}

async fn offline_lists_only_what_is_held(eco: Eco) {
    let (registry, mirror, _) = demo(eco, "one").await;
    registry.publish(eco, "demo", "1.1.0", "two");
    registry.publish(eco, "demo", "1.2.0", "evicted");
    mirror.install(eco, "demo", "1.2.0").await.unwrap();
    mirror.evict_all();
    mirror.install(eco, "demo", "1.0.0").await.unwrap();
    mirror.locate(eco, "demo", "1.1.0").await.unwrap();

    let mirror = mirror.restart_with(&format!("offline: true\n{}", registry.config(""))).await;
    registry.forget_requests();
    mirror.advance(DAY);
    assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["1.0.0"]);
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"one");
    for (name, version) in [("demo", "1.1.0"), ("demo", "1.2.0"), ("other", "1.0.0")] {
        mirror
            .install(eco, name, version)
            .await
            .unwrap_err()
            .assert_error(404, "not_held", "offline");
    }
    assert_eq!(registry.api.connections() + registry.files.connections(), 0);

    let mirror = mirror.restart_with(&registry.config("")).await;
    assert_eq!(mirror.install(eco, "demo", "1.1.0").await.unwrap(), b"two");
}

async fn a_damaged_file_or_document_is_fetched_again(eco: Eco) {
    let (registry, mut mirror, published) = demo(eco, noise(1, 200_000)).await;
    mirror.versions(eco, "demo").await.unwrap();
    let archive = mirror.download(eco, "demo", "1.0.0").await.unwrap();
    let garble = |bytes: &mut Vec<u8>| {
        let middle = bytes.len() / 2;
        bytes[middle] ^= 1;
    };
    let damages: [fn(&mut Vec<u8>); 3] =
        [garble, |bytes| bytes.truncate(bytes.len() / 2), Vec::clear];
    for (round, damage) in damages.into_iter().enumerate() {
        for restarts in [false, true] {
            for path in [
                mirror.stored("files"),
                if restarts { mirror.stored("documents") } else { Vec::new() },
            ]
            .concat()
            {
                let mut bytes = std::fs::read(&path).unwrap();
                damage(&mut bytes);
                std::fs::write(path, bytes).unwrap();
            }
            mirror = if restarts { mirror.restart().await } else { mirror };
            assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["1.0.0"]);
            assert_eq!(mirror.download(eco, "demo", "1.0.0").await.unwrap(), archive);
        }
        assert_eq!(registry.files.hits(&published.path), 3 + round * 2);
    }
}

async fn a_damaged_pin_is_a_clear_error(eco: Eco) {
    let (registry, mirror, _) = demo(eco, "one").await;
    registry.publish(eco, "demo", "1.1.0", "two");
    let url = mirror.locate(eco, "demo", "1.0.0").await.unwrap().url.replace(&mirror.base, "");
    let digest = sha256(mirror.download(eco, "demo", "1.0.0").await.unwrap());
    let pin = &mirror.stored("pins")[0];
    std::fs::write(pin, std::fs::read_to_string(pin).unwrap().replace(&digest, &sha256("other")))
        .unwrap();

    let mirror = mirror.restart().await;
    mirror.get(&url).await.assert_error(500, "store_failed", "plugmirror purge");
    assert_eq!(mirror.install(eco, "demo", "1.1.0").await.unwrap(), b"two");
    mirror.cli.ok(&["purge", &format!("{}@1.0.0", eco.reference("demo"))]).await;
    assert_eq!(mirror.get(&url).await.status, 200);
}

//! What a client asks for in vain costs little, and costs other clients nothing.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::demo;
use super::hierarchy::two;
use crate::support::client::offer_path;
use crate::support::s3::S3;
use crate::support::*;

for_every_ecosystem!(
    refusals_cost_a_bounded_number_of_requests,
    unknown_names_leave_nothing_in_the_store,
    a_hung_upstream_holds_up_no_other,
);
for_every_registry!(a_corrupt_file_is_tried_three_times_and_then_with_pauses,);

async fn a_corrupt_file_is_tried_three_times_and_then_with_pauses(eco: Eco) {
    let (registry, mirror, published) = demo(eco, "one").await;
    registry.files.set(&published.path, Script::bytes("corrupt"));
    let url = mirror.locate(eco, "demo", "1.0.0").await.unwrap().url;
    // The first pause is a second of real time, so a slow machine may fit in a few more attempts.
    for _ in 0..30 {
        mirror.get(&url).await.assert_error(502, "verification_failed", "checksum mismatch");
    }
    assert!((3..=6).contains(&registry.files.hits(&published.path)));

    registry.files.set(&published.path, Script::bytes(published.archive));
    mirror.advance(Duration::from_secs(30));
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"one");
}

async fn refusals_cost_a_bounded_number_of_requests(eco: Eco) {
    let (s3, registry) = (S3::start().await, Registry::start().await);
    registry.publish(eco, "demo", "1.0.0", "one");
    // A list of refs is no refusal, and by default is read anew for each request.
    let config = format!("cache: {{refs_ttl: 5s}}\n{}{}", s3.config(""), registry.config(""));
    let (mirror, offline) =
        (Mirror::start(&config).await, Mirror::start(&format!("offline: true\n{config}")).await);
    let cost = async |mirror: &Mirror, name: &str, status: u16| {
        let path = match eco {
            Eco::Influxdb => format!("/influxdb/artifacts/{name}-7.0.0.tar.gz"),
            _ => offer_path(eco, name, "7.0.0"),
        };
        registry.forget_requests();
        s3.take_requests();
        for _ in 0..60 {
            assert_eq!(mirror.get(&path).await.status, status);
        }
        let cost = (registry.requests(), s3.take_requests().len());
        assert!(
            cost.0 <= 10 && cost.1 <= if eco == Eco::Git { 30 } else { 25 },
            "{cost:?} requests for {path}, a {status}"
        );
    };
    // A client does not tell the mirror which tag it is after, so there the list is the answer.
    cost(&mirror, "demo", if eco == Eco::Git { 200 } else { 404 }).await;
    cost(&mirror, "unknown", 404).await;
    cost(&offline, "unknown", 404).await;
    mirror.advance(PAST_TTL);
    registry.api.handle(|asked| (!asked.path.contains("well-known")).then(|| Script::status(401)));
    cost(&mirror, "failing", 502).await;
}

async fn unknown_names_leave_nothing_in_the_store(eco: Eco) {
    let (_private, _public, mirror) = two(eco, "").await;
    mirror.install(eco, "demo", "1.0.0").await.unwrap();
    let ask = async |number: u32| {
        let (name, version) = (format!("nothing{number}"), format!("7.0.{number}"));
        mirror.install(eco, &name, "1.0.0").await.unwrap_err();
        mirror.install(eco, "demo", &version).await.unwrap_err();
        if eco == Eco::Cozy {
            for route in ["", "/slugs", "/maintenance", "/demo/icon"] {
                mirror.get(&format!("/cozy/{name}/registry{route}")).await;
            }
            for place in ["demo", "demo/1.0.0", "demo/stable/latest"] {
                mirror.get(&format!("/cozy/registry/{place}/screenshots/{name}.png")).await;
            }
        }
        files_under(&mirror.cli.store())
    };
    // The first round stores what these requests read about `demo` itself.
    let stored = ask(1).await;
    assert_eq!(ask(2).await, stored);
    assert!(stored.iter().all(|path| !path.to_str().unwrap().contains("nothing")));
}

async fn a_hung_upstream_holds_up_no_other(eco: Eco) {
    let (hung, good) = (Registry::start().await, Registry::start().await);
    good.publish(eco, "demo", "1.0.0", "one");
    // One slot, and sixteen places behind it.
    let versions: Vec<String> = (0..18).map(|patch| format!("1.0.{patch}")).collect();
    for version in &versions {
        hung.publish(Eco::Influxdb, "slow", version, "never");
    }
    hung.files.outage(Some(Script::silence()));
    let (default, team) = (hung.lists(""), good.lists(""));
    let config =
        format!("limits: {{fills: 1}}\ncontexts: {{default: {{{default}}}, team: {{{team}}}}}");
    let mirror = Mirror::start(&config).await;
    let waiting = versions.iter().map(|version| mirror.install(Eco::Influxdb, "slow", version));
    let mut waiting: FuturesUnordered<_> = waiting.collect();
    waiting.next().await.unwrap().unwrap_err().assert_error(503, "overloaded", "limits.fills");
    assert_eq!(mirror.context("team").install(eco, "demo", "1.0.0").await.unwrap(), b"one");
}

#[tokio::test]
async fn unknown_spaces_leave_nothing_in_a_childs_store() {
    let registry = Registry::start().await;
    let parent = Mirror::start(&registry.config("")).await;
    let child = Mirror::start(&format!("parent: '{}'", parent.base)).await;
    for list in ["", "/slugs", "/maintenance"] {
        child.get(&format!("/cozy/unknown/registry{list}")).await.ok().unwrap();
    }
    assert_eq!([parent.stored("documents").len(), child.stored("documents").len()], [0, 0]);
}

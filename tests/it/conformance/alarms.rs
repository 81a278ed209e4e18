//! A version that was served never changes its bytes, or disappears, in silence.

use std::time::Duration;

use super::hierarchy::two;
use crate::support::s3::S3;
use crate::support::*;

for_every_ecosystem!(
    an_alarm_stands_on_every_replica_until_purge,
    a_new_owner_with_other_bytes_raises_the_alarm,
    a_new_owner_without_the_version_raises_the_alarm,
    only_a_context_that_was_served_has_lost_anything,
    what_default_was_served_alone_counts_after_a_context_is_added,
);
for_every_registry!(a_new_owner_with_the_same_bytes_raises_none,);

/// How many alarms stand, once a purge or another replica's alarm can have been noticed.
async fn alarms(mirror: &Mirror) -> f64 {
    mirror.advance(Duration::from_secs(1));
    let standing = mirror.metric("rerelease_alarms", "").await;
    let all_clear = mirror.admin.get("/").await.text().contains("No held version has changed");
    assert_eq!(all_clear, standing == 0.0);
    standing
}

/// How many of the public registry's two versions one install is served. A clone has every tag.
fn served_of_two(eco: Eco) -> f64 {
    if eco == Eco::Git { 2.0 } else { 1.0 }
}

async fn an_alarm_stands_on_every_replica_until_purge(eco: Eco) {
    let (s3, registry) = (S3::start().await, Registry::start().await);
    let config = s3.config("") + &registry.config("");
    let (first, second) = (Mirror::start(&config).await, Mirror::start(&config).await);
    for payload in ["first", "second"] {
        assert_eq!(alarms(&second).await, 0.0);
        registry.publish(eco, "demo", "1.0.0", payload);
        first.run_for(PAST_TTL).await;
        assert_eq!(first.install(eco, "demo", "1.0.0").await.unwrap(), b"first");
    }
    // Neither upstream taking it back, nor another command, nor a restart ends the alarm.
    registry.publish(eco, "demo", "1.0.0", "first");
    registry.publish(eco, "other", "1.0.0", "other");
    first.cli.ok(&["prefetch", &eco.reference("other"), "--platform", "linux_amd64"]).await;
    assert_eq!(alarms(&first).await, 1.0);
    let first = first.restart().await;
    assert_eq!([alarms(&first).await, alarms(&second).await], [1.0, 1.0]);
    assert_eq!(second.metric("rereleases_total", "").await, 1.0);

    second.cli.ok(&["purge", &eco.reference("demo")]).await;
    assert_eq!([alarms(&first).await, alarms(&second).await], [0.0, 0.0]);
    assert!(s3.stored("alarms").is_empty());
}

async fn a_new_owner_with_other_bytes_raises_the_alarm(eco: Eco) {
    let (private, _public, mirror) = two(eco, "").await;
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"public");
    private.publish(eco, "demo", "1.0.0", "private");
    mirror.advance(PAST_TTL);
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"private");
    assert_eq!(alarms(&mirror).await, served_of_two(eco));
    assert_has(logs(), "an earlier upstream has taken over a name");
    let explained =
        mirror.cli.ok(&["explain", &eco.reference("demo"), "--platform", "linux_amd64"]).await;
    assert_has(explained.out, "the name has passed to");
}

async fn a_new_owner_without_the_version_raises_the_alarm(eco: Eco) {
    let (private, _public, mirror) = two(eco, "").await;
    mirror.install(eco, "demo", "1.0.0").await.unwrap();
    private.publish(eco, "demo", "2.0.0", "private");
    mirror.advance(PAST_TTL);
    assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["2.0.0"]);
    let raised = alarms(&mirror).await;
    // Cozy still takes that version from the next registry, so there nothing is lost.
    let installed = mirror.install(eco, "demo", "1.0.0").await.map_err(|got| got.status);
    let expected = if eco == Eco::Cozy {
        (0.0, Ok(b"public".to_vec()))
    } else {
        (served_of_two(eco), Err(404))
    };
    assert_eq!((raised, installed), expected);
}

async fn a_new_owner_with_the_same_bytes_raises_none(eco: Eco) {
    let (private, _public, mirror) = two(eco, "on_error: next").await;
    private.publish(eco, "demo", "1.0.0", "public");
    private.outage(Some(Script::status(401)));
    mirror.install(eco, "demo", "1.0.0").await.unwrap();
    private.outage(None);
    mirror.advance(PAST_TTL);
    mirror.install(eco, "demo", "1.0.0").await.unwrap();
    assert_eq!((mirror.stored("pins").len(), alarms(&mirror).await), (2, 0.0));
}

async fn only_a_context_that_was_served_has_lost_anything(eco: Eco) {
    let (private, public) = (Registry::start().await, Registry::start().await);
    let (own, default) = (private.lists(""), public.lists(""));
    let config = format!("contexts: {{default: {{{default}}}, team: {{{own}}}}}");
    let mirror = Mirror::start(&config).await;
    for (name, context) in [("always", "default"), ("later", "default"), ("later", "team")] {
        public.publish(eco, name, "1.0.0", "public");
        mirror.context(context).install(eco, name, "1.0.0").await.unwrap();
    }
    let mirror = mirror.restart().await;
    for (name, standing) in [("always", 0.0), ("later", 1.0)] {
        private.publish(eco, name, "1.0.0", "private");
        mirror.advance(PAST_TTL);
        assert_eq!(mirror.context("team").install(eco, name, "1.0.0").await.unwrap(), b"private");
        assert_eq!(alarms(&mirror).await, standing);
    }
}

async fn what_default_was_served_alone_counts_after_a_context_is_added(eco: Eco) {
    let (private, public, mirror) = two(eco, "").await;
    mirror.install(eco, "demo", "1.0.0").await.unwrap();
    let upstreams = [private.upstream(eco, ""), public.upstream(eco, "")].join(", ");
    let contexts = format!("contexts: {{default: {{{}: [{upstreams}]}}, team: {{}}}}", eco.key());
    mirror.reload_with(&contexts).await;
    mirror.context("team").install(eco, "demo", "1.0.0").await.unwrap();
    let mirror = mirror.restart().await;
    private.publish(eco, "demo", "1.0.0", "private");
    mirror.advance(PAST_TTL);
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"private");
    assert_eq!(alarms(&mirror).await, served_of_two(eco));
}

#[tokio::test]
async fn a_new_owner_whose_release_is_refused_raises_the_alarm() {
    for eco in [Eco::Provider, Eco::Celerity] {
        let (private, _public, mirror) =
            two(eco, &format!("trusted_keys: [{}]", "A".repeat(40))).await;
        mirror.install(eco, "demo", "1.0.0").await.unwrap();
        private.publish(eco, "demo", "1.0.0", "public");
        mirror.advance(PAST_TTL);
        assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap_err().status, 502);
        assert_eq!(alarms(&mirror).await, 1.0);
    }
}

/// Copies a package's only record in `area` to `count` other versions.
fn multiply(mirror: &Mirror, area: &str, package: &str, count: usize) {
    let mut records = mirror.stored(area);
    records.retain(|path| path.to_str().unwrap().contains(package));
    let [record] = &records[..] else { panic!("{records:?}") };
    let bytes = std::fs::read(record).unwrap();
    for number in 0..count {
        write(record.to_str().unwrap().replace("/1.0.0/", &format!("/2.0.{number}/")), &bytes);
    }
}

#[tokio::test]
async fn alarms_are_capped_for_each_upstream_and_always_reported() {
    let eco = Eco::Provider;
    let (noisy, quiet) = (Registry::start().await, Registry::start().await);
    let (first, second) = (noisy.upstream(eco, "name: a"), quiet.upstream(eco, "name: b"));
    let key = eco.key();
    let config =
        format!("contexts: {{default: {{{key}: [{first}]}}, team: {{{key}: [{second}]}}}}");
    let rerelease = async |mirror: &Mirror, registry: &Registry, context: &str, name: &str| {
        for payload in ["first", "second"] {
            registry.publish(eco, name, "1.0.0", payload);
            for _ in 0..2 {
                mirror.advance(PAST_TTL);
                let got = mirror.context(context).install(eco, name, "1.0.0").await;
                assert_eq!(got.unwrap(), b"first");
            }
        }
    };
    let counts = async |mirror: &Mirror, metric: &str| {
        mirror.advance(Duration::from_secs(1));
        // A scrape starts reading the store, but waits only briefly for the result.
        mirror.admin.get("/metrics").await;
        mirror.server().settled().await;
        [mirror.metric(metric, "\"a\"").await, mirror.metric(metric, "\"b\"").await]
    };
    let mirror = Mirror::start(&config).await;
    rerelease(&mirror, &quiet, "team", "earlier").await;
    rerelease(&mirror, &noisy, "default", "flood").await;
    for area in ["pins", "alarms"] {
        multiply(&mirror, area, "flood", 1010);
    }
    let mirror = mirror.restart().await;
    assert_eq!(counts(&mirror, "rerelease_alarms").await, [1000.0, 1.0]);
    assert_has(mirror.admin.get("/").await.text(), "but b now offers");

    rerelease(&mirror, &quiet, "team", "later").await;
    rerelease(&mirror, &noisy, "default", "overflow").await;
    assert_eq!(counts(&mirror, "rerelease_alarms").await, [1000.0, 2.0]);
    assert_eq!(counts(&mirror, "rereleases_total").await, [1001.0, 2.0]);
    for name in ["later", "overflow"] {
        let is_alarm = |line: &&str| line.contains("re-release: ") && line.contains(name);
        assert_eq!(logs().lines().filter(is_alarm).count(), 1, "{name}");
    }
}

#[tokio::test]
async fn a_tag_that_moves_beside_twenty_alarms_is_still_logged_and_counted() {
    let registry = Registry::start().await;
    let versions: Vec<String> = (10..31).map(|minor| format!("1.{minor}.0")).collect();
    let mirror = Mirror::start(&registry.config("")).await;
    for (moved, payload) in
        [(&versions[..], "first"), (&versions[1..], "moved"), (&versions[..1], "moved"), (&[], "")]
    {
        for version in moved {
            registry.publish(Eco::Git, "demo", version, payload);
        }
        mirror.advance(PAST_TTL);
        mirror.refs("demo").await.unwrap();
    }
    assert_eq!((alarms(&mirror).await, mirror.metric("rereleases_total", "").await), (20.0, 21.0));
    let is_about_it = |line: &&str| line.contains("re-release") && line.contains("@v1.10.0");
    assert_eq!(mirror.logs().lines().filter(is_about_it).count(), 1);
}

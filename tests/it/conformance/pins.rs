//! The first bytes stay in force.

use super::demo;
use crate::support::*;

for_every_ecosystem!(on_change_accept_takes_the_new_bytes,);
for_every_registry!(
    a_withdrawn_release_stays_listed_and_served,
    a_rerelease_is_refused_until_purged,
    an_unheld_release_follows_upstream,
    a_digest_opens_no_file_of_another_upstream,
    a_bundle_carries_a_release_across_a_gap,
);

async fn a_withdrawn_release_stays_listed_and_served(eco: Eco) {
    let (registry, mirror, _) = demo(eco, "one").await;
    registry.publish(eco, "demo", "1.1.0", "two");
    registry.publish(eco, "demo", "1.2.0", "three");
    let archive = mirror.download(eco, "demo", "1.0.0").await.unwrap();
    registry.withdraw(eco, "demo", "1.0.0");
    registry.withdraw(eco, "demo", "1.1.0");
    mirror.advance(PAST_TTL);
    assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["1.0.0", "1.2.0"]);
    assert_eq!(mirror.download(eco, "demo", "1.0.0").await.unwrap(), archive);

    registry.withdraw(eco, "demo", "1.2.0");
    mirror.advance(PAST_TTL);
    let mirror = mirror.restart().await;
    assert!(mirror.versions(eco, "demo").await.unwrap().contains(&"1.0.0".to_owned()));
    assert_eq!(mirror.download(eco, "demo", "1.0.0").await.unwrap(), archive);
}

async fn a_rerelease_is_refused_until_purged(eco: Eco) {
    let (registry, mirror, _) = demo(eco, "first").await;
    let archive = mirror.download(eco, "demo", "1.0.0").await.unwrap();
    registry.publish(eco, "demo", "1.0.0", "second");
    mirror.advance(PAST_TTL);
    for _ in 0..2 {
        assert_eq!(
            mirror.locate(eco, "demo", "1.0.0").await.unwrap().sha256,
            Some(sha256(&archive))
        );
        assert_eq!(mirror.download(eco, "demo", "1.0.0").await.unwrap(), archive);
    }
    assert_eq!(mirror.metric("rereleases_total", "").await, 1.0);
    assert_has(mirror.logs(), "re-release: upstream changed a held version");
    assert_has(mirror.admin.get("/").await.text(), "now offers");

    mirror.evict_all();
    let mirror = mirror.restart().await;
    let reference = format!("{}@1.0.0", eco.reference("demo"));
    mirror.install(eco, "demo", "1.0.0").await.unwrap_err().assert_error(
        502,
        "verification_failed",
        &format!("plugmirror purge {reference}"),
    );
    assert!(mirror.stored("files").is_empty());

    mirror.cli.ok(&["purge", &reference]).await;
    assert_has(mirror.admin.get("/").await.text(), "No held version has changed");
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"second");
}

async fn on_change_accept_takes_the_new_bytes(eco: Eco) {
    let registry = Registry::start().await;
    let mirror = Mirror::start(&registry.config("on_change: accept")).await;
    for payload in ["first", "second"] {
        registry.publish(eco, "demo", "1.0.0", payload);
        mirror.advance(PAST_TTL);
        assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), payload.as_bytes());
    }
    assert_eq!(mirror.metric("rereleases_total", "").await, 1.0);
    registry.stop();
    assert_eq!(mirror.restart().await.install(eco, "demo", "1.0.0").await.unwrap(), b"second");
}

async fn an_unheld_release_follows_upstream(eco: Eco) {
    let (registry, mirror, _) = demo(eco, "first").await;
    mirror.locate(eco, "demo", "1.0.0").await.unwrap();
    registry.publish(eco, "demo", "1.0.0", "second");
    // The digest that the mirror has cached is the old one, and the failure makes it ask again.
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap_err().status, 502);
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"second");
}

async fn a_digest_opens_no_file_of_another_upstream(eco: Eco) {
    let (private, public) = (Registry::start().await, Registry::start().await);
    private.publish(eco, "demo", "1.0.0", "private");
    let claimed = public.publish(eco, "demo", "1.0.0", "private");
    public.files.set(&claimed.path, Script::bytes("it only knows the digest"));
    let mirror = Mirror::start(&format!(
        "contexts: {{default: {{{}}}, team: {{inherit: false, {}}}}}",
        public.lists(""),
        private.lists("")
    ))
    .await;
    assert_eq!(mirror.context("team").install(eco, "demo", "1.0.0").await.unwrap(), b"private");
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap_err().status, 502);
}

async fn a_bundle_carries_a_release_across_a_gap(eco: Eco) {
    let registry = Registry::start().await;
    for version in ["1.0.0", "1.1.0", "2.0.0"] {
        registry.publish(eco, "demo", version, version);
    }
    let (outside, wanted) =
        (Cli::new(&registry.config("")), format!("{}@~> 1.0", eco.reference("demo")));
    outside.ok(&["prefetch", &wanted, "--platform", "linux_amd64"]).await;
    outside.ok(&["export", "--output", "bundle.tar"]).await;
    registry.stop();

    let inside = Mirror::start(&format!("offline: true\n{}", registry.config(""))).await;
    assert!(inside.versions(eco, "demo").await.unwrap_or_default().is_empty());
    inside.cli.ok(&["import", outside.path("bundle.tar").to_str().unwrap()]).await;
    assert_eq!(inside.versions(eco, "demo").await.unwrap(), ["1.1.0"]);
    assert_eq!(inside.install(eco, "demo", "1.1.0").await.unwrap(), b"1.1.0");

    // Not in offline mode, and with upstream gone, the pins alone must do.
    let inside = inside.restart_with(&registry.config("")).await;
    assert!(inside.versions(eco, "demo").await.unwrap().contains(&"1.1.0".to_owned()));
    assert_eq!(inside.install(eco, "demo", "1.1.0").await.unwrap(), b"1.1.0");
}

//! `latest` names a version that can be installed, and describes the tarball that is served.

use super::*;

const LATEST: &str = "/cozy/registry/demo/stable/latest";

/// What each of the three routes calls the latest version.
async fn named(mirror: &Mirror) -> [Value; 3] {
    [
        mirror.json(LATEST).await,
        mirror.json("/cozy/registry/demo").await["latest_version"].take(),
        mirror.json("/cozy/registry").await["data"][0]["latest_version"].take(),
    ]
}

async fn assert_installs(mirror: &Mirror, version: &str) {
    for latest in named(mirror).await {
        let tarball = mirror.get(latest["url"].as_str().unwrap()).await.ok().unwrap().body;
        assert_eq!(
            (&latest["version"], &latest["sha256"]),
            (&json!(version), &json!(sha256(tarball)))
        );
    }
}

async fn assert_recovers(mirror: &Mirror) {
    // The first request may only start the check that the next one relies on.
    mirror.run_for(PAST_TTL).await;
    named(mirror).await;
    mirror.settle().await;
    assert_installs(mirror, "1.1.0").await;
}

/// 1.0.0 is held. 1.1.0 has been looked at, but not installed.
async fn with_an_update() -> (Registry, Mirror, registry::Published) {
    let registry = Registry::start().await;
    registry.publish(Eco::Cozy, "demo", "1.0.0", "one");
    let mirror = Mirror::start(&registry.config("")).await;
    assert_installs(&mirror, "1.0.0").await;
    let update = registry.publish(Eco::Cozy, "demo", "1.1.0", "two");
    mirror.advance(PAST_TTL);
    assert!(named(&mirror).await.iter().all(|latest| latest["version"] == "1.1.0"));
    assert_eq!(registry.files.hits(&update.path), 0);
    (registry, mirror, update)
}

#[tokio::test]
async fn in_an_outage_it_is_the_newest_that_is_held() {
    let (registry, mirror, _) = with_an_update().await;
    registry.outage(Some(Script::status(503)));
    mirror.advance(PAST_TTL);
    assert_installs(&mirror, "1.0.0").await;
    registry.outage(None);
    assert_recovers(&mirror).await;
}

#[tokio::test]
async fn it_steps_back_from_a_tarball_that_fails_until_that_has_been_fetched() {
    let (registry, mirror, update) = with_an_update().await;
    registry.files.set(&update.path, Script::bytes("other bytes"));
    mirror.download(Eco::Cozy, "demo", "1.1.0").await.unwrap_err();
    assert_installs(&mirror, "1.0.0").await;
    registry.files.set(&update.path, Script::bytes(update.archive));
    assert_recovers(&mirror).await;
}

#[tokio::test]
async fn a_rebuilt_tarball_is_described_as_it_is_served() {
    for keys in ["", "on_change: accept"] {
        let registry = Registry::start().await;
        registry.publish(Eco::Cozy, "demo", "1.0.0", "one");
        let mirror = Mirror::start(&registry.config(keys)).await;
        mirror.download(Eco::Cozy, "demo", "1.0.0").await.unwrap();
        registry.publish(Eco::Cozy, "demo", "1.0.0", "rebuilt");
        assert_installs(&mirror, "1.0.0").await;
        mirror.advance(PAST_TTL);
        assert_installs(&mirror, "1.0.0").await;
    }
}

#[tokio::test]
async fn a_beta_without_its_dot_is_stable_as_the_registry_has_it() {
    let registry = Registry::start().await;
    registry.publish(Eco::Cozy, "demo", "1.0.0", "one");
    let mirror = Mirror::start(&registry.config("")).await;
    for version in ["1.1.0-beta10", "1.2.0-beta-3"] {
        registry.publish(Eco::Cozy, "demo", version, version);
        let entry = registry.api.script(&Eco::Cozy.offer_path("demo", version));
        registry.api.set("/registry/demo/stable/latest", entry);
        mirror.advance(PAST_TTL);
        assert_eq!(mirror.json(LATEST).await["version"], version);
        assert_eq!(mirror.install(Eco::Cozy, "demo", version).await.unwrap(), version.as_bytes());
    }
    assert_eq!(
        mirror.json("/cozy/registry/demo/versions").await["stable"].as_array().unwrap().len(),
        3
    );
    assert_eq!(mirror.get("/cozy/registry/demo/1.1.0-beta1").await.status, 400);
}

#[tokio::test]
async fn a_plain_http_tarball_is_fetched_from_the_registrys_own_https_origin() {
    let authority = pki::Authority::new("the company");
    let registry = Registry::on(Origin::listen(Some(&authority)).await, Origin::start().await);
    let published = registry.publish(Eco::Cozy, "demo", "1.0.0", "one");
    registry.api.set(&published.path, Script::bytes(published.archive));
    let cli = Cli::new(&format!("egress: {{ca_files: [ca.pem]}}\n{}", registry.config("")));
    cli.write("ca.pem", authority.pem());
    assert_installs(&Mirror::over(cli, plugmirror::Clock::frozen()).await, "1.0.0").await;
    assert_eq!(registry.files.connections(), 0);
}

#[tokio::test]
async fn it_steps_back_from_a_tarball_that_hangs() {
    let (registry, mirror, update) = with_an_update().await;
    registry.files.set(&update.path, Script::silence());
    let stepped_back = async {
        registry.files.wait_for_hit(&update.path).await;
        mirror.advance(Duration::from_secs(21));
        assert_eq!(mirror.json(LATEST).await["version"], "1.0.0");
    };
    tokio::select! {
        outcome = mirror.download(Eco::Cozy, "demo", "1.1.0") => panic!("{outcome:?}"),
        () = stepped_back => {}
    }
}

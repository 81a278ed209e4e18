//! What the Bluelink CLI relies on.

use super::*;
use crate::prefetch::held;

#[tokio::test]
async fn an_exact_version_installs_while_upstreams_list_fails() {
    let (first, second) = (Registry::start().await, Registry::start().await);
    for eco in [Eco::Celerity, Eco::Module] {
        for version in ["1.0.0", "1.1.0", "1.2.0"] {
            first.publish(eco, "demo", version, version);
        }
        second.publish(eco, "demo", "6.6.6", "public");
        first.api.set(&eco.list_path("demo"), Script::status(500));
        let upstreams =
            format!("{}: [{}, {}]", eco.key(), first.upstream(eco, ""), second.upstream(eco, ""));
        let deny = format!("policy: {{deny: ['{}@1.2.0']}}", eco.reference("demo"));
        let config = format!(
            "contexts: {{default: {{{upstreams}, {deny}}}, slow: {{policy: {{min_age: 1000d}}}}}}"
        );
        let parent = Mirror::start(&config).await;
        let child = Mirror::start(&format!("parent: {}", parent.base)).await;
        assert_eq!(
            parent.context("slow").install(eco, "demo", "1.0.0").await.unwrap_err().status,
            502
        );
        for (mirror, version) in [(&parent, "1.0.0"), (&child, "1.1.0")] {
            assert_eq!(mirror.install(eco, "demo", version).await.unwrap(), version.as_bytes());
        }
        assert_eq!(parent.install(eco, "demo", "1.2.0").await.unwrap_err().status, 403);
        assert_eq!(parent.install(eco, "demo", "6.6.6").await.unwrap_err().status, 502);
        let cli = Cli::new(&config);
        cli.ok(&[
            "prefetch",
            "--platform",
            "linux_amd64",
            &format!("{}@1.0.0", eco.reference("demo")),
        ])
        .await;
        assert_eq!(held(&cli).await.len(), 1);
    }
}

#[tokio::test]
async fn each_spelling_of_a_dependency_stays_on_the_mirror_that_was_asked_and_is_prefetched() {
    let registry = Registry::start().await;
    for version in ["1.0.1", "1.1.0-rc.1", "2.0.0", "3.0.0", "4.0.0"] {
        registry.publish(Eco::Celerity, "core", version, version);
    }
    registry.publish(Eco::Celerity, "demo", "1.0.0", "demo");
    let host = registry.api.address;
    edit_package(&registry, |answer| {
        answer["dependencies"] = json!({
            format!("{host}/acme/core"): "^1.0.0",
            format!("{host}/acme/core@2.0.0"): "^4.0.0",
            "Registry.Bluelink.dev:443/acme/core": "3.0.0",
            "acme/core@~1.0.0": "",
            "mirror.test/acme/core@~1.0.1": "",
        })
    });
    let parent =
        Mirror::start(&format!("public_url: https://mirror.test\n{}", registry.config(""))).await;
    let child = Mirror::start(&format!("parent: {}", parent.base)).await;
    for (mirror, own) in [(&parent, "mirror.test/"), (&child, "")] {
        let expected = json!({
            format!("{own}acme/core"): "^1.0.0",
            format!("{own}acme/core@2.0.0"): "^4.0.0",
            format!("{own}acme/core@3.0.0"): "3.0.0",
            "acme/core@~1.0.0": "",
            format!("{own}acme/core@~1.0.1"): "",
        });
        assert_eq!(
            mirror.json(&offer_path(Eco::Bluelink, "demo", "1.0.0")).await["dependencies"],
            expected
        );
    }
    parent.cli.ok(&["prefetch", "--platform", "linux_amd64", "celerity:acme/demo"]).await;
    child.cli.ok(&["prefetch", "--platform", "linux_amd64", "celerity:acme/demo"]).await;
    let fetched =
        held(&child.cli).await.join(" ").replace(" linux_amd64", "").replace("celerity:acme/", "");
    assert_eq!(fetched, "core@1.0.1 core@1.1.0-rc.1 core@2.0.0 core@3.0.0 demo@1.0.0");
}

#[tokio::test]
async fn in_an_outage_a_held_version_is_listed_first() {
    let registry = Registry::start().await;
    for version in ["1.1.0", "1.0.0"] {
        registry.publish(Eco::Celerity, "demo", version, version);
    }
    let mirror = Mirror::start(&registry.config("")).await;
    mirror.install(Eco::Bluelink, "demo", "1.0.0").await.unwrap();
    let first = async || {
        mirror.json(&client::list_path(Eco::Bluelink, "demo")).await["versions"][0]["version"]
            .take()
    };
    assert_eq!(first().await, "1.1.0");
    registry.outage(Some(Script::status(503)));
    mirror.advance(PAST_TTL);
    assert_eq!(first().await, "1.0.0");
}

#[tokio::test]
async fn an_exact_version_installs_at_the_first_try_while_the_list_hangs() {
    let registry = Registry::start().await;
    registry.publish(Eco::Celerity, "demo", "1.0.0", "one");
    registry.api.set(&Eco::Celerity.list_path("demo"), Script::silence());
    let mirror = Mirror::start(&registry.config("")).await;
    let pass_the_wait = async {
        registry.api.wait_for_hit(&Eco::Celerity.list_path("demo")).await;
        mirror.advance(std::time::Duration::from_secs(5));
    };
    let url =
        tokio::join!(mirror.locate(Eco::Bluelink, "demo", "1.0.0"), pass_the_wait).0.unwrap().url;
    // The download waits for the same request at the origin, so nothing shows that it is waiting.
    let download = async {
        let archive = mirror.get(&url).await.ok().unwrap().body;
        assert_eq!(archives::unpack(&archive)["payload"], b"one");
    };
    mirror.advance_until(std::time::Duration::from_secs(5), download).await;
}

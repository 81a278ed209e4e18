//! A parent's policy, as its children and their users meet it.

use crate::support::*;

const ALL: [Eco; 6] =
    [Eco::Provider, Eco::Module, Eco::Celerity, Eco::Cozy, Eco::Influxdb, Eco::Git];

pub fn denying(registry: &Registry, rule: &str) -> String {
    format!("contexts: {{default: {{policy: {{deny: ['{rule}']}}, {}}}}}", registry.lists(""))
}

/// A registry with the versions 1.0.0 and 1.1.0 of `demo`, and a mirror of it.
async fn parent(eco: Eco) -> (Registry, Mirror) {
    let registry = Registry::start().await;
    for version in ["1.0.0", "1.1.0"] {
        registry.publish(eco, "demo", version, version);
    }
    let parent = Mirror::start(&registry.config("")).await;
    (registry, parent)
}

#[tokio::test]
async fn a_denial_that_a_child_has_seen_stands_while_the_parent_is_down() {
    for (eco, part) in ALL.into_iter().flat_map(|eco| [(eco, ""), (eco, "@1.1.0")]) {
        let (registry, mut parent) = parent(eco).await;
        let config = format!("parent: {}", parent.base);
        let mut child = Mirror::start(&config).await;
        child.install(eco, "demo", "1.1.0").await.unwrap();
        let is_denied = async |child: &Mirror| {
            child.run_for(PAST_TTL).await;
            let outcome = child.install(eco, "demo", "1.1.0").await;
            outcome
                .inspect_err(|got| assert_eq!(got.status, 403, "{eco:?} {}", got.text()))
                .is_err()
        };
        let policy = denying(&registry, &format!("{}{part}", eco.reference("demo")));
        for (parents, expected) in [(&policy, true), (&registry.config(""), false), (&policy, true)]
        {
            parent.reload_with(parents).await;
            assert_eq!(is_denied(&child).await, expected, "{eco:?}{part}");
        }
        parent.stop().await;
        assert!(is_denied(&child).await, "{eco:?}{part}");
        for restarted in [config.clone(), format!("offline: true\n{config}")] {
            child = child.restart_with(&restarted).await;
            assert!(is_denied(&child).await, "{eco:?}{part} {restarted}");
        }
    }
}

#[tokio::test]
async fn a_warm_child_lists_what_its_parent_does() {
    for eco in Eco::KINDS {
        let (registry, parent) = parent(eco).await;
        let child = Mirror::start(&format!("parent: {}", parent.base)).await;
        child.install(eco, "demo", "1.1.0").await.unwrap();
        parent.reload_with(&denying(&registry, &format!("{}@1.1.0", eco.reference("demo")))).await;
        child.run_for(PAST_TTL).await;
        assert_eq!(child.versions(eco, "demo").await.unwrap(), ["1.0.0"], "{eco:?}");
    }
}

#[tokio::test]
async fn explain_and_prefetch_name_a_parents_denial_also_two_levels_up() {
    for eco in Eco::KINDS {
        let (registry, top) = parent(eco).await;
        let reference = eco.reference("demo");
        top.reload_with(&denying(&registry, &format!("{reference}@1.1.0"))).await;
        let middle = Mirror::start(&format!("parent: {}", top.base)).await;
        for (parent, wanted) in [(&top, "1.1.0"), (&top, ">= 1.1"), (&middle, ">= 1.1")] {
            let cli = Cli::new(&format!("parent: {}", parent.base));
            for command in ["explain", "prefetch"] {
                let ran = cli.run(&[command, &format!("{reference}@{wanted}")]).await.expect(1);
                assert_has(ran.all(), "@1.1.0 is denied by the rule");
            }
        }
    }
}

#[tokio::test]
async fn a_module_whose_repository_a_parent_denies_stays_denied_offline() {
    let (registry, parent) = parent(Eco::Git).await;
    let location = format!("git::{}?ref=v1.0.0", registry.git.url("acme/demo"));
    registry.publish_module("demo", "1.0.0", &location);
    let config = format!("parent: {}", parent.base);
    let child = Mirror::start(&config).await;
    child.install(Eco::Module, "demo", "1.0.0").await.unwrap();
    parent.reload_with(&denying(&registry, &Eco::Git.reference("demo"))).await;
    child.run_for(PAST_TTL).await;
    assert_eq!(child.install(Eco::Module, "demo", "1.0.0").await.unwrap_err().status, 403);
    let child = child.restart_with(&format!("offline: true\n{config}")).await;
    assert_eq!(child.install(Eco::Module, "demo", "1.0.0").await.unwrap_err().status, 403);
}

#[tokio::test]
async fn a_bundle_of_the_whole_store_leaves_out_what_a_parent_has_denied() {
    for eco in Eco::KINDS {
        let (registry, parent) = parent(eco).await;
        let child = Mirror::start(&format!("parent: {}", parent.base)).await;
        for version in ["1.0.0", "1.1.0"] {
            child.install(eco, "demo", version).await.unwrap();
        }
        parent.reload_with(&denying(&registry, &format!("{}@1.1.0", eco.reference("demo")))).await;
        child.run_for(PAST_TTL).await;
        child.install(eco, "demo", "1.1.0").await.unwrap_err();
        child.settle().await;
        let exported = child.cli.ok(&["export", "--json", "--output", "bundle.tar"]).await;
        assert_eq!(exported.json()["files"], 1, "{eco:?}");
        assert_has(exported.err, "denied by the rule");
    }
}

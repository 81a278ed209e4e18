//! What changes about a release that is already held crosses an air gap too.

use serde_json::{Value, json};

use crate::support::client::list_path;
use crate::support::*;

/// A store that always asks upstream, and an offline mirror that is running.
async fn both_sides(registry: &Registry) -> (Cli, Mirror) {
    let outside = Cli::new(&format!("cache: {{ttl: 1ms}}\n{}", registry.config("")));
    (outside, Mirror::start(&format!("offline: true\n{}", registry.config(""))).await)
}

async fn bundle(outside: &Cli, name: &str, references: &[&str]) -> String {
    outside.ok(&[&["prefetch", "--platform", "linux_amd64"], references].concat()).await;
    outside.ok(&["export", "--output", name]).await;
    outside.path(name).display().to_string()
}

async fn import(inside: &Mirror, bundle: &str) {
    inside.cli.ok(&["import", bundle]).await;
    inside.advance(PAST_TTL);
}

#[tokio::test]
async fn the_end_of_maintenance_and_a_yank_arrive_and_an_older_bundle_does_not_undo_them() {
    let registry = Registry::start().await;
    for eco in [Eco::Cozy, Eco::Influxdb] {
        registry.publish(eco, "demo", "1.0.0", "one");
    }
    let (outside, inside) = both_sides(&registry).await;
    let set_maintenance = |is_on: bool| {
        registry.api.edit_json("/registry/demo", |app| app["maintenance_activated"] = is_on.into())
    };
    let references = ["cozy:demo", "influxdb:demo@1.0.0"];
    set_maintenance(true);
    let earlier = bundle(&outside, "earlier.tar", &references).await;
    set_maintenance(false);
    registry.edit_entries(Eco::Influxdb, "demo", |all| all[0].1["yanked"] = true.into());
    let later = bundle(&outside, "later.tar", &references).await;

    for (bundle, is_down) in [(&earlier, true), (&later, false), (&earlier, false)] {
        import(&inside, bundle).await;
        assert_eq!(inside.json("/cozy/registry/demo").await["maintenance_activated"], is_down);
        assert_eq!(
            inside.json("/cozy/registry").await["data"][0]["maintenance_activated"],
            is_down
        );
        assert_eq!(inside.json("/cozy/registry/maintenance").await != json!([]), is_down);
        assert_eq!(
            inside.json("/influxdb/index.json").await["plugins"][0]["yanked"] == true,
            !is_down
        );
    }
}

#[tokio::test]
async fn a_plugins_versions_keep_upstreams_order_or_else_have_the_newest_first() {
    let registry = Registry::start().await;
    let upstreams = ["1.9.1", "2.0.0-rc.1", "1.10.0", "1.9.0"];
    for version in ["3.0.0"].into_iter().chain(upstreams) {
        registry.publish(Eco::Celerity, "demo", version, version);
    }
    let (outside, inside) = both_sides(&registry).await;
    let references = upstreams.map(|version| format!("celerity:acme/demo@{version}"));
    import(&inside, &bundle(&outside, "a.tar", &references.each_ref().map(String::as_str)).await)
        .await;
    let order = async |mirror: &Mirror| {
        let list = mirror.json(&list_path(Eco::Bluelink, "demo")).await;
        list["versions"]
            .as_array()
            .unwrap()
            .iter()
            .map(|one| one["version"].clone())
            .collect::<Value>()
    };
    assert_eq!(order(&inside).await, json!(upstreams));

    registry.outage(Some(Script::status(503)));
    let online = inside.restart_with(&registry.config("")).await;
    assert_eq!(order(&online).await, json!(["1.10.0", "1.9.1", "1.9.0", "2.0.0-rc.1"]));
}

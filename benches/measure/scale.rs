//! Time and memory for a cold document, at a large size and at ten times that.

use serde_json::{Value, json};

use crate::support::client::list_path;
use crate::support::*;
use crate::{aws_versions, median, resident, serve, timed};

fn script(eco: Eco, count: usize, origin: &Origin) {
    let (digest, date) = (sha256(""), "2026-01-01T00:00:00Z");
    match eco {
        Eco::Provider => {
            let renumber = |(number, mut entry): (usize, Value)| {
                entry["version"] = format!("{number}.0.0").into();
                entry
            };
            let versions: Vec<Value> =
                aws_versions().into_iter().cycle().take(count).enumerate().map(renumber).collect();
            origin.set(&eco.list_path("demo"), Script::json(&json!({ "versions": versions })));
        }
        Eco::Influxdb => {
            let entry = |number| json!({"name": format!("p{number}"), "version": "1.0.0", "published_at": date, "description": "A plugin", "triggers": ["process_writes"], "dependencies": {"database_version": ">=3.0.0"}, "hash": format!("sha256:{digest}")});
            origin.edit_json("/index.json", |index| {
                index["plugins"] = (0..count).map(entry).collect()
            });
        }
        _ => {
            let app = |number| {
                let latest = json!({"version": "1.0.0", "url": "/t", "sha256": digest, "created_at": date, "manifest": {"description": "x".repeat(500)}});
                json!({"slug": format!("app-{number}"), "type": "webapp", "editor": "Acme", "versions": {"dev": ["1.0.0"]}, "latest_version": latest})
            };
            let page = |from: usize| {
                Script::json(
                    &json!({"data": (from..from + 200).map(app).collect::<Value>(), "meta": {"next_cursor": (from + 200 < count).then(|| (from + 200).to_string())}}),
                )
            };
            let pages: Vec<Script> = (0..count).step_by(200).map(page).collect();
            origin.handle(move |asked| {
                pages.get(asked.parameter("cursor")?.parse::<usize>().ok()? / 200).cloned()
            });
        }
    }
}

pub async fn documents() {
    for (eco, label, size) in [
        (Eco::Provider, "provider versions", 425),
        (Eco::Influxdb, "index entries", 1000),
        (Eco::Cozy, "Cozy apps", 1000),
    ] {
        for count in [size, size * 10] {
            let registry = Registry::start().await;
            script(eco, count, &registry.api);
            let path = if eco == Eco::Cozy {
                "/cozy/registry?limit=200&sort=editor".to_owned()
            } else {
                list_path(eco, "demo")
            };
            let (mut times, mut memories) = (Vec::new(), Vec::new());
            for _ in 0..3 {
                let cli = Cli::new(&registry.config(""));
                let mirror = serve(&cli).await;
                // The first request to any upstream also loads the system's CAs.
                mirror.client.versions(Eco::Celerity, "absent").await.unwrap_err();
                let before = resident(&mirror, "VmHWM");
                times.push(timed(async { mirror.client.get(&path).await.ok().unwrap() }).await.0);
                memories.push(resident(&mirror, "VmHWM") - before);
            }
            println!(
                "{count:6} {label:18} {:5.0} ms, {:5.1} MB more memory",
                median(times) * 1000.0,
                median(memories)
            );
        }
    }
}

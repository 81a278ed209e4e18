//! InfluxDB 3's index on the wire.

mod repository;

use serde_json::{Value, json};

use crate::support::*;

const INDEX: &str = "/influxdb/index.json";

async fn listed(mirror: &Mirror) -> Vec<String> {
    let describe = |entry: &Value| {
        format!(
            "{} {}{}",
            entry["name"].as_str().unwrap(),
            entry["version"].as_str().unwrap(),
            if entry["yanked"] == true { " yanked" } else { "" }
        )
    };
    mirror.json(INDEX).await["plugins"].as_array().unwrap().iter().map(describe).collect()
}

#[tokio::test]
async fn indexes_merge_in_canonical_order_and_keep_unknown_fields() {
    let (first, second) = (Registry::start().await, Registry::start().await);
    for (name, version) in [
        ("mad-check", "1.10.0"),
        ("mad-check", "1.2.0+b"),
        ("mad-check", "1.2.0"),
        ("mad-check", "1.2.0-rc.1"),
    ] {
        first.publish(Eco::Influxdb, name, version, version);
    }
    for name in ["Mad_Check", "alpha", "Zed"] {
        second.publish(Eco::Influxdb, name, "9.0.0", name);
    }
    let dependency =
        |url: &str, name: &str| json!({"index_url": url, "name": name, "version": "^1"});
    let [first_url, second_url] =
        [&first, &second].map(|registry| format!("{}/index.json", registry.api.url));
    first.api.edit_json("/index.json", |index| {
        (index["index_schema_version"], index["motd"]) = (json!("2.7"), json!({"text": "hello"}));
        let entry = &mut index["plugins"][0];
        (entry["license"], entry["yanked"], entry["hash"]) =
            (json!("MIT"), Value::Null, json!(entry["hash"].as_str().unwrap().to_uppercase()));
        entry["dependencies"]["plugins"] = json!([
            dependency(&second_url, "alpha"),
            dependency(&first_url, "Alpha"),
            dependency("https://foreign.test/i.json", "x")
        ]);
        let bad = [
            json!({"name": "../x", "version": "1.0.0"}),
            json!({"name": "nohash", "version": "1.0.0"}),
            json!(null),
            index["plugins"][1].clone(),
        ];
        index["plugins"].as_array_mut().unwrap().extend(bad);
    });
    let mirror = Mirror::start(&format!(
        "contexts: {{default: {{influxdb: ['{first_url}', '{second_url}']}}}}"
    ))
    .await;
    assert_eq!(
        listed(&mirror).await,
        [
            "Zed 9.0.0",
            "alpha 9.0.0",
            "mad-check 1.2.0-rc.1",
            "mad-check 1.2.0",
            "mad-check 1.2.0+b",
            "mad-check 1.10.0"
        ]
    );

    let answer = mirror.get(INDEX).await;
    let (index, artifacts) = (answer.json(), format!("{}/influxdb/artifacts", mirror.base));
    assert_eq!(answer.text(), format!("{index:#}\n"));
    assert_eq!(
        (&index["index_schema_version"], &index["artifacts_url"], &index["motd"]["text"]),
        (&json!("2.7"), &json!(artifacts), &json!("hello"))
    );
    let entry = &index["plugins"][5];
    assert!(
        entry["license"] == "MIT"
            && entry.get("yanked").is_none()
            && entry["hash"].as_str().unwrap().starts_with("sha256:")
    );
    assert_eq!(
        entry["dependencies"]["plugins"],
        json!([
            dependency(&format!("{}{INDEX}", mirror.base), "alpha"),
            dependency("https://foreign.test/i.json", "x")
        ])
    );
    for filename in ["mad-check-1.2.0+b.tar.gz", "mad-check-1.2.0%2Bb.tar.gz"] {
        assert_eq!(
            archives::unpack(&mirror.get(&format!("{artifacts}/{filename}")).await.body)["payload"],
            b"1.2.0+b"
        );
    }
    assert_eq!(mirror.get(&format!("{artifacts}/Mad_Check-9.0.0.tar.gz")).await.status, 404);
}

#[tokio::test]
async fn yank_and_unyank_are_followed_and_the_archive_stays() {
    let registry = Registry::start().await;
    registry.publish(Eco::Influxdb, "demo", "1.0.0", "one");
    let mirror = Mirror::start(&registry.config("")).await;
    for (rereleases, yanked, expected) in [
        (false, true, "demo 1.0.0 yanked"),
        (false, false, "demo 1.0.0"),
        (true, true, "demo 1.0.0 yanked"),
    ] {
        if rereleases {
            registry.publish(Eco::Influxdb, "demo", "1.0.0", "other");
        }
        registry.edit_entries(Eco::Influxdb, "demo", |versions| {
            versions[0].1["yanked"] = yanked.into()
        });
        mirror.advance(PAST_TTL);
        assert_eq!(listed(&mirror).await, [expected]);
        assert_eq!(mirror.install(Eco::Influxdb, "demo", "1.0.0").await.unwrap(), b"one");
    }
}

#[tokio::test]
async fn an_unchanged_index_is_revalidated_and_its_query_is_kept() {
    let registry = Registry::start().await;
    let published = registry.publish(Eco::Influxdb, "demo", "1.0.0", "one");
    registry.api.edit_json("/index.json", |index| {
        index["artifacts_url"] = format!("{}/influxdb/?token=t", registry.files.url).into()
    });
    registry.api.set("/index.json", registry.api.script("/index.json").header("etag", "\"1\""));
    let mirror = Mirror::start(&registry.config("")).await;
    mirror.get(INDEX).await;
    mirror.advance(PAST_TTL);
    let mirror = mirror.restart().await;
    assert_eq!(mirror.get(INDEX).await.header("cache-status"), "plugmirror; fwd=stale");
    // The artifacts' URL was not stored, so the download needs the index whole.
    assert_eq!(mirror.install(Eco::Influxdb, "demo", "1.0.0").await.unwrap(), b"one");
    let asked = registry.api.asked();
    assert_eq!(
        asked.iter().map(|asked| asked.header("if-none-match")).collect::<Vec<_>>(),
        [None, Some("\"1\""), None]
    );
    assert_eq!(registry.files.asked_for(&published.path)[0].query, "token=t");
}

#[tokio::test]
async fn only_the_operator_can_name_a_local_index() {
    let (registry, folder) = (Registry::start().await, tempfile::tempdir().unwrap());
    write(
        folder.path().join("demo-1.0.0.tar.gz"),
        registry.publish(Eco::Influxdb, "demo", "1.0.0", "local").archive,
    );
    registry.api.edit_json("/index.json", |index| {
        index["artifacts_url"] = format!("file://{}", folder.path().display()).into()
    });
    let index = write(
        folder.path().join("index.json"),
        &untidy(std::str::from_utf8(&registry.api.script("/index.json").body).unwrap())[1],
    );

    let local = Mirror::start(&format!(
        "contexts: {{default: {{influxdb: ['file://{}']}}}}",
        index.display()
    ))
    .await;
    assert_eq!(local.install(Eco::Influxdb, "demo", "1.0.0").await.unwrap(), b"local");
    let remote = Mirror::start(&registry.config("")).await;
    remote.get(INDEX).await.assert_error(502, "upstream_failed", "the scheme `file`");

    let published = registry.publish(Eco::Influxdb, "demo", "1.0.0", "local");
    registry.files.set(
        &published.path,
        Script::redirect(&format!("file://{}/demo-1.0.0.tar.gz", folder.path().display())),
    );
    remote.install(Eco::Influxdb, "demo", "1.0.0").await.unwrap_err().assert_error(
        502,
        "egress_refused",
        "`file`",
    );
}

#[tokio::test]
async fn an_unsupported_schema_is_a_clear_error() {
    let registry = Registry::start().await;
    let mirror = Mirror::start(&registry.config("")).await;
    for schema in ["1.1", "3.0", "2"] {
        registry
            .api
            .edit_json("/index.json", |index| index["index_schema_version"] = schema.into());
        mirror.get(INDEX).await.assert_error(
            502,
            "upstream_failed",
            &format!("`{schema}`, and only 2.x is supported"),
        );
    }
}

#[tokio::test]
async fn null_for_its_plugins_does_not_empty_an_index() {
    let registry = Registry::start().await;
    registry.publish(Eco::Influxdb, "demo", "1.0.0", "one");
    let mirror = Mirror::start(&registry.config("")).await;
    mirror.versions(Eco::Influxdb, "demo").await.unwrap();
    registry.api.edit_json("/index.json", |index| index["plugins"] = json!(null));
    mirror.advance(PAST_TTL);
    assert_eq!(mirror.versions(Eco::Influxdb, "demo").await.unwrap(), ["1.0.0"]);
}

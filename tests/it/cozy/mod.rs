//! The Cozy registry API on the wire.

mod latest;
mod stack;

use std::time::Duration;

use http::Method;
use serde_json::{Value, json};

use crate::support::archives::tar;
use crate::support::*;

async fn two() -> (Registry, Registry, Mirror) {
    let (first, second) = (Registry::start().await, Registry::start().await);
    let mirror =
        Mirror::start(&format!("registries:\n  - {}/\n  - {}\n", first.api.url, second.api.url))
            .await;
    (first, second, mirror)
}

fn publish(registry: &Registry, slug: &str, kind: &str, editor: &str) {
    registry.publish(Eco::Cozy, slug, "1.0.0", slug);
    registry.edit_entries(Eco::Cozy, slug, |versions| {
        (versions[0].1["type"], versions[0].1["editor"]) = (json!(kind), json!(editor))
    });
}

async fn slugs(mirror: &Mirror, query: &str) -> Vec<String> {
    let page = mirror.json(&format!("/cozy/registry?{query}")).await;
    page["data"]
        .as_array()
        .unwrap()
        .iter()
        .map(|app| app["slug"].as_str().unwrap().to_owned())
        .collect()
}

#[tokio::test]
async fn lists_are_shadowed_then_filtered_then_sorted() {
    let (mut first, second, mirror) = two().await;
    publish(&first, "drive", "webapp", "Zed");
    first.date -= DAY;
    publish(&first, "bank", "konnector", "Acme");
    publish(&second, "drive", "konnector", "Other");
    publish(&second, "contacts", "webapp", "Acme");
    for (query, expected) in [
        ("", &["bank", "contacts", "drive"][..]),
        ("filter[type]=konnector", &["bank"]),
        ("filter%5Beditor%5D=Acme&sort=-slug", &["contacts", "bank"]),
        ("filter[select]=drive,bank,nothing&filter[reject]=bank&filter[unknown]=1", &["drive"]),
        ("sort=-editor", &["drive", "contacts", "bank"]),
        ("sort=type&cursor=1&limit=1", &["contacts"]),
        ("sort=created_at&limit=1", &["bank"]),
        ("sort=nonsense&cursor=99", &[]),
    ] {
        assert_eq!(slugs(&mirror, query).await, expected, "{query}");
    }
    for query in ["limit=ten", "cursor=1|0", "versionsChannel=nightly", "latestChannelVersion=x"] {
        assert_eq!(mirror.get(&format!("/cozy/registry?{query}")).await.status, 400, "{query}");
    }
    assert_eq!(mirror.json("/cozy/registry/slugs/").await, json!(["bank", "contacts", "drive"]));
}

#[tokio::test]
async fn paging_yields_each_app_once() {
    let (first, second, mirror) = two().await;
    let template = first.publish(Eco::Cozy, "app-000", "1.0.0", "x");
    for number in 0..260 {
        let slug = format!("app-{number:03}");
        let entry = json!({"slug": slug, "version": "1.0.0", "type": "webapp", "url": "/x", "sha256": sha256(&template.archive)});
        [(&first, 0..210), (&second, 200..260)]
            .iter()
            .filter(|(_, range)| range.contains(&number))
            .for_each(|(registry, _)| registry.add_entry(Eco::Cozy, &slug, "1.0.0", entry.clone()));
    }
    let (mut seen, mut cursor) = (Vec::new(), json!("0"));
    while let Value::String(offset) = cursor {
        let mut page = mirror
            .json(&format!("/cozy/registry?limit=70&cursor={}", offset.parse::<u32>().unwrap()))
            .await;
        assert_eq!(page["meta"]["count"], page["data"].as_array().unwrap().len());
        seen.extend(
            page["data"]
                .as_array()
                .unwrap()
                .iter()
                .map(|app| app["slug"].as_str().unwrap().to_owned()),
        );
        cursor = page["meta"]["next_cursor"].take();
    }
    assert_eq!(seen, (0..260).map(|number| format!("app-{number:03}")).collect::<Vec<_>>());
    assert_eq!(
        (
            slugs(&mirror, "").await.len(),
            slugs(&mirror, "limit=300").await.len(),
            first.api.hits("/registry")
        ),
        (50, 200, 2)
    );
}

#[tokio::test]
async fn channels_are_cumulative_and_offline_latest_follows_their_order() {
    let mut registry = Registry::start().await;
    let all = ["1.0.0", "1.1.0-beta.10", "1.1.0-dev.ff", "1.1.0-beta.9", "1.1.0-dev.0a", "2.0.0"];
    for version in all {
        registry.date += Duration::from_secs(60);
        registry.publish(Eco::Cozy, "demo", version, version);
    }
    let mirror = Mirror::start(&registry.config("")).await;
    let app = mirror.json("/cozy/registry/demo?versionsChannel=beta").await;
    assert_eq!(
        app["versions"],
        json!({"has_versions": true, "stable": ["1.0.0", "2.0.0"], "beta": ["1.0.0", "1.1.0-beta.10", "1.1.0-beta.9", "2.0.0"]})
    );
    assert_eq!(
        (&app["label"], &app["latest_version"]["url"]),
        (
            &json!(3),
            &json!(format!("{}/cozy/registry/demo/2.0.0/tarball/demo-2.0.0.tar.gz", mirror.base))
        )
    );
    assert_eq!(
        mirror.json("/cozy/registry/demo/versions?versionsChannel=bad").await["dev"],
        json!(all)
    );
    assert_eq!(mirror.json("/cozy/registry/demo/dev/latest").await["version"], "2.0.0");
    assert_eq!(
        mirror.json("/cozy/registry/demo/v1.0.0").await,
        mirror.json("/cozy/registry/demo/stable/1.0.0").await
    );
    assert_eq!(mirror.get("/cozy/registry/demo/nightly/latest").await.status, 400);
    mirror.json("/cozy/registry?latestChannelVersion=beta").await;
    assert_eq!(
        registry.api.asked_for("/registry")[0].parameter("latestChannelVersion").unwrap(),
        "beta"
    );

    for version in &all[..5] {
        mirror.install(Eco::Cozy, "demo", version).await.unwrap();
    }
    registry.publish(Eco::Cozy, "unheld", "1.0.0", "x");
    let mirror = mirror.restart_with(&format!("offline: true\n{}", registry.config(""))).await;
    for (channel, latest) in
        [("stable", "1.0.0"), ("beta", "1.1.0-beta.10"), ("dev", "1.1.0-dev.0a")]
    {
        assert_eq!(
            mirror.json(&format!("/cozy/registry/demo/{channel}/latest")).await["version"],
            latest
        );
        let list = mirror.json(&format!("/cozy/registry?latestChannelVersion={channel}")).await;
        assert_eq!(
            (&list["meta"]["count"], &list["data"][0]["latest_version"]["version"]),
            (&json!(1), &json!(latest))
        );
    }
}

#[tokio::test]
async fn latest_steps_back_from_what_policy_withholds() {
    let mut registry = Registry::start().await;
    registry.publish(Eco::Cozy, "demo", "1.0.0", "allowed");
    registry.publish(Eco::Cozy, "demo", "1.1.0", "denied");
    registry.publish(Eco::Cozy, "banned", "1.0.0", "denied");
    registry.date = time::now();
    registry.publish(Eco::Cozy, "demo", "1.2.0", "young");
    let mirror = Mirror::start(&format!("contexts: {{default: {{policy: {{min_age: 7d, deny: ['cozy:demo@1.1.0', 'cozy:banned']}}, {}}}}}", registry.lists(""))).await;
    assert_eq!(mirror.json("/cozy/registry/demo/stable/latest").await["version"], "1.0.0");
    let list = mirror.json("/cozy/registry").await["data"].take();
    assert_eq!(
        (
            list.as_array().unwrap().len(),
            &list[0]["latest_version"]["version"],
            &list[0]["versions"]["dev"]
        ),
        (1, &json!("1.0.0"), &json!(["1.0.0"]))
    );
    assert_eq!(mirror.get("/cozy/registry/banned/icon").await.status, 403);
}

#[tokio::test]
async fn maintenance_is_merged_as_cozy_stack_does() {
    let (first, second, mirror) = two().await;
    publish(&first, "drive", "webapp", "Acme");
    let entry = |slug: &str| json!({"slug": slug, "maintenance_activated": true, "_id": slug});
    first.api.set("/registry/maintenance", Script::json(&json!([entry("zoo")])));
    second.api.set("/registry/maintenance", Script::json(&json!([entry("drive"), entry("bank")])));
    assert_eq!(
        mirror.json("/cozy/registry/maintenance").await,
        json!([entry("zoo"), entry("bank")])
    );
}

#[tokio::test]
async fn a_space_is_a_registry_of_its_own() {
    let (first, second, mirror) = two().await;
    second.publish(Eco::Cozy, "demo", "1.0.0", "in the space");
    let mut version = second.api.script("/registry/demo/1.0.0");
    second.publish(Eco::Cozy, "other", "1.0.0", "outside it");
    let plain = tar(&[("payload", b"in the space")]);
    second.files.set("/plain", Script::bytes(plain.clone()).header("content-type", "text/plain"));
    let mut fields: Value = serde_json::from_slice(&version.body).unwrap();
    (fields["url"], fields["sha256"], fields["size"]) = (
        json!(format!("{}/plain", second.files.url)),
        json!(sha256(&plain).to_uppercase()),
        json!(7),
    );
    version.body = fields.to_string().into();
    second.api.set("/my_space/registry/demo/1.0.0", version);

    let answer = mirror.json("/cozy/my_space/registry/demo/1.0.0").await;
    let tarball = mirror.get(answer["url"].as_str().unwrap()).await;
    assert_eq!(
        (tarball.header("content-type"), &tarball.body, &answer["size"]),
        ("application/x-tar", &plain, &json!("7"))
    );
    let outside = mirror.get(&mirror.locate(Eco::Cozy, "demo", "1.0.0").await.unwrap().url).await;
    assert_eq!(outside.header("content-type"), "application/gzip");
    assert_eq!(first.api.hits("/my_space/registry/demo/1.0.0"), 1);
    assert_eq!(mirror.get("/cozy/my_space/registry/other/1.0.0").await.status, 404);
    // A list that is 404 would make cozy-stack page for ever.
    assert_eq!(
        mirror.json("/cozy/nowhere/registry").await,
        json!({"data": [], "meta": {"count": 0}})
    );
    assert_eq!(mirror.get("/cozy/Bad/registry").await.status, 400);
}

#[tokio::test]
async fn assets_are_cached_and_cannot_run_as_the_mirror() {
    let (first, second, mirror) = two().await;
    second.publish(Eco::Cozy, "demo", "1.0.0", "x");
    let paths = [
        "icon",
        "partnership_icon",
        "screenshots/fr/a%20b.png",
        "1.0.0/icon",
        "1.0.0/screenshots/shots/one.png",
        "beta/latest/icon",
    ];
    for path in paths {
        second.api.set(
            &format!("/registry/demo/{path}"),
            Script::bytes(path).header("content-type", "image/svg+xml"),
        );
    }
    second.api.set("/registry/demo/1.0.0/partnership_icon", Script::html(200));
    assert_eq!(
        mirror.get("/cozy/registry/demo/1.0.0/partnership_icon").await.header("content-type"),
        "application/octet-stream"
    );
    assert_eq!(mirror.get("/cozy/registry/demo/screenshots/none.png").await.status, 404);
    for _ in ["online", "during an outage"] {
        for path in paths {
            let asset = mirror.get(&format!("/cozy/registry/demo/{path}")).await;
            assert_eq!(
                (asset.text().as_str(), asset.header("content-type")),
                (path, "image/svg+xml")
            );
            assert_has(asset.header("content-security-policy"), "sandbox");
        }
        first.stop();
        second.stop();
        mirror.advance(PAST_TTL);
    }
}

#[tokio::test]
async fn a_bundle_carries_what_an_installation_asks_for() {
    let registry = Registry::start().await;
    registry.publish(Eco::Cozy, "demo", "1.0.0", "x");
    for path in ["icon", "screenshots/shots/one.png"] {
        registry.api.set(&format!("/registry/demo/1.0.0/{path}"), Script::bytes(path));
    }
    let outside = Cli::new(&registry.config(""));
    outside.ok(&["prefetch", "cozy:demo"]).await;
    outside.ok(&["export", "--output", "bundle.tar"]).await;
    let inside = Cli::new(&format!("offline: true\n{}", registry.config("")));
    inside.ok(&["import", outside.path("bundle.tar").to_str().unwrap()]).await;
    let mirror = Mirror::over(inside, plugmirror::Clock::frozen()).await;
    for path in [
        "",
        "/slugs",
        "/maintenance",
        "/demo",
        "/demo/stable/latest",
        "/demo/icon",
        "/demo/stable/latest/screenshots/shots/one.png",
    ] {
        assert_eq!(mirror.get(&format!("/cozy/registry{path}")).await.status, 200, "{path}");
    }
    assert_eq!(mirror.json("/cozy/registry").await["data"][0]["label"], 3);
}

#[tokio::test]
async fn cozys_own_block_works_by_context_with_its_credentials() {
    let (own, common) = (Registry::start().await, Registry::start().await);
    own.publish(Eco::Cozy, "demo", "1.0.0", "own");
    common.publish(Eco::Cozy, "demo", "1.0.0", "common");
    own.api.require("authorization", "Basic bWU6cEBzcw==");
    let with_user = own.api.url.replace("://", "://me:p%40ss@");
    let mirror = Mirror::start(&format!(
        "registries:\n  my_context:\n    - {with_user}/\n  default:\n    - {}/\n",
        common.api.url
    ))
    .await;
    assert_eq!(
        mirror.context("my_context").install(Eco::Cozy, "demo", "1.0.0").await.unwrap(),
        b"own"
    );
    assert_eq!(mirror.install(Eco::Cozy, "demo", "1.0.0").await.unwrap(), b"common");
    assert!(!(mirror.cli.ok(&["check-config"]).await.out + &logs()).contains("p%40ss"));
}

#[tokio::test]
async fn writes_go_to_the_publish_upstream_and_invalidate_what_they_touch() {
    let (other, registry) = (Registry::start().await, Registry::start().await);
    registry.publish(Eco::Cozy, "demo", "1.0.0", "one");
    let lists = format!(
        "cozy: ['{}', {}]",
        other.api.url,
        registry.upstream(Eco::Cozy, "publish: true, auth: {bearer: own}")
    );
    let auth = "auth: {tokens: [{name: ci, token: client}]}";
    let mirror = Mirror::start(&format!(
        "{auth}\ncontexts: {{default: {{{lists}}}, readonly: {{inherit: false}}}}"
    ))
    .await;
    let (reader, publisher) = (
        mirror.bearer("client"),
        mirror.with("authorization", "Token editor").with("content-type", "application/json"),
    );
    for path in ["", "/demo", "/demo/stable/latest", "/demo/1.1.0", "/maintenance"] {
        reader.get(&format!("/cozy/registry{path}")).await;
    }

    registry.publish(Eco::Cozy, "demo", "1.1.0", "two");
    registry.api.once(
        "/registry/demo",
        Script { status: 201, ..registry.api.script("/registry/demo/1.1.0") },
    );
    let created =
        publisher.send(Method::POST, "/cozy//registry/demo", r#"{"version":"1.1.0"}"#).await;
    assert!(
        created.status == 201
            && created.json()["url"]
                .as_str()
                .unwrap()
                .starts_with(&format!("{}/cozy/", mirror.base))
    );
    let forwarded = registry.api.asked().pop().unwrap();
    let seen = (
        forwarded.method.as_str(),
        forwarded.header("authorization"),
        forwarded.header("host"),
        &forwarded.body[..],
    );
    assert_eq!(
        seen,
        (
            "POST",
            Some("Token editor"),
            Some(&*registry.api.address.to_string()),
            &br#"{"version":"1.1.0"}"#[..]
        )
    );
    assert_eq!(
        reader.json("/cozy/registry").await["data"][0]["latest_version"]["version"],
        "1.1.0"
    );
    assert_eq!(reader.json("/cozy/registry/demo/stable/latest").await["version"], "1.1.0");
    assert_eq!(reader.install(Eco::Cozy, "demo", "1.1.0").await.unwrap(), b"two");

    registry.api.set("/registry/maintenance", Script::json(&json!([{"slug": "demo"}])));
    registry.api.set("/registry/maintenance/demo/activate", Script::json(&json!({"ok": true})));
    assert_eq!(
        publisher.send(Method::PUT, "/cozy/registry/maintenance/demo/activate", "{}").await.json(),
        json!({"ok": true})
    );
    assert_eq!(reader.json("/cozy/registry/maintenance").await[0]["slug"], "demo");

    registry.api.set(
        "/registry/pending",
        Script { status: 401, ..Script::json(&json!({"error": "bad token"})) },
    );
    let pending = publisher.get("/cozy/registry/pending?editor=Acme").await;
    assert_eq!(
        (pending.status, pending.json(), registry.api.asked().pop().unwrap().query),
        (401, json!({"error": "bad token"}), "editor=Acme".to_owned())
    );

    registry.forget_requests();
    reader.send(Method::POST, "/cozy/registry/demo", "{}").await.assert_error(
        401,
        "unauthenticated",
        "Token",
    );
    publisher.send(Method::POST, "/cozy/registry/demo", &" ".repeat(110_000)).await.assert_error(
        413,
        "too_large",
        "100 KiB",
    );
    publisher
        .context("readonly")
        .send(Method::POST, "/cozy/registry/demo", "{}")
        .await
        .assert_error(405, "method_not_allowed", "`publish: true`");
    assert!(
        registry.requests() == 0 && other.api.asked().iter().all(|asked| asked.method == "GET")
    );
}

//! Git LFS, by its protocol. `interop/gitea.rs` has the real git-lfs.

use http::Method;
use serde_json::{Value, json};

use super::logins::{WAYS, logged_in};
use super::{NET, config};
use crate::support::git::GitServer;
use crate::support::s3::S3;
use crate::support::*;

const TRACKED: (&str, &str) = (".gitattributes", "payload filter=lfs -text\n");

/// A host whose v1.0.0 has the payload `one` in LFS, and whose default branch has `two`. Also the
/// server of its objects.
async fn host() -> (GitServer, Origin) {
    let (host, files) = (GitServer::start().await, Origin::start().await);
    let pointer = host.serve_lfs(&files);
    host.commit(NET, "v1.0.0", &[TRACKED, ("payload", &pointer(b"one"))]);
    host.commit(NET, "v2.0.0", &[("payload", &pointer(b"two"))]);
    (host, files)
}

async fn batch(client: &Client, body: &Value) -> Got {
    let url = format!("{}/info/lfs/objects/batch", client.repository("net"));
    client.send(Method::POST, &url, &body.to_string()).await
}

/// Gets the object with this content as git-lfs does, or else the reason that git-lfs would print.
async fn fetch(client: &Client, content: &str) -> Result<String, String> {
    let objects = json!([{"oid": sha256(content), "size": content.len()}]);
    let answer = batch(client, &json!({"operation": "download", "objects": objects})).await.json();
    let href = answer["objects"][0]["actions"]["download"]["href"].as_str();
    let got = client.anonymous().get(href.ok_or(answer.to_string())?).await;
    got.ok().map(|got| got.text()).map_err(|got| got.text())
}

#[tokio::test]
async fn an_object_is_fetched_once_through_a_parent_with_auth_and_outlives_its_host() {
    let ((host, files), s3) = (host().await, S3::start().await);
    let auth = "auth: {tokens: [{name: ci, token: s3cret}]}\n";
    let parent = Mirror::start(&format!("{auth}{}{}", s3.config(""), config(&host, ""))).await;
    let child = format!("parent: {{url: '{}', auth: {{bearer: s3cret}}}}", parent.base);
    let (child, client) = (Mirror::start(&child).await, parent.bearer("s3cret"));
    child.refs("net").await.unwrap();
    assert_eq!(fetch(&child, "one").await.unwrap(), "one");
    assert_has(fetch(&child, "absent").await.unwrap_err(), "Object does not exist");
    // A later update of the repository removes the packs that it has replaced, and nothing else.
    parent.run_for(DAY).await;
    host.commit(NET, "v3.0.0", &[]);
    client.refs("net").await.unwrap();
    host.origin.stop();
    assert_eq!(fetch(&client, "one").await.unwrap(), "one");
    assert_eq!(files.asked().len(), 1);
    assert!(!logs().contains("lfs-secret"));
}

#[tokio::test]
async fn other_bytes_a_denied_repository_and_an_upload_are_refused() {
    let (host, files) = host().await;
    let mirror = Mirror::start(&config(&host, "")).await;
    files.set(&format!("/lfs/{}", sha256("one")), Script::bytes("bad"));
    assert_has(fetch(&mirror, "one").await.unwrap_err(), "checksum mismatch");
    assert!(mirror.stored("files").is_empty());
    for (body, reason) in [
        (json!({"operation": "upload", "objects": []}), "read-only"),
        (json!({"operation": "download", "objects": [{"oid": "../x", "size": 1}]}), "no LFS batch"),
    ] {
        assert_has(batch(&mirror, &body).await.json()["message"].as_str().unwrap(), reason);
    }
    fetch(&mirror, "two").await.unwrap();
    let policy = "{policy: {deny: ['git:*']}, git:";
    mirror.reload_with(&config(&host, "").replace("{git:", policy)).await;
    assert_has(fetch(&mirror, "two").await.unwrap_err(), "denied by the rule");
    let url = format!("{}/info/lfs/objects/{}/3", mirror.repository("net"), sha256("two"));
    assert_eq!(mirror.get(&url).await.status, 403);
}

#[tokio::test]
async fn the_header_of_a_download_does_not_follow_a_redirect() {
    let ((host, files), bucket) = (host().await, Origin::start().await);
    bucket.set("/object", Script::bytes("one"));
    files.set(
        &format!("/lfs/{}", sha256("one")),
        Script::redirect(&format!("{}/object", bucket.url)),
    );
    host.make_private("token");
    let mirror = Mirror::start(&config(&host, "auth: {bearer: token}")).await;
    assert_eq!(fetch(&mirror, "one").await.unwrap(), "one");
    assert_eq!(bucket.asked()[0].header("authorization"), None);
}

#[tokio::test]
async fn a_bundle_has_the_objects_that_a_clone_checks_out_and_repair_restores_one() {
    let (host, _files) = host().await;
    let cli = Cli::new(&config(&host, ""));
    let source = format!("git::https://{HOST}/{NET}.git?ref=v1.0.0");
    cli.write("project/main.tf", format!("module \"m\" {{\n source = \"{source}\"\n}}\n"));
    cli.ok(&["prefetch", "--strict", "project"]).await;
    let stored = files_under(&cli.store().join("files"));
    write(stored.iter().find(|path| path.ends_with(sha256("one"))).unwrap(), "bad");
    cli.run(&["verify", "--repair"]).await;
    for targets in [&[][..], &["project"], &[&format!("git:{HOST}/{NET}@v1.0.0")]] {
        cli.ok(&[&["export", "--output", "bundle.tar"], targets].concat()).await;
        let inside = Mirror::start(&format!("offline: true\n{}", config(&host, ""))).await;
        inside.cli.ok(&["import", cli.path("bundle.tar").to_str().unwrap()]).await;
        for content in ["one", "two"] {
            assert_eq!(fetch(&inside, content).await.unwrap(), content, "{targets:?}");
        }
        assert_has(fetch(&inside, "three").await.unwrap_err(), "is not held");
        inside.cli.ok(&["purge", &format!("git:{HOST}/{NET}")]).await;
        assert!(inside.stored("files").is_empty());
    }
}

#[tokio::test]
async fn a_private_repositorys_objects_come_with_the_users_login_and_stay_theirs() {
    for way in WAYS {
        let (host, _files) = host().await;
        host.make_private("token");
        let mirror = Mirror::start(&config(&host, "")).await;
        let cli = logged_in(&mirror.cli, &host, way, "token");
        cli.ok(&["prefetch", &format!("git:{HOST}/{NET}")]).await;
        assert_has(cli.ok(&["ls"]).await.out, format!("lfs-{}", sha256("two")));
        assert_has(fetch(&mirror, "two").await.unwrap_err(), "401");
    }
}

#[tokio::test]
async fn a_registry_module_has_its_lfs_files_unless_its_settings_say_otherwise() {
    for is_served in [true, false] {
        let ((host, files), registry) = (host().await, Registry::start().await);
        let pointer = host.run(NET, &["show", "v2.0.0:payload"]) + "\n";
        host.commit(NET, "v3.0.0", &[(".lfsconfig", "[lfs]\nfetchexclude = docs, pay*\n")]);
        host.commit(NET, "v4.0.0", &[(".lfsconfig", ""), (".gitattributes", "*.zip filter=lfs\n")]);
        for version in ["1.0.0", "2.0.0", "3.0.0", "4.0.0"] {
            registry.publish_module(
                "net",
                version,
                &format!("git::{}?ref=v{version}", host.url(NET)),
            );
        }
        let git = if is_served { &host.origin.url } else { "" };
        let terraform = registry.upstream(Eco::Module, "");
        let lists = format!("contexts: {{default: {{terraform: [{terraform}], git: [{git}]}}}}");
        let mirror = Mirror::start(&lists).await;
        for (version, expected) in [("1.0.0", "one"), ("3.0.0", &pointer), ("4.0.0", &pointer)] {
            let installed = mirror.install(Eco::Module, "net", version).await.unwrap();
            assert_eq!(installed, expected.as_bytes(), "{version}");
        }
        files.remove_under(&format!("/lfs/{}", sha256("two")));
        let refusal = mirror.install(Eco::Module, "net", "2.0.0").await.unwrap_err();
        refusal.assert_error(502, "upstream_failed", "its LFS file payload");

        mirror.settle().await;
        mirror.evict_all();
        assert_eq!(mirror.install(Eco::Module, "net", "1.0.0").await.unwrap(), b"one");
    }
}

#[tokio::test]
async fn settings_that_name_the_repositorys_own_server_change_nothing() {
    let ((host, _files), registry) = (host().await, Registry::start().await);
    let settings = format!("[lfs]\nurl = {}/{NET}.git/info/lfs\n", host.origin.url);
    host.commit(NET, "v3.0.0", &[(".lfsconfig", &settings)]);
    host.make_private("token");
    registry.publish_module("net", "3.0.0", &format!("git::{}?ref=v3.0.0", host.url(NET)));
    let terraform = format!("{{terraform: [{}], git:", registry.upstream(Eco::Module, ""));
    let config = config(&host, "auth: {bearer: token}").replace("{git:", &terraform);
    let cli = Cli::new(&config);
    cli.ok(&["prefetch", "--strict", &format!("git:{HOST}/{NET}")]).await;
    assert_has(cli.ok(&["ls"]).await.out, format!("lfs-{}", sha256("two")));
    let mirror = Mirror::start(&config).await;
    assert_eq!(mirror.install(Eco::Module, "net", "3.0.0").await.unwrap(), b"two");
}

#[tokio::test]
async fn a_later_object_of_a_prefetched_repository_is_spared_with_it() {
    let (host, _files) = host().await;
    let mirror = Mirror::start(&config(&host, "")).await;
    mirror.cli.ok(&["prefetch", &format!("git:{HOST}/{NET}")]).await;
    fetch(&mirror, "one").await.unwrap();
    mirror.settle().await;
    let listed = mirror.cli.ok(&["ls"]).await.out;
    assert_has(listed.lines().find(|line| line.contains(&sha256("one"))).unwrap(), "kept");
}

#[tokio::test]
async fn the_reason_that_an_lfs_server_gives_reaches_the_client() {
    let (host, _files) = host().await;
    host.origin.handle(|asked| {
        let refusal = Script::json(&json!({"message": "This repository is over its data quota."}));
        let refusal = refusal.header("content-type", "application/vnd.git-lfs+json");
        asked.path.ends_with("/batch").then_some(Script { status: 403, ..refusal })
    });
    let mirror = Mirror::start(&config(&host, "")).await;
    assert_has(fetch(&mirror, "one").await.unwrap_err(), "over its data quota");
}

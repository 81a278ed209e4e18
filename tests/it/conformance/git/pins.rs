//! A version tag's first commit stays in force.

use std::time::Duration;

use crate::conformance::demo;
use crate::conformance::hierarchy::two;
use crate::support::Eco::Git;
use crate::support::*;

#[tokio::test]
async fn a_withdrawn_release_stays_listed_and_served() {
    let (registry, mirror, _) = demo(Git, "one").await;
    registry.publish(Git, "demo", "1.1.0", "two");
    mirror.versions(Git, "demo").await.unwrap();
    let mut mirror = mirror;
    // The second withdrawal takes the whole repository.
    for version in ["1.0.0", "1.1.0"] {
        registry.withdraw(Git, "demo", version);
        mirror.advance(PAST_TTL);
        mirror = mirror.restart().await;
        assert_eq!(mirror.versions(Git, "demo").await.unwrap(), ["1.0.0", "1.1.0"]);
        assert_eq!(mirror.install(Git, "demo", "1.0.0").await.unwrap(), b"one");
    }
    assert_eq!(mirror.metric("rerelease_alarms", "").await, 0.0);
}

#[tokio::test]
async fn a_rerelease_is_refused_until_purged() {
    let (registry, mirror, _) = demo(Git, "first").await;
    registry.publish(Git, "demo", "1.1.0", "other");
    mirror.versions(Git, "demo").await.unwrap();
    registry.publish(Git, "demo", "1.0.0", "second");
    mirror.advance(PAST_TTL);
    assert_eq!(mirror.install(Git, "demo", "1.0.0").await.unwrap(), b"first");
    assert_eq!(mirror.metric("rereleases_total", "").await, 1.0);
    assert_has(mirror.logs(), "re-release: upstream changed a held version");
    assert_has(mirror.admin.get("/").await.text(), "now offers");

    mirror.evict_all();
    let (mirror, reference) = (mirror.restart().await, format!("{}@v1.0.0", Git.reference("demo")));
    let refused = mirror.install(Git, "demo", "1.0.0").await.unwrap_err();
    refused.assert_error(502, "verification_failed", &format!("plugmirror purge {reference}"));
    assert_eq!(mirror.install(Git, "demo", "1.1.0").await.unwrap(), b"other");

    registry.publish(Git, "demo", "1.1.0", "changed");
    assert_has(mirror.cli.ok(&["purge", &reference]).await.out, "Purged 1 ref,");
    mirror.advance(Duration::from_secs(5));
    assert_eq!(mirror.install(Git, "demo", "1.0.0").await.unwrap(), b"second");
    assert_eq!(mirror.install(Git, "demo", "1.1.0").await.unwrap(), b"other");
    mirror.advance(Duration::from_secs(5));
    assert_eq!(
        mirror.metric("rerelease_alarms", "").await,
        1.0,
        "only the other tag's alarm stands"
    );
}

#[tokio::test]
async fn a_tag_that_is_made_again_on_the_same_commit_is_no_rerelease() {
    let (mut registry, mirror, _) = demo(Git, "one").await;
    mirror.versions(Git, "demo").await.unwrap();
    registry.date += DAY;
    registry.publish(Git, "demo", "1.0.0", "one");
    mirror.advance(PAST_TTL);
    assert_eq!(mirror.install(Git, "demo", "1.0.0").await.unwrap(), b"one");
    assert_eq!(mirror.metric("rereleases_total", "").await, 0.0);
}

#[tokio::test]
async fn a_new_owner_with_the_same_commits_raises_no_alarm() {
    let (private, _public, mirror) = two(Git, "").await;
    mirror.versions(Git, "demo").await.unwrap();
    ["1.0.0", "9.0.0"]
        .iter()
        .for_each(|version| drop(private.publish(Git, "demo", version, "public")));
    mirror.advance(PAST_TTL);
    mirror.versions(Git, "demo").await.unwrap();
    assert_eq!(
        (mirror.stored("refs").len(), mirror.metric("rerelease_alarms", "").await),
        (2, 0.0)
    );
}

#[tokio::test]
async fn a_commits_id_opens_nothing_of_another_upstream() {
    let (private, public) = (Registry::start().await, Registry::start().await);
    private.publish(Git, "demo", "1.0.0", "private");
    public.publish(Git, "demo", "1.0.0", "public");
    let (default, team) = (public.lists(""), private.lists(""));
    let mirror = Mirror::start(&format!(
        "contexts: {{default: {{{default}}}, team: {{inherit: false, {team}}}}}"
    ))
    .await;
    let commit = &mirror.context("team").refs("demo").await.unwrap()["refs/tags/v1.0.0"];
    let folder = mirror.cli.path("");
    mirror.git(&folder, &["init", "--quiet"]).await.expect(0);
    let fetched = mirror.git(&folder, &["fetch", &mirror.repository("demo"), commit]).await;
    assert_has(fetched.expect(128).err, "no branch or tag has this commit");
}

#[tokio::test]
async fn a_bundle_carries_a_repository_across_a_gap() {
    let registry = Registry::start().await;
    registry.publish(Git, "demo", "1.0.0", "first");
    let inside = Mirror::start(&format!("offline: true\n{}", registry.config(""))).await;
    inside.versions(Git, "demo").await.unwrap_err().assert_error(404, "not_held", "offline");
    // Each bundle comes from a new store, as it does from a CI job.
    let mut bundles = Vec::new();
    for main in ["earlier", "later"] {
        registry.git.publish("acme/demo", "refs/heads/main", main.as_bytes(), registry.date);
        let outside = Cli::new(&registry.config(""));
        outside.ok(&["prefetch", &format!("{}@~> 1.0", Git.reference("demo"))]).await;
        outside.ok(&["export", "--output", "bundle.tar", &Git.reference("demo")]).await;
        bundles.push(outside);
        registry.publish(Git, "demo", "1.0.0", "second");
        registry.publish(Git, "demo", "1.1.0", "new");
    }
    registry.stop();
    registry.forget_requests();
    for (bundle, code) in [(0, 0), (1, 1), (0, 0)] {
        let imported =
            inside.cli.run(&["import", bundles[bundle].path("bundle.tar").to_str().unwrap()]).await;
        assert_eq!(imported.expect(code).err.contains("@v1.0.0: the store's pin"), code == 1);
    }
    inside.cli.ok(&["verify"]).await;
    inside.advance(Duration::from_secs(5));
    assert_eq!(inside.install(Git, "demo", "1.0.0").await.unwrap(), b"first");
    assert_eq!(inside.install(Git, "demo", "1.1.0").await.unwrap(), b"new");
    assert_eq!(inside.clone_payload("demo", "refs/heads/main").await.unwrap(), b"later");
    assert_eq!(registry.api.connections(), 0);
    let inside = inside.restart_with(&registry.config("")).await;
    assert_eq!(inside.install(Git, "demo", "1.0.0").await.unwrap(), b"first");
}

#[tokio::test]
async fn offline_an_evicted_repository_is_not_held() {
    let (registry, mirror, _) = demo(Git, "one").await;
    mirror.versions(Git, "demo").await.unwrap();
    registry.git.publish("acme/demo", "refs/heads/main", b"later", registry.date);
    mirror.advance(PAST_TTL);
    let first = mirror.stored("files");
    mirror.versions(Git, "demo").await.unwrap();
    // Only the newer pack goes. A clone of the rest would have no default branch.
    mirror
        .stored("files")
        .iter()
        .filter(|path| !first.contains(path))
        .for_each(|path| std::fs::remove_file(path).unwrap());
    let mirror = mirror.restart_with(&format!("offline: true\n{}", registry.config(""))).await;
    mirror.versions(Git, "demo").await.unwrap_err().assert_error(404, "not_held", "offline");
    let mirror = mirror.restart_with(&registry.config("")).await;
    assert_eq!(mirror.clone_payload("demo", "refs/heads/main").await.unwrap(), b"later");
}

#[tokio::test]
async fn a_damaged_pack_index_or_document_is_made_again() {
    let (_registry, mut mirror, _) = demo(Git, noise(1, 200_000)).await;
    mirror.versions(Git, "demo").await.unwrap();
    for (area, restarts) in [
        ("store/files", false),
        ("store/files", true),
        ("indexes", true),
        ("store/documents", true),
    ] {
        let paths = files_under(&mirror.cli.path("data").join(area));
        assert!(!paths.is_empty());
        for path in paths {
            let mut bytes = std::fs::read(&path).unwrap();
            let middle = bytes.len() / 2;
            bytes[middle] ^= 1;
            std::fs::write(path, bytes).unwrap();
        }
        mirror = if restarts { mirror.restart().await } else { mirror };
        assert!(mirror.install(Git, "demo", "1.0.0").await.unwrap() == noise(1, 200_000), "{area}");
    }
    mirror.stop().await;
    std::fs::write(&mirror.stored("files")[0], "damaged").unwrap();
    assert_has(mirror.cli.run(&["verify"]).await.expect(1).out, Git.reference("demo"));
    mirror.cli.ok(&["verify", "--repair"]).await;
    mirror.cli.ok(&["verify"]).await;
}

#[tokio::test]
async fn a_damaged_list_of_refs_is_a_clear_error() {
    let (_registry, mirror, _) = demo(Git, "one").await;
    let commit = mirror.refs("demo").await.unwrap().remove("refs/tags/v1.0.0").unwrap();
    let list = &mirror.stored("refs")[0];
    std::fs::write(list, std::fs::read_to_string(list).unwrap().replace(&commit, &"0".repeat(40)))
        .unwrap();
    let mirror = mirror.restart().await;
    mirror.versions(Git, "demo").await.unwrap_err().assert_error(
        500,
        "store_failed",
        "plugmirror purge",
    );
    assert_has(mirror.cli.run(&["verify"]).await.expect(1).out, "is damaged");
    assert_has(mirror.cli.ok(&["ls"]).await.out, "damaged");
    mirror.cli.ok(&["purge", &Git.reference("demo")]).await;
    assert!(["files", "pins", "refs"].iter().all(|area| mirror.stored(area).is_empty()));
    mirror.advance(Duration::from_secs(5));
    assert_eq!(mirror.install(Git, "demo", "1.0.0").await.unwrap(), b"one");
}

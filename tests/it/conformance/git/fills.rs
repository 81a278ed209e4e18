//! No unchecked object, one fetch for all, and failures that cost little.

use std::time::Duration;

use futures_util::future::join_all;
use http::Method;

use crate::conformance::demo;
use crate::conformance::hierarchy::two;
use crate::support::Eco::Git;
use crate::support::client::list_path;
use crate::support::git::wants_objects;
use crate::support::origin::Gate;
use crate::support::*;

const SIZE: usize = 600_000;

/// Makes the registry change each pack on its way out.
fn edit_packs(registry: &Registry, change: impl Fn(Script) -> Script + Send + Sync + 'static) {
    let backend = registry.git.backend();
    registry.files.handle(move |asked| wants_objects(asked).then(|| change(backend(asked))));
}

fn flipped(script: Script) -> Script {
    let mut body = script.body.to_vec();
    let middle = body.len() / 2;
    body[middle] ^= 1;
    Script { body: body.into(), ..script }
}

#[tokio::test]
async fn a_warm_install_asks_upstream_only_for_its_refs() {
    let (registry, mirror, _) = demo(Git, "one").await;
    assert_eq!(
        mirror.get(&list_path(Git, "demo")).await.header("cache-status"),
        "plugmirror; fwd=miss"
    );
    let mirror = mirror.restart().await;
    registry.forget_requests();
    assert_eq!(mirror.install(Git, "demo", "1.0.0").await.unwrap(), b"one");
    assert!(registry.files.asked().is_empty());
    // A recheck that finds nothing new is one request, and no fetch.
    registry.forget_requests();
    assert_eq!(
        mirror.get(&list_path(Git, "demo")).await.header("cache-status"),
        "plugmirror; fwd=stale"
    );
    assert_eq!(registry.requests(), 1);
}

#[tokio::test]
async fn many_clients_share_one_download() {
    let (registry, mirror, published) = demo(Git, noise(1, SIZE)).await;
    for payload in join_all((0..10).map(|_| mirror.install(Git, "demo", "1.0.0"))).await {
        assert!(payload.unwrap() == noise(1, SIZE));
    }
    assert_eq!(registry.files.hits(&published.path), 1);
}

#[tokio::test]
async fn a_corrupt_pack_is_never_stored_and_is_tried_with_pauses() {
    let (registry, mirror, published) = demo(Git, noise(1, SIZE)).await;
    edit_packs(&registry, flipped);
    for _ in 0..20 {
        let refused = mirror.install(Git, "demo", "1.0.0").await.unwrap_err();
        refused.assert_error(502, "verification_failed", "git said");
    }
    assert!((3..=6).contains(&registry.files.hits(&published.path)));
    assert!(["files", "pins", "refs"].iter().all(|area| mirror.stored(area).is_empty()));
    assert!(mirror.metric("verification_failures_total", "").await >= 3.0);
    edit_packs(&registry, |script| script);
    mirror.advance(Duration::from_secs(30));
    assert!(mirror.install(Git, "demo", "1.0.0").await.unwrap() == noise(1, SIZE));
}

#[tokio::test]
async fn a_download_that_keeps_breaking_stores_nothing_and_leaves_the_older_refs() {
    let (registry, mirror, _) = demo(Git, "one").await;
    mirror.versions(Git, "demo").await.unwrap();
    registry.publish(Git, "demo", "1.1.0", noise(1, SIZE));
    edit_packs(&registry, |script| Script { cut_after: Some(script.body.len() / 2), ..script });
    mirror.advance(PAST_TTL);
    assert_eq!(mirror.versions(Git, "demo").await.unwrap(), ["1.0.0"]);
    assert_eq!(mirror.stored("files").len(), 1);
    edit_packs(&registry, |script| script);
    assert_eq!(mirror.versions(Git, "demo").await.unwrap(), ["1.0.0", "1.1.0"]);
}

#[tokio::test]
async fn a_passing_failure_is_retried() {
    let (registry, mirror, published) = demo(Git, "one").await;
    registry.api.once(&Git.list_path("demo"), Script::status(502));
    registry.files.once(&published.path, Script::status(503));
    assert_eq!(mirror.install(Git, "demo", "1.0.0").await.unwrap(), b"one");
}

#[tokio::test]
async fn a_fill_outlives_its_client() {
    let ((registry, mirror, published), gate) = (demo(Git, "one").await, Gate::new());
    let held_back = gate.clone();
    edit_packs(&registry, move |script| Script { hold: Some(held_back.clone()), ..script });
    tokio::select! {
        _ = mirror.versions(Git, "demo") => panic!("the origin has sent nothing"),
        () = registry.files.wait_for_hit(&published.path) => {}
    }
    assert_has(mirror.admin.get("/").await.text(), Git.reference("demo"));
    gate.cancel();
    mirror.settle().await;
    assert_eq!(mirror.metric("fills_total", "ok").await, 1.0);
    registry.stop();
    assert_eq!(mirror.install(Git, "demo", "1.0.0").await.unwrap(), b"one");
}

#[tokio::test]
async fn a_fetch_that_hangs_costs_one_short_wait_or_else_times_out() {
    let (registry, mirror, _) = demo(Git, "one").await;
    mirror.versions(Git, "demo").await.unwrap();
    registry.files.outage(Some(Script::silence()));
    for (name, wait) in [("demo", 5), ("other", 600)] {
        let published = registry.publish(Git, name, "1.1.0", "two");
        mirror.advance(Duration::from_secs(5));
        registry.forget_requests();
        let pass_the_wait = async {
            registry.files.wait_for_hit(&published.path).await;
            mirror.advance(Duration::from_secs(wait));
        };
        match tokio::join!(mirror.versions(Git, name), pass_the_wait).0 {
            Ok(_) if name == "demo" => {
                assert_eq!(mirror.install(Git, name, "1.0.0").await.unwrap(), b"one")
            }
            outcome => outcome.unwrap_err().assert_error(504, "upstream_timeout", "acme/other"),
        }
    }
}

#[tokio::test]
async fn a_malformed_name_reaches_nothing() {
    let (registry, mirror, _) = demo(Git, "one").await;
    for name in [
        "a%2Fb",
        "a%00b",
        "%2e%2e%2f",
        "a%3Fb",
        "%FF",
        "a%5Cb",
        "a%0Ab",
        "a;b",
        "a%25b",
        "$(a)",
        "a'b",
        ".",
        &"a".repeat(256),
    ] {
        let refused = mirror.get(&list_path(Git, name)).await;
        assert_eq!(
            (refused.status, refused.header("content-type")),
            (400, "text/plain; charset=utf-8"),
            "{name}"
        );
    }
    for start in [format!("{HOST}/--upload-pack=x"), "-/acme/demo".to_owned(), HOST.to_owned()] {
        let refused =
            mirror.send(Method::POST, &format!("/git/{start}/git-upload-pack"), "0000").await;
        assert_eq!(refused.status, 400, "{start}");
    }
    assert_eq!((registry.requests(), mirror.stored("").len()), (0, 1));
}

#[tokio::test]
async fn an_unworded_404_is_an_absence_only_while_another_repository_answers() {
    let (private, _public, mirror) = two(Git, "").await;
    private.publish(Git, "other", "1.0.0", "private");
    private.api.handle(|asked| asked.path.contains("demo").then(|| Script::html(404)));
    let refused = mirror.install(Git, "demo", "1.0.0").await.unwrap_err();
    refused.assert_error(502, "upstream_failed", "may not be the git host's own answer");
    mirror.versions(Git, "other").await.unwrap();
    assert_eq!(mirror.install(Git, "demo", "1.0.0").await.unwrap(), b"public");
}

#[tokio::test]
async fn a_sidecar_fills_through_its_parent() {
    let registry = Registry::start().await;
    registry.publish(Git, "demo", "1.0.0", "one");
    let auth = "auth: {tokens: [{name: sidecar, token: s3cret, contexts: [team]}]}";
    let mut parent =
        Mirror::start(&format!("contexts: {{team: {{{}}}}}\n{auth}", registry.lists(""))).await;
    let config = format!("parent: {{url: '{}/c/team', auth: {{bearer: s3cret}}}}", parent.base);
    let sidecar = Mirror::over(Cli::new(&config), parent.clock.clone()).await;
    assert_eq!(sidecar.install(Git, "demo", "1.0.0").await.unwrap(), b"one");
    registry.publish(Git, "demo", "1.1.0", "two");
    parent.advance(Duration::from_secs(5));
    assert_eq!(sidecar.install(Git, "demo", "1.1.0").await.unwrap(), b"two");
    assert_eq!(registry.git.fetches(), 2);
    assert_eq!(sidecar.install(Git, "other", "1.0.0").await.unwrap_err().status, 404);
    assert_has(sidecar.get("/").await.text(), format!("insteadOf = git@{HOST}:"));
    parent.stop().await;
    parent.advance(PAST_TTL);
    assert_eq!(sidecar.install(Git, "demo", "1.0.0").await.unwrap(), b"one");
}

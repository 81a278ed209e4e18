//! No unverified byte, one download for all, and only the mirror's URLs.

use futures_util::future::join_all;
use http::Method;

use super::demo;
use crate::support::archives::{gzip, unpack};
use crate::support::client::list_path;
use crate::support::origin::Gate;
use crate::support::*;

for_every_registry!(
    a_client_needs_only_the_mirror,
    a_warm_install_asks_upstream_nothing,
    many_clients_share_one_download,
    a_flipped_last_byte_is_never_delivered_or_stored,
    a_small_bad_file_is_a_502,
    a_download_that_keeps_breaking_stores_nothing,
    a_broken_download_resumes,
    an_expired_url_is_asked_for_afresh,
    the_digest_decides_about_content_encoding,
    a_fill_outlives_its_client,
    a_range_of_a_cold_file_waits_for_verification,
    files_answer_head_range_and_etag,
    a_malformed_name_reaches_nothing,
    untidy_json_from_upstream_reads_like_clean,
);

const SIZE: usize = 600_000;

async fn a_client_needs_only_the_mirror(eco: Eco) {
    let (registry, mirror, _) = demo(eco, "one").await;
    let (list, located) = (
        mirror.get(&list_path(eco, "demo")).await,
        mirror.locate(eco, "demo", "1.0.0").await.unwrap(),
    );
    let said = format!(
        "{} {:?} {} {:?}",
        list.text(),
        list.headers,
        located.answer.text(),
        located.answer.headers
    );
    for url in
        said.match_indices("http://").map(|(start, _)| said[start..].split('"').next().unwrap())
    {
        assert!(url.starts_with(&mirror.base) && !url.contains('?'), "{url}");
    }
    assert!(
        registry.files.asked().iter().all(|asked| asked.path.contains("SHA256SUMS")),
        "an archive was fetched for a document"
    );

    // The URL must work on a mirror that has never given it out.
    let other = Mirror::start(&registry.config("")).await;
    let archive =
        other.get(&located.url.replace(&mirror.base, &other.base)).await.ok().unwrap().body;
    assert_eq!(unpack(&archive)["payload"], b"one");
}

async fn a_warm_install_asks_upstream_nothing(eco: Eco) {
    let (registry, mirror, published) = demo(eco, "one").await;
    assert_eq!(
        mirror.get(&list_path(eco, "demo")).await.header("cache-status"),
        "plugmirror; fwd=miss"
    );
    let archive = mirror.download(eco, "demo", "1.0.0").await.unwrap();
    assert!(eco == Eco::Module || archive == published.archive, "the archive was repacked");
    registry.forget_requests();

    let mirror = mirror.restart().await;
    assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["1.0.0"]);
    let located = mirror.locate(eco, "demo", "1.0.0").await.unwrap();
    let file = mirror.get(&located.url).await;
    assert_eq!(
        (file.header("cache-status"), &file.body, located.sha256),
        ("plugmirror; hit", &archive, Some(sha256(&archive)))
    );
    assert_eq!(registry.requests(), 0);
}

async fn many_clients_share_one_download(eco: Eco) {
    let (registry, mirror, published) = demo(eco, noise(1, SIZE)).await;
    let gate = Gate::new();
    registry.files.edit(&published.path, |script| script.pause = Some((SIZE / 2, gate.clone())));
    let url = join_all((0..10).map(|_| mirror.locate(eco, "demo", "1.0.0")))
        .await
        .pop()
        .unwrap()
        .unwrap()
        .url;
    assert_eq!(registry.api.hits(&eco.offer_path("demo", "1.0.0")), 1);

    // A module is built first, so its clients cannot follow the download.
    if eco == Eco::Module {
        gate.cancel();
    }
    let begun = join_all((0..10).map(|_| async {
        let mut response = mirror.request(Method::GET, &url).send().await.unwrap();
        (response.chunk().await.unwrap().unwrap(), response)
    }));
    let begun = begun.await;
    gate.cancel();
    for (first, rest) in begun {
        assert_eq!(
            unpack(&[first, rest.bytes().await.unwrap()].concat())["payload"],
            noise(1, SIZE)
        );
    }
    assert_eq!(registry.files.hits(&published.path), 1);
}

fn flipped(archive: &[u8]) -> Vec<u8> {
    let mut bytes = archive.to_vec();
    *bytes.last_mut().unwrap() ^= 1;
    bytes
}

async fn a_flipped_last_byte_is_never_delivered_or_stored(eco: Eco) {
    let (registry, mirror, published) = demo(eco, noise(1, SIZE)).await;
    let url = mirror.locate(eco, "demo", "1.0.0").await.unwrap().url;
    for is_chunked in [false, true] {
        let (bad, gate) = (flipped(&published.archive), Gate::new());
        registry.files.once(
            &published.path,
            Script { is_chunked, pause: Some((SIZE - 1000, gate.clone())), ..Script::bytes(bad) },
        );
        if eco == Eco::Module {
            gate.cancel();
        }
        let mut response = mirror.request(Method::GET, &url).send().await.unwrap();
        gate.cancel();
        let (mut received, status) = (0, response.status());
        let ended_cleanly = loop {
            match response.chunk().await {
                Ok(Some(chunk)) => received += chunk.len(),
                end => break end.is_ok(),
            }
        };
        assert_eq!(
            (status.as_u16(), ended_cleanly),
            if eco == Eco::Module { (502, true) } else { (200, false) }
        );
        assert!(received <= published.archive.len() - (64 << 10));
    }
    assert!(mirror.stored("files").is_empty() && mirror.stored("pins").is_empty());
    assert_has(
        logs(),
        format!(
            "expected sha256:{}, got sha256:{}",
            sha256(&published.archive),
            sha256(flipped(&published.archive))
        ),
    );
    assert_eq!(mirror.metric("verification_failures_total", "").await, 2.0);
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), noise(1, SIZE));
}

async fn a_small_bad_file_is_a_502(eco: Eco) {
    let (registry, mirror, published) = demo(eco, "one").await;
    for bad in [flipped(&published.archive), Vec::new()] {
        registry.files.once(&published.path, Script::bytes(bad));
        mirror.install(eco, "demo", "1.0.0").await.unwrap_err().assert_error(
            502,
            "verification_failed",
            &sha256(&published.archive),
        );
    }
    assert!(mirror.stored("files").is_empty());
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"one");
}

async fn a_download_that_keeps_breaking_stores_nothing(eco: Eco) {
    let (registry, mirror, published) = demo(eco, noise(1, SIZE)).await;
    registry.files.edit(&published.path, |script| {
        (script.cut_after, script.ignores_range) = (Some(SIZE / 2), true)
    });
    assert!(matches!(mirror.install(eco, "demo", "1.0.0").await.unwrap_err().status, 0 | 502));
    assert!(mirror.stored("files").is_empty() && mirror.stored("pins").is_empty());
    assert_has(logs(), format!("expected {} bytes, got", published.archive.len()));

    registry.files.edit(&published.path, |script| script.cut_after = None);
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), noise(1, SIZE));
}

async fn a_broken_download_resumes(eco: Eco) {
    let (registry, mirror, published) = demo(eco, noise(1, SIZE)).await;
    let whole = Script::bytes(published.archive.clone());
    registry.files.once(&published.path, Script { cut_after: Some(100_000), ..whole.clone() });
    registry.files.once(&published.path, Script::status(503));
    registry
        .files
        .once(&published.path, Script { cut_after: Some(200_000), ignores_range: true, ..whole });
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), noise(1, SIZE));

    let asked = registry.files.asked_for(&published.path);
    let ranges: Vec<_> = asked.iter().map(|asked| asked.header("range")).collect();
    let resumed = [None, Some("bytes=100000-"), Some("bytes=100000-"), Some("bytes=200000-")];
    assert_eq!(ranges, if eco == Eco::Module { [None; 4] } else { resumed });
    assert!(asked.iter().all(|asked| asked.header("accept-encoding") == Some("identity")));
}

async fn an_expired_url_is_asked_for_afresh(eco: Eco) {
    let (registry, mirror, published) = demo(eco, "one").await;
    let url = mirror.locate(eco, "demo", "1.0.0").await.unwrap().url;
    registry.files.once(&published.path, Script::status(403));
    assert_eq!(mirror.get(&url).await.status, 200);
    assert_eq!(registry.api.hits(&eco.offer_path("demo", "1.0.0")), 2);

    // One that stays missing is upstream's failure, not an absence.
    let published = registry.publish(eco, "demo", "1.1.0", "two");
    registry.files.remove_under(&published.path);
    mirror.install(eco, "demo", "1.1.0").await.unwrap_err().assert_error(
        502,
        "upstream_failed",
        "404",
    );
}

async fn the_digest_decides_about_content_encoding(eco: Eco) {
    let (registry, mirror, compressed) = demo(eco, noise(1, SIZE)).await;
    let mislabelled = registry.publish(eco, "demo", "1.1.0", noise(2, SIZE));
    registry.files.set(
        &compressed.path,
        Script::bytes(gzip(&compressed.archive)).header("content-encoding", "gzip"),
    );
    registry.files.set(
        &mislabelled.path,
        Script::bytes(mislabelled.archive).header("content-encoding", "gzip"),
    );
    for (seed, version) in [(1, "1.0.0"), (2, "1.1.0")] {
        let url = mirror.locate(eco, "demo", version).await.unwrap().url;
        let got = mirror.with("accept-encoding", "gzip").get(&url).await;
        assert_eq!(
            (got.header("content-encoding"), &unpack(&got.body)["payload"]),
            ("", &noise(seed, SIZE))
        );
    }
}

async fn a_fill_outlives_its_client(eco: Eco) {
    let (registry, mirror, published) = demo(eco, noise(1, SIZE)).await;
    let gate = Gate::new();
    registry.files.edit(&published.path, |script| script.hold = Some(gate.clone()));
    tokio::select! {
        _ = mirror.install(eco, "demo", "1.0.0") => panic!("the origin has sent nothing"),
        () = registry.files.wait_for_hit(&published.path) => gate.cancel(),
    }
    mirror.settle().await;
    assert_eq!(mirror.metric("fills_total", "ok").await, 1.0);
    registry.stop();
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), noise(1, SIZE));
}

async fn a_range_of_a_cold_file_waits_for_verification(eco: Eco) {
    let (registry, mirror, published) = demo(eco, noise(1, SIZE)).await;
    let url = mirror.locate(eco, "demo", "1.0.0").await.unwrap().url;
    registry.files.once(&published.path, Script::bytes(flipped(&published.archive)));
    let ranged = mirror.with("range", "bytes=0-99");
    ranged.get(&url).await.assert_error(502, "verification_failed", "mismatch");
    assert_eq!(ranged.get(&url).await.body, mirror.get(&url).await.body[..100]);
}

async fn files_answer_head_range_and_etag(eco: Eco) {
    let (registry, mirror, published) = demo(eco, noise(1, SIZE)).await;
    let url = mirror.locate(eco, "demo", "1.0.0").await.unwrap().url;
    let (head, whole) = (mirror.head(&url).await, mirror.get(&url).await);
    for name in ["content-length", "content-type", "etag", "accept-ranges"] {
        assert!(!head.header(name).is_empty() && head.header(name) == whole.header(name), "{name}");
    }
    assert_eq!((head.status, head.body.len(), registry.files.hits(&published.path)), (200, 0, 1));

    let (size, etag) = (whole.body.len(), whole.header("etag"));
    for (range, start, end) in [
        ("bytes=10-19", 10, 20),
        ("bytes=300000-", 300_000, size),
        ("bytes=-5", size - 5, size),
        ("bytes=7-99999999", 7, size),
    ] {
        let part = mirror.with("range", range).with("if-range", etag).get(&url).await;
        assert_eq!(
            (part.status, part.header("content-range")),
            (206, &*format!("bytes {start}-{}/{size}", end - 1))
        );
        assert_eq!(part.body, whole.body[start..end]);
    }
    let past = mirror.with("range", &format!("bytes={size}-")).get(&url).await;
    assert_eq!((past.status, past.header("content-range")), (416, &*format!("bytes */{size}")));
    assert_eq!(
        mirror.with("range", "bytes=0-1").with("if-range", "\"other\"").get(&url).await.body,
        whole.body
    );
    assert_eq!(mirror.with("range", "bytes=0-1,5-6").get(&url).await.body, whole.body);
    assert_eq!(
        mirror.with("if-none-match", &format!("\"other\", W/{etag}")).get(&url).await.status,
        304
    );
}

async fn a_malformed_name_reaches_nothing(eco: Eco) {
    let (registry, mirror, _) = demo(eco, "one").await;
    let url =
        Mirror::start(&registry.config("")).await.locate(eco, "demo", "1.0.0").await.unwrap().url;
    let path = &url[url.match_indices('/').nth(2).unwrap().0..];
    registry.forget_requests();
    for name in
        ["a%2Fb", "a%00b", "%2e%2e%2f", "a%20b", "a%3Fb", "%FF", "a%5Cb", "a%0Ab", &"a".repeat(256)]
    {
        assert_eq!(
            mirror.get(&path.replace("demo", name)).await.json()["error"],
            "malformed",
            "{name}"
        );
        if eco != Eco::Influxdb {
            assert_eq!(mirror.get(&list_path(eco, name)).await.status, 400, "{name}");
        }
    }
    assert_eq!(mirror.get(&path.replace("1.0.0", "1.x")).await.status, 400);
    assert_eq!((registry.requests(), mirror.stored("").len()), (0, 1));
}

async fn untidy_json_from_upstream_reads_like_clean(eco: Eco) {
    for form in 0..4 {
        let (registry, mirror, _) = demo(eco, "one").await;
        for path in registry.api.paths() {
            registry.api.edit(&path, |script| {
                if let Ok(value) = serde_json::from_slice::<serde_json::Value>(&script.body) {
                    script.body = untidy(&format!("{value:#}\n"))[form].clone().into();
                }
            });
        }
        assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["1.0.0"]);
        assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"one");
    }
}

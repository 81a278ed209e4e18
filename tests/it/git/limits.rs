//! Each limit on repositories refuses clearly, and leaves the mirror serving.

use http::Method;

use super::{NET, config, net};
use crate::support::archives::gzip;
use crate::support::*;

#[tokio::test]
async fn a_repository_is_no_larger_than_a_file_may_be() {
    let (host, mirror) = net().await;
    mirror.reload_with(&format!("limits: {{file: 300KB}}\n{}", config(&host, ""))).await;
    host.publish("acme/large", "refs/tags/v1.0.0", &noise(1, 400_000), time::now());
    mirror.refs("large").await.unwrap_err().assert_error(502, "upstream_failed", "limits.file");
    // Nor can it grow past the limit a little at a time.
    for round in 0..3 {
        host.publish(NET, &format!("refs/tags/v3.{round}.0"), &noise(round, 120_000), time::now());
        mirror.advance(PAST_TTL);
        assert_eq!(
            mirror.refs("net").await.unwrap().contains_key(&format!("refs/tags/v3.{round}.0")),
            round < 2
        );
    }
}

#[tokio::test]
async fn a_repository_has_at_most_a_hundred_thousand_refs_and_all_its_history() {
    let (host, mirror) = net().await;
    let line = |number: u32| format!("{}\trefs/tags/{number}\n", "a".repeat(40));
    let many = Script::bytes((0..=100_000).map(line).collect::<String>());
    host.origin.handle(move |asked| asked.path.contains("many").then(|| many.clone()));
    mirror.refs("many").await.unwrap_err().assert_error(502, "upstream_failed", "more than 100000");
    let (whole, shallow) =
        (format!("file://{}", host.folder(NET).display()), host.folder("acme/shallow"));
    host.run(NET, &["clone", "--quiet", "--bare", "--depth=1", &whole, shallow.to_str().unwrap()]);
    assert_eq!(mirror.refs("shallow").await.unwrap_err().status, 502);
    assert!(mirror.stored("files").is_empty());
}

#[tokio::test]
async fn a_bad_request_is_refused_in_text() {
    let (_host, mirror) = net().await;
    let url = format!("{}/git-upload-pack", mirror.repository("net"));
    let large = vec![b'0'; (8 << 20) + 1];
    for (body, encoding, status, reason) in [
        (gzip(&large).to_vec(), "gzip", 413, "larger than 8192 KiB"),
        (large, "identity", 413, "larger than 8192 KiB"),
        (b"not gzip".to_vec(), "gzip", 400, "broken gzip"),
        (b"zzzz".to_vec(), "identity", 400, "no git request"),
        (b"000ewant --all0000".to_vec(), "identity", 400, "no object id"),
        (b"0018command=object-info\n0000".to_vec(), "identity", 400, "no git command"),
        (b"000cnonsense0000".to_vec(), "identity", 400, "git said"),
    ] {
        let answer =
            mirror.request(Method::POST, &url).header("content-encoding", encoding).body(body);
        let answer = answer.send().await.unwrap();
        assert_eq!(answer.status(), status, "{reason}");
        assert_has(answer.text().await.unwrap(), reason);
    }
    assert_eq!(mirror.clone_payload("net", "refs/tags/v1.0.0").await.unwrap(), b"one");
}

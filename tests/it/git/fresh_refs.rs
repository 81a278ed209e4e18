//! A clone straight after a push gets the new commit. The clock stands still, so no TTL can pass.

use std::time::Duration;

use futures_util::future::join_all;
use plugmirror::Clock;

use super::{NET, config, net};
use crate::support::git::{GitServer, UPLOAD};
use crate::support::origin::Gate;
use crate::support::s3::S3;
use crate::support::*;

const MAIN: &str = "refs/heads/main";

#[tokio::test]
async fn a_push_shows_at_once_also_through_a_parent() {
    let (host, parent) = net().await;
    let child = Mirror::start(&format!("parent: {}", parent.base)).await;
    for (number, mirror) in [&parent, &child, &child, &parent].into_iter().enumerate() {
        let tag = format!("v3.{number}.0");
        host.commit(NET, &tag, &[("payload", &tag)]);
        for name in [MAIN, &format!("refs/tags/{tag}")] {
            assert_eq!(mirror.clone_payload("net", name).await.unwrap(), tag.as_bytes());
        }
    }
}

#[tokio::test]
async fn each_command_reads_the_refs_once() {
    let (host, mirror) = net().await;
    let list = format!("git ls-remote https://{HOST}/{NET} main");
    let script = format!("{list}; {list}; {list}");
    for tag in ["v3.0.0", "v4.0.0"] {
        let commit = host.commit(NET, tag, &[]);
        let out = mirror.cli.ok(&["exec", "--", "sh", "-ec", &script]).await.out;
        assert_eq!(out.matches(&commit).count(), 3);
    }
    host.origin.forget_requests();
    mirror.cli.ok(&["exec", "--", "sh", "-ec", &script]).await;
    assert_eq!(host.origin.asked().len(), 1);
}

#[tokio::test]
async fn refs_ttl_trades_that_for_fewer_requests() {
    let (host, mirror) = net().await;
    mirror.reload_with(&format!("cache: {{refs_ttl: 1m}}\n{}", config(&host, ""))).await;
    let old = mirror.refs("net").await.unwrap();
    let commit = host.commit(NET, "v3.0.0", &[]);
    host.origin.forget_requests();
    mirror.advance(Duration::from_secs(59));
    assert_eq!((mirror.refs("net").await.unwrap(), host.origin.asked().len()), (old, 0));
    mirror.advance(Duration::from_secs(1));
    assert_eq!(mirror.refs("net").await.unwrap()[MAIN], commit);
}

#[tokio::test]
async fn an_answer_from_before_the_push_is_not_shared_with_a_later_clone() {
    let (host, mirror) = net().await;
    mirror.refs("net").await.unwrap();
    let (gate, first) = (Gate::new(), host.origin.asked().remove(0));
    host.origin.once(&first.path, Script { hold: Some(gate.clone()), ..host.backend()(&first) });
    host.origin.forget_requests();
    let later = async {
        host.origin.wait_for_hit(&first.path).await;
        let commit = host.commit(NET, "v3.0.0", &[]);
        let release = async {
            mirror.wait_for_log("waiting for an earlier refresh").await;
            gate.cancel();
        };
        let (lists, ()) = tokio::join!(join_all((0..8).map(|_| mirror.refs("net"))), release);
        assert!(lists.into_iter().all(|refs| refs.unwrap()[MAIN] == commit));
    };
    tokio::join!(mirror.refs("net"), later).0.unwrap();
}

#[tokio::test]
async fn a_clone_whose_requests_go_to_two_replicas_gets_the_push() {
    let (host, s3, clock) = (GitServer::start().await, S3::start().await, Clock::frozen());
    host.commit(NET, "v1.0.0", &[]);
    let replica = || Mirror::over(Cli::new(&(s3.config("") + &config(&host, ""))), clock.clone());
    let (first, second) = (replica().await, replica().await);
    second.refs("net").await.unwrap();
    let commit = host.commit(NET, "v2.0.0", &[]);
    first.refs("net").await.unwrap();
    let (client, url) = (second.with("git-protocol", "version=2"), second.repository("net"));
    let ask = "0014command=ls-refs\n0000";
    let listed = client.send(http::Method::POST, &format!("{url}/{UPLOAD}"), ask).await;
    assert_has(listed.text(), format!("{commit} {MAIN}"));
}

#[tokio::test]
async fn refs_are_rechecked_by_one_get_unless_that_list_is_too_large() {
    let (host, mirror) = net().await;
    let commit = host.run(NET, &["rev-parse", "HEAD"]);
    let methods_of_a_recheck = async || {
        mirror.refs("net").await.unwrap();
        host.origin.forget_requests();
        assert_eq!(mirror.refs("net").await.unwrap()[MAIN], commit);
        Vec::from_iter(host.origin.asked().into_iter().map(|asked| asked.method))
    };
    assert_eq!(methods_of_a_recheck().await, ["GET"]);
    let pull = |number| format!("reset refs/pull/{number}/head\nfrom {commit}\n");
    host.import(NET, (0..200).map(pull).collect::<String>().as_bytes());
    mirror.reload_with(&format!("limits: {{document: 8KiB}}\n{}", config(&host, ""))).await;
    assert_eq!(methods_of_a_recheck().await, ["GET", "POST"]);
}

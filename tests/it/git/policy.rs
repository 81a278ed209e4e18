//! Which refs and commits a context gets.

use std::time::Duration;

use super::{NET, config, net};
use crate::support::git::GitServer;
use crate::support::*;

fn with_policy(host: &GitServer, more: &str, policy: &str) -> String {
    config(host, more).replace("{git:", &format!("{{policy: {{{policy}}}, git:"))
}

#[tokio::test]
async fn a_change_is_accepted_after_its_alarm_and_each_new_commit_waits_its_turn() {
    let (host, mirror) = net().await;
    let installed = async || {
        mirror.advance(Duration::from_secs(5));
        String::from_utf8(mirror.clone_payload("net", "refs/tags/v1.0.0").await.unwrap()).unwrap()
    };
    assert_eq!(installed().await, "one");
    host.commit(NET, "v1.0.0", &[("payload", "second")]);
    assert_eq!(installed().await, "one");
    mirror.reload_with(&config(&host, "on_change: accept")).await;
    assert_eq!(installed().await, "second");

    mirror.advance(Duration::from_secs(3600));
    mirror.reload_with(&with_policy(&host, "on_change: accept", "min_age: 1h")).await;
    for payload in ["third", "fourth"] {
        host.commit(NET, "v1.0.0", &[("payload", payload)]);
        assert_eq!(installed().await, "second");
    }
    mirror.advance(Duration::from_secs(3600));
    assert_eq!(installed().await, "fourth");
}

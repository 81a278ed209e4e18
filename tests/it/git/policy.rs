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

/// Two commits on a new branch, which `main` does not lead to. Gives the first.
fn branch(host: &GitServer, name: &str) -> String {
    host.run(NET, &["checkout", "--quiet", "-b", name]);
    for _ in 0..2 {
        host.run(NET, &["commit", "--quiet", "--allow-empty", "--message", name]);
    }
    host.run(NET, &["checkout", "--quiet", "main"]);
    host.run(NET, &["rev-parse", &format!("{name}^")])
}

/// Whether git can fetch a commit by its id, and whether a clone has it.
async fn gets(mirror: &Mirror, commit: &str) -> [bool; 2] {
    mirror.advance(Duration::from_secs(5));
    let (url, folder) = (mirror.repository("net"), tempfile::tempdir().unwrap());
    mirror.git(folder.path(), &["clone", "--quiet", &url, "."]).await.expect(0);
    let has_it = async || {
        mirror.git(folder.path(), &["cat-file", "-t", commit]).await.out.contains("commit")
    };
    let is_cloned = has_it().await;
    mirror.git(folder.path(), &["fetch", "--quiet", "origin", commit]).await;
    [has_it().await, is_cloned]
}

#[tokio::test]
async fn a_denied_branch_takes_its_own_commits_with_it_and_no_others() {
    let (host, mirror) = net().await;
    let (on_denied, on_deleted) = (branch(&host, "dev"), branch(&host, "old"));
    let at = |revision: &str| format!("git:{HOST}/{NET}@{revision}");
    mirror.cli.ok(&["prefetch", &at(&on_denied)]).await;
    host.run(NET, &["branch", "--delete", "--force", "old"]);
    mirror.reload_with(&with_policy(&host, "", &format!("deny: ['{}']", at("dev")))).await;
    assert_eq!(gets(&mirror, &on_denied).await, [false, false]);
    assert_eq!(gets(&mirror, &on_deleted).await, [true, false]);

    let allowed = format!("allow: ['{}', '{}']", at("main"), at(&on_denied));
    mirror.reload_with(&with_policy(&host, "", &allowed)).await;
    assert_eq!(gets(&mirror, &on_denied).await, [true, true]);
    assert_eq!(gets(&mirror, &on_deleted).await, [false, false]);
}

#[tokio::test]
async fn all_that_a_parent_denies_reaches_a_child_that_holds_it() {
    let (host, parent) = net().await;
    let (commit, tagged) = (branch(&host, "dev"), host.run(NET, &["rev-parse", "main"]));
    let tags = (0..500).map(|number| format!("reset refs/tags/v0.{number}.0\nfrom {tagged}\n"));
    host.import(NET, tags.collect::<String>().as_bytes());
    let child = Mirror::start(&format!("parent: {}", parent.base)).await;
    let at = |revision: &str| format!("git:{HOST}/{NET}@{revision}");
    child.cli.ok(&["prefetch", &at(&commit)]).await;
    let rules = format!("deny: ['{}', '{}', '{}']", at("< 1"), at("dev"), at(&commit[..8]));
    parent.reload_with(&with_policy(&host, "", &rules)).await;
    child.advance(Duration::from_secs(60));
    assert_eq!(gets(&child, &commit).await, [false, false]);
    assert_eq!(child.refs("net").await.unwrap(), parent.refs("net").await.unwrap());
}

#[tokio::test]
async fn a_commit_that_does_not_exist_holds_up_no_other() {
    let (host, mirror) = net().await;
    let commit = branch(&host, "proposal");
    host.run(NET, &["update-ref", "refs/pull/1/head", &commit]);
    host.run(NET, &["branch", "--delete", "--force", "proposal"]);
    let (url, folder) = (mirror.repository("net"), tempfile::tempdir().unwrap());
    mirror.git(folder.path(), &["init", "--quiet"]).await.expect(0);
    for _ in 0..5 {
        mirror.git(folder.path(), &["fetch", &url, &"1".repeat(40)]).await.expect(128);
    }
    mirror.git(folder.path(), &["fetch", &url, &commit]).await.expect(0);
}

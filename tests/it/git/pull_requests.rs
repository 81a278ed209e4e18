//! The refs that a clone leaves out, which the mirror fetches when a client asks for them.

use super::{NET, config, net};
use crate::support::git::GitServer;
use crate::support::*;

/// Points `name` at a new commit that no branch or tag leads to, and returns that commit.
fn propose(host: &GitServer, name: &str, payload: &str) -> String {
    host.publish(NET, name, payload.as_bytes(), std::time::UNIX_EPOCH);
    host.run(NET, &["rev-parse", name])
}

/// Runs each of `commands` in a new repository, and returns all that they print or the refusal.
async fn session(client: &Client, url: &str, commands: &[&str]) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    let mut out = Vec::new();
    for command in ["init --quiet --bare"].iter().chain(commands) {
        let command = command.replace("URL", url);
        let ran = client.git(folder.path(), &command.split(' ').collect::<Vec<_>>()).await;
        if ran.code != 0 {
            return Err(ran.err);
        }
        out.extend(ran.out.lines().map(str::to_owned));
    }
    out.sort();
    Ok(out.join("\n"))
}

const BY_NAME: [&str; 2] = ["fetch -q --depth 1 URL pull/7/head", "show FETCH_HEAD:payload"];
const ALL: [&str; 3] = ["fetch -q URL +refs/*:refs/*", "for-each-ref", "fsck --full"];

#[tokio::test]
async fn every_way_to_ask_gives_what_the_host_does() {
    let (host, parent) = net().await;
    let child = Mirror::start(&format!("parent: {}", parent.base)).await;
    let by_id = format!("fetch -q URL {}", propose(&host, "refs/merge-requests/1/head", "mr"));
    for number in 0..20 {
        propose(&host, &format!("refs/pull/{number}/head"), &format!("proposal {number}"));
    }
    child.clone_payload("net", "refs/heads/main").await.unwrap();
    assert_eq!(host.fetches(), 1, "a clone fetches no pull request");
    for commands in [
        &["ls-remote URL"][..],
        &["-c protocol.version=0 ls-remote URL refs/pull/7/head"],
        &BY_NAME,
        &["-c protocol.version=0 fetch -q URL pull/8/head", "show FETCH_HEAD:payload"],
        &[&by_id, "show FETCH_HEAD:payload"],
        &ALL,
    ] {
        let direct = session(&parent, &host.url(NET), commands).await.unwrap();
        for mirror in [&child, &parent] {
            assert_eq!(session(mirror, &mirror.repository("net"), commands).await.unwrap(), direct);
        }
    }
    propose(&host, "refs/pull/7/head", "amended");
    assert_eq!(session(&child, &child.repository("net"), &BY_NAME).await.unwrap(), "amended");
}

#[tokio::test]
async fn what_was_asked_for_is_served_in_an_outage_and_from_a_bundle() {
    let (host, mirror) = net().await;
    host.run(NET, &["update-ref", "refs/pull/7/head", "main"]);
    propose(&host, "refs/pull/8/head", "prefetched");
    propose(&host, "refs/pull/9/head", "never asked for");
    assert_eq!(session(&mirror, &mirror.repository("net"), &BY_NAME).await.unwrap(), "two");
    let reference = format!("git:{HOST}/{NET}@refs/pull/8/head");
    mirror.cli.ok(&["prefetch", &reference]).await;
    assert_has(mirror.cli.ok(&["ls"]).await.out, &reference);
    mirror.cli.ok(&["export", "--output", "bundle.tar"]).await;
    let inside = Mirror::start(&format!("offline: true\n{}", config(&host, ""))).await;
    inside.cli.ok(&["import", mirror.cli.path("bundle.tar").to_str().unwrap()]).await;
    host.origin.outage(Some(Script::status(503)));
    for mirror in [&mirror, &inside] {
        let url = mirror.repository("net");
        assert_eq!(session(mirror, &url, &BY_NAME).await.unwrap(), "two");
        let all = session(mirror, &url, &ALL).await.unwrap();
        assert!(all.contains("refs/pull/8/head") && !all.contains("refs/pull/9/head"), "{all}");
        let refusal = session(mirror, &url, &["fetch URL pull/9/head"]).await.unwrap_err();
        assert_has(refusal, "is not held");
    }
}

#[tokio::test]
async fn a_rule_keeps_a_pull_request_out_by_name_and_by_id() {
    let (host, mirror) = net().await;
    let commit = propose(&host, "refs/pull/7/head", "proposal");
    let policy = format!("{{policy: {{deny: ['git:{HOST}/{NET}@refs/pull/*']}}, git:");
    let url = mirror.repository("net");
    for is_held in [false, true] {
        if is_held {
            mirror.reload_with(&config(&host, "")).await;
            session(&mirror, &url, &BY_NAME).await.unwrap();
        }
        mirror.reload_with(&config(&host, "").replace("{git:", &policy)).await;
        assert!(!session(&mirror, &url, &ALL).await.unwrap().contains(&commit));
        for command in [BY_NAME[0], &format!("fetch URL {commit}")] {
            assert_has(session(&mirror, &url, &[command]).await.unwrap_err(), "denied by the rule");
        }
    }
}

#[tokio::test]
async fn a_parents_rule_keeps_out_a_pull_request_that_its_child_holds() {
    let (host, mut parent) = net().await;
    let commit = propose(&host, "refs/pull/7/head", "proposal");
    let child = Mirror::start(&format!("parent: {}", parent.base)).await;
    let url = child.repository("net");
    session(&child, &url, &BY_NAME).await.unwrap();
    let policy = format!("{{policy: {{deny: ['git:{HOST}/{NET}@refs/pull/*']}}, git:");
    parent.reload_with(&config(&host, "").replace("{git:", &policy)).await;
    for is_down in [false, true] {
        if is_down {
            parent.stop().await;
        }
        session(&child, &url, &BY_NAME).await.unwrap_err();
        let by_id = session(&child, &url, &[&format!("fetch URL {commit}")]).await;
        assert_has(by_id.unwrap_err(), "denied by the parent's policy");
    }
}

//! A clone through the mirror is the clone that git would have made directly.

use std::time::Duration;

use super::{NET, cloned, config, net};
use crate::support::git::{GitServer, wants_objects};
use crate::support::*;

#[tokio::test]
async fn every_way_to_clone_gives_what_a_direct_clone_does() {
    let (host, mirror) = net().await;
    host.run(NET, &["branch", "feature/é", "v1.0.0"]);
    host.run(NET, &["tag", "light", "HEAD:payload"]);
    host.run(NET, &["tag", "--annotate", "--message=nested", "nested", "v1.0.0"]);
    host.run(NET, &["update-ref", "refs/pull/1/head", "HEAD"]);
    host.run(NET, &["update-ref", "refs/internal/1", "HEAD"]);
    // With this many tags git compresses its request.
    for number in 0..70 {
        host.commit(NET, &format!("net/v0.{number}.0"), &[]);
    }
    for protocol in ["protocol.version=2", "protocol.version=0"] {
        for options in
            [&[][..], &["--depth=1"], &["--depth=2", "--branch=v2.0.0"], &["--branch=feature/é"]]
        {
            let through =
                cloned(&mirror, &mirror.repository("net"), &["-c", protocol], options).await;
            assert_eq!(through, cloned(&mirror, &host.url(NET), &["-c", protocol], options).await);
        }
    }
    assert!(!mirror.refs("net").await.unwrap().contains_key("refs/internal/1"));
}

#[tokio::test]
async fn every_kind_of_host_and_repository_is_mirrored() {
    for kind in ["protocol 0", "plain files", "detached", "sha256", "empty", "no .git"] {
        let host = GitServer::start().await;
        std::fs::create_dir_all(host.folder(NET)).unwrap();
        let format =
            if kind == "sha256" { "--object-format=sha256" } else { "--object-format=sha1" };
        host.run(NET, &["init", "--quiet", "--initial-branch=main", format]);
        if kind != "empty" {
            host.commit(NET, "v1.0.0", &[("payload", "one")]);
        }
        let (backend, folder) = (host.backend(), host.folder(NET).join(".git"));
        match kind {
            "protocol 0" => host.origin.handle(move |asked| {
                let mut asked = asked.clone();
                asked.headers.remove("git-protocol");
                Some(backend(&asked))
            }),
            "plain files" => {
                host.run(NET, &["update-server-info"]);
                host.origin.handle(move |asked| {
                    let file = std::fs::read(folder.join(asked.path.split_once(".git/")?.1));
                    Some(file.map_or(Script::html(404), Script::bytes))
                });
            }
            "detached" => {
                host.run(NET, &["checkout", "--quiet", "--detach"]);
                host.run(NET, &["commit", "--quiet", "--allow-empty", "--message=loose"]);
            }
            "no .git" => {
                host.origin.handle(|asked| asked.path.contains(".git/").then(Script::not_found))
            }
            _ => {}
        }
        let mirror = Mirror::start(&config(&host, "")).await;
        let direct =
            if kind == "no .git" { host.url(NET).replace(".git", "") } else { host.url(NET) };
        let (through, direct) = (
            cloned(&mirror, &mirror.repository("net"), &[], &[]).await,
            cloned(&mirror, &direct, &[], &[]).await,
        );
        assert_eq!(through, direct, "{kind}");
    }
}

#[tokio::test]
async fn branches_and_other_tags_follow_upstream_within_five_seconds() {
    let (host, mirror) = net().await;
    host.run(NET, &["tag", "v2"]);
    host.run(NET, &["branch", "doomed"]);
    let before = mirror.refs("net").await.unwrap();
    host.run(NET, &["reset", "--quiet", "--hard", "v1.0.0"]);
    let forced = host.commit(NET, "v2", &[("payload", "forced")]);
    host.run(NET, &["tag", "--force", "v2.0.0"]);
    host.run(NET, &["branch", "--delete", "--force", "doomed"]);
    mirror.advance(Duration::from_secs(5));
    let after = mirror.refs("net").await.unwrap();
    assert_eq!([&after["refs/heads/main"], &after["refs/tags/v2"]], [&forced, &forced]);
    assert_eq!(after["refs/tags/v2.0.0"], before["refs/tags/v2.0.0"]);
    assert!(!after.contains_key("refs/heads/doomed"));
}

#[tokio::test]
async fn nothing_new_displaces_a_pinned_tag() {
    let (host, mirror) = net().await;
    mirror.refs("net").await.unwrap();
    host.run(NET, &["branch", "v1.0.0", "main"]);
    host.run(NET, &["tag", "--delete", "v2.0.0"]);
    host.run(NET, &["tag", "v2.0.0/notes"]);
    mirror.advance(PAST_TTL);
    assert_eq!(mirror.clone_payload("net", "refs/tags/v1.0.0").await.unwrap(), b"one");
    assert_has(cloned(&mirror, &mirror.repository("net"), &[], &[]).await, "refs/tags/v2.0.0\n");
}

#[tokio::test]
async fn a_commit_is_fetched_by_id_even_if_no_branch_has_it() {
    let (host, mirror) = net().await;
    let behind = host.run(NET, &["rev-parse", "HEAD~1"]);
    host.publish(NET, "refs/pull/1/head", b"proposed", time::now());
    let proposed = host.run(NET, &["rev-parse", "refs/pull/1/head"]);
    let fetch = async |protocol: &str, commit: &str| {
        let folder = tempfile::tempdir().unwrap();
        mirror.git(folder.path(), &["init", "--quiet"]).await.expect(0);
        mirror
            .git(
                folder.path(),
                &["-c", protocol, "fetch", "--depth=1", &mirror.repository("net"), commit],
            )
            .await
    };
    for _ in 0..2 {
        fetch("protocol.version=0", &behind).await.expect(0);
        fetch("protocol.version=2", &proposed).await.expect(0);
        assert_eq!(host.fetches(), 2);
    }
    // Commits that do not exist cost a few fetches, and do not hold up new refs.
    for number in 0..8 {
        assert_has(
            fetch("protocol.version=2", &format!("{number:040}").replace('0', "f"))
                .await
                .expect(128)
                .err,
            "plugmirror:",
        );
    }
    let asked = host.origin.asked().iter().filter(|asked| wants_objects(asked)).count();
    assert!(asked <= 9, "{asked}");
    host.commit(NET, "v3.0.0", &[]);
    mirror.advance(Duration::from_secs(5));
    assert!(mirror.refs("net").await.unwrap().contains_key("refs/tags/v3.0.0"));
}

#[tokio::test]
async fn git_shows_why_it_is_refused() {
    let (host, mirror) = net().await;
    let folder = host.folder(NET);
    let pushed = mirror.git(&folder, &["push", &mirror.repository("net"), "main"]).await;
    assert_has(pushed.expect(128).err, "the mirror is read-only");
    for (url, reason) in [
        (mirror.repository("nothing"), "no upstream of the context `default` has it"),
        (mirror.repository("net").replace(HOST, "other.test"), "serves the host other.test"),
        (mirror.context("nobody").repository("net"), "there is no context `nobody`"),
    ] {
        assert_has(mirror.git(&folder, &["ls-remote", &url]).await.expect(128).err, reason);
    }
    // A host asks for a credential for a name that it does not have, and is no less up for that.
    host.origin.require("authorization", "some");
    assert_has(
        mirror.git(&folder, &["ls-remote", &mirror.repository("typo")]).await.expect(128).err,
        "401",
    );
    assert_eq!(mirror.metric("upstream_up", "").await, 1.0);
}

#[tokio::test]
async fn an_upstream_may_have_a_path() {
    let host = GitServer::start().await;
    host.commit("scm/acme/net", "v1.0.0", &[("payload", "one")]);
    let (url, own) = (&host.origin.url, host.origin.address);
    let config = |policy: &str| {
        format!("contexts: {{default: {{git: ['{url}/scm'], policy: {{{policy}}}}}}}")
    };
    let cli = Cli::new(&config(""));
    let clone = ["exec", "--", "git", "ls-remote", &host.url("scm/acme/net")];
    cli.ok(&clone).await;
    assert_has(cli.ok(&["ls"]).await.out, format!("git:{own}/acme/net"));
    cli.configure(&config(&format!("deny: ['git:{own}/scm/acme/net']")));
    assert_has(cli.run(&clone).await.expect(128).err, "denied by the rule");
}

#[tokio::test]
async fn a_rule_without_its_host_is_a_warning() {
    let policy =
        format!("policy: {{deny: ['git:acme/net', 'git:{HOST}/acme/net', 'git:*/acme/net']}}");
    let warned = Cli::new(&format!("contexts: {{default: {{git: ['https://{HOST}'], {policy}}}}}"));
    let warned = warned.ok(&["check-config"]).await.err;
    assert_eq!(warned.lines().count(), 1);
    assert_has(warned, "line 1: no upstream serves a host `acme`");
}

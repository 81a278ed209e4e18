//! Packs and lists of refs in the store.

use std::time::Duration;

use futures_util::future::join_all;

use super::{NET, cloned, config, net};
use crate::support::s3::{Fault, S3};
use crate::support::*;

fn sizes(mirror: &Mirror) -> Vec<u64> {
    mirror.stored("files").iter().map(|path| path.metadata().unwrap().len()).collect()
}

#[tokio::test]
async fn a_new_commit_costs_a_small_pack_and_packs_do_not_pile_up() {
    for first_size in [10, 400_000] {
        let (host, mirror) = net().await;
        write(host.folder(NET).join("large"), noise(1, first_size));
        for round in 0..12 {
            host.commit(NET, &format!("v3.{round}.0"), &[("payload", &round.to_string())]);
            mirror.advance(Duration::from_secs(5));
            assert_eq!(
                mirror.clone_payload("net", "refs/heads/main").await.unwrap(),
                round.to_string().as_bytes()
            );
            mirror.settle().await;
            assert!(
                sizes(&mirror).len() <= 8 && sizes(&mirror).len() == mirror.stored("pins").len()
            );
        }
        let fetched = mirror.metric("fetched_bytes_total", "").await;
        assert!(
            fetched < first_size as f64 + 60_000.0 && mirror.stored("refs").len() == 1,
            "{fetched}"
        );
        let direct = cloned(&mirror, &host.url(NET), &[], &[]).await;
        host.origin.stop();
        let mut mirror = mirror.restart().await;
        assert_eq!(cloned(&mirror, &mirror.repository("net"), &[], &[]).await, direct);
        mirror.stop().await;
        assert!(files_under(&mirror.cli.path("data/spool")).is_empty());
        mirror.cli.ok(&["verify"]).await;
    }
}

#[tokio::test]
async fn a_commit_that_prefetch_named_outlives_a_force_push_and_every_merge() {
    let (host, mirror) = net().await;
    let commit = host.commit(NET, "latest", &[("payload", "named")]);
    let reference = format!("git:{HOST}/{NET}@{}", &commit[..10]);
    mirror.cli.ok(&["prefetch", &reference]).await;
    assert_eq!(
        cloned(&mirror, &mirror.repository("net"), &[], &[]).await,
        cloned(&mirror, &host.url(NET), &[], &[]).await
    );
    host.run(NET, &["reset", "--quiet", "--hard", "v1.0.0"]);
    for round in 0..9 {
        host.commit(NET, "latest", &[("payload", &round.to_string())]);
        mirror.advance(Duration::from_secs(5));
        mirror.refs("net").await.unwrap();
    }
    // The merged packs are removed in the background.
    mirror.settle().await;
    host.forget(NET);
    // Later packs are spared from eviction too, as the first is of no use without them.
    mirror.cli.configure(&format!("store: {{max_size: 1B}}\n{}", config(&host, "")));
    assert_has(mirror.cli.ok(&["gc"]).await.out, "Removed 0 files");
    assert_has(cloned(&mirror, &mirror.repository("net"), &[], &[]).await, &commit);
    assert_has(mirror.cli.ok(&["ls"]).await.out, format!("{NET}@{commit}"));
    mirror.cli.ok(&["purge", &reference]).await;
    mirror.advance(Duration::from_secs(5));
    assert!(!cloned(&mirror, &mirror.repository("net"), &[], &[]).await.contains(&commit));
}

#[tokio::test]
async fn the_local_repository_is_only_a_cache_and_no_sweep_takes_it() {
    let (host, mirror) = net().await;
    mirror.refs("net").await.unwrap();
    host.origin.stop();
    let spool = mirror.cli.path("data/spool");
    for folder in std::fs::read_dir(&spool).unwrap() {
        std::fs::File::open(folder.unwrap().path())
            .unwrap()
            .set_modified(std::time::UNIX_EPOCH)
            .unwrap();
    }
    assert_has(mirror.cli.ok(&["gc"]).await.out, "and 0 leftovers");
    std::fs::remove_dir_all(&spool).unwrap();
    std::fs::remove_dir_all(mirror.cli.path("data/indexes")).unwrap();
    assert_eq!(mirror.clone_payload("net", "refs/tags/v1.0.0").await.unwrap(), b"one");
}

#[tokio::test]
async fn a_repository_that_is_larger_than_the_cap_is_still_served() {
    let (host, mirror) = net().await;
    let mirror =
        mirror.restart_with(&format!("store: {{max_size: 1B}}\n{}", config(&host, ""))).await;
    assert_eq!(mirror.clone_payload("net", "refs/tags/v1.0.0").await.unwrap(), b"one");
    mirror.settle().await;
    assert!(mirror.stored("files").is_empty());
    assert_has(mirror.cli.ok(&["ls", &format!("git:{HOST}/{NET}@v1.*")]).await.out, "evicted");
    let before = host.fetches();
    assert_has(cloned(&mirror, &mirror.repository("net"), &[], &[]).await, "refs/tags/v2.0.0");
    assert_eq!(host.fetches(), before + 1);
}

#[tokio::test]
async fn replicas_that_race_agree_on_each_tag_and_need_only_the_bucket() {
    let ((host, _), s3) = (net().await, S3::start().await);
    let config = s3.config("") + &config(&host, "");
    let replicas = join_all((0..3).map(|_| Mirror::start(&config))).await;
    let retag = async {
        host.origin.wait_for(1, git::wants_objects).await;
        host.commit(NET, "v1.0.0", &[("payload", "moved")]);
    };
    let late = async {
        host.origin.wait_for(1, git::wants_objects).await;
        replicas[2].clone_payload("net", "refs/tags/v1.0.0").await
    };
    let early =
        replicas[..2].iter().map(|replica| replica.clone_payload("net", "refs/tags/v1.0.0"));
    let (early, (), late) = tokio::join!(join_all(early), retag, late);
    let first = late.unwrap();
    assert!(early.into_iter().all(|payload| payload.unwrap() == first));
    host.origin.stop();
    let cold = Mirror::start(&config).await;
    assert_eq!(cold.clone_payload("net", "refs/tags/v1.0.0").await.unwrap(), first);
    cold.cli.ok(&["verify"]).await;
}

#[tokio::test]
async fn a_pack_that_the_bucket_fails_to_give_is_not_lost_for_good() {
    let ((host, _), s3) = (net().await, S3::start().await);
    let config = s3.config("") + &config(&host, "");
    Mirror::start(&config).await.refs("net").await.unwrap();
    host.run(NET, &["reset", "--quiet", "--hard", "v1.0.0"]);
    host.delete(NET, "refs/tags/v2.0.0");
    let cold = Mirror::start(&config).await;
    cold.advance(PAST_TTL);
    s3.refuse(403, "AccessDenied", |method, uri| method == "GET" && uri.contains("/files/"));
    assert_eq!(cold.clone_payload("net", "refs/tags/v1.0.0").await.unwrap(), b"one");
    s3.fail(Fault::None);
    assert_eq!(cold.clone_payload("net", "refs/tags/v2.0.0").await.unwrap(), b"two");
}

#[tokio::test]
async fn commands_take_a_repository_and_its_refs() {
    let (host, mirror) = net().await;
    let (cli, repository) = (&mirror.cli, format!("git:{HOST}/{NET}"));
    assert_has(
        cli.ok(&["explain", &format!("{repository}@< 2")]).await.out,
        format!("resolves to {repository}@v1.0.0"),
    );
    assert_eq!(host.fetches(), 0);
    let planned =
        cli.ok(&["prefetch", "--json", &format!("{repository}.git@tags/v1.0.0")]).await.json();
    assert_eq!(
        (&planned["files"][0]["reference"], &planned["files"][0]["downloaded"]),
        (&repository.as_str().into(), &true.into())
    );
    assert_has(
        cli.run(&["prefetch", &format!("{repository}@v9")]).await.expect(1).out,
        "no such branch, tag or commit",
    );
    cli.run(&["prefetch", "git:*"]).await.expect(2);
    let listed = async |arguments: &[&str]| -> Vec<String> {
        let items = cli.ok(&[&["ls", "--json"], arguments].concat()).await.json();
        let shown = |item: &serde_json::Value| {
            format!("{} {}", item["reference"], item["state"])
                .replace(&repository, "")
                .replace('"', "")
        };
        items.as_array().unwrap().iter().map(shown).collect()
    };
    assert_eq!(listed(&[]).await, [" kept", "@v1.0.0 kept"]);
    assert_eq!(listed(&["git:*/acme/*"]).await, [" kept", "@v1.0.0 kept", "@v2.0.0 kept"]);
    assert_eq!(listed(&[&format!("{repository}@>= 2")]).await, ["@v2.0.0 kept"]);
    cli.ok(&[
        "export",
        "--output=a.tar",
        "--platform=linux_arm64",
        &format!("{repository}@v1.0.0"),
    ])
    .await;
    cli.ok(&["export", "--output=b.tar"]).await;
    assert_eq!(cli.read("a.tar"), cli.read("b.tar"));
    assert_has(cli.ok(&["purge", &repository]).await.out, "Purged 1 file and 2 refs");
    assert!(listed(&[]).await.is_empty() && mirror.stored("files").is_empty());
}

#[tokio::test]
async fn in_an_outage_prefetch_calls_nothing_absent_and_no_old_branch_new() {
    let (host, mirror) = net().await;
    mirror.cli.configure(&format!("cache: {{ttl: 0s}}\n{}", config(&host, "")));
    let at = |revision: &str| format!("git:{HOST}/{NET}@{revision}");
    mirror.cli.ok(&["prefetch", &at("main")]).await;
    host.commit(NET, "v3.0.0", &[]);
    host.origin.outage(Some(Script::status(503)));
    let new = mirror.cli.run(&["prefetch", &at("v3.0.0")]).await.expect(1).out;
    assert!(new.contains("503") && !new.contains("no such"), "{new}");
    assert_has(mirror.cli.ok(&["prefetch", &at("main")]).await.err, "@main may be out of date");
    assert!(!mirror.cli.ok(&["prefetch", &at("v1.0.0")]).await.err.contains("out of date"));
}

#[tokio::test]
async fn a_host_that_has_lost_every_ref_does_not_empty_the_repository() {
    let (host, mirror) = net().await;
    let before = mirror.refs("net").await.unwrap();
    std::fs::remove_dir_all(host.folder(NET).join(".git")).unwrap();
    host.run(NET, &["init", "--quiet"]);
    mirror.advance(Duration::from_secs(5));
    assert_eq!(mirror.refs("net").await.unwrap(), before);
}

#[tokio::test]
async fn an_evicted_repository_comes_back_from_its_commits_or_from_an_older_bundle() {
    let (host, mirror) = net().await;
    let outside = Cli::new(&config(&host, ""));
    outside.ok(&["prefetch", &format!("git:{HOST}/{NET}")]).await;
    outside.ok(&["export", "--output", "bundle.tar"]).await;
    let evict =
        || mirror.stored("files").iter().for_each(|path| std::fs::remove_file(path).unwrap());
    mirror.advance(Duration::from_secs(60));
    mirror.refs("net").await.unwrap();

    evict();
    host.run(NET, &["tag", "--force", "--annotate", "--message", "anew", "v1.0.0", "v1.0.0^{}"]);
    host.commit(NET, "v3.0.0", &[]);
    host.forget(NET);
    mirror.advance(Duration::from_secs(5));
    assert_eq!(mirror.clone_payload("net", "refs/tags/v1.0.0").await.unwrap(), b"one");

    evict();
    host.origin.stop();
    mirror.cli.ok(&["import", outside.path("bundle.tar").to_str().unwrap()]).await;
    mirror.advance(Duration::from_secs(5));
    assert_eq!(mirror.clone_payload("net", "refs/heads/main").await.unwrap(), b"two");
    assert!(!mirror.refs("net").await.unwrap().contains_key("refs/tags/v3.0.0"));
}

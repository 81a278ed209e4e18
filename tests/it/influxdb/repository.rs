//! The raw files that a server fetches for `gh:` plugins, and the URLs that lead it there.

use ::tar::EntryType::Symlink;

use super::*;
use crate::support::archives::{Item, gzip, tar_of};

fn publish(registry: &Registry, version: &str) -> registry::Published {
    let top = format!("mad_check-{version}");
    let items = [
        Item::file(format!("{top}/main.py"), 0o644, version),
        Item::file(format!("./{top}/lib/util.py"), 0o644, "util"),
        Item::new(Symlink, format!("{top}/link.py"), 0o777, "/etc/passwd"),
    ];
    registry.publish_archive(Eco::Influxdb, "mad_check", version, gzip(&tar_of(&items, false)))
}

async fn file(client: &Client, path: &str) -> Got {
    client.get(&format!("/influxdb/repo/influxdata/{path}")).await
}

#[tokio::test]
async fn a_file_comes_from_the_newest_release_that_policy_admits_or_from_the_one_named() {
    let registry = Registry::start().await;
    for version in ["1.9.0", "1.10.0", "2.0.0", "3.0.0", "4.0.0-rc.1"] {
        publish(&registry, version);
    }
    registry.edit_entries(Eco::Influxdb, "mad_check", |all| all[2].1["yanked"] = true.into());
    let (lists, policy) = (registry.lists(""), "policy: {deny: ['influxdb:mad_check@3.0.0']}");
    let parent = Mirror::start(&format!("contexts: {{default: {{{lists}, {policy}}}}}")).await;
    let child = Mirror::start(&format!("parent: {}", parent.base)).await;
    for mirror in [&parent, &child] {
        for (path, expected) in [
            ("mad_check/main.py", "1.10.0"),
            ("Mad-Check/lib/util.py", "util"),
            ("mad_check@2.0.0/main.py", "2.0.0"),
            ("mad_check@~1.9/main.py", "1.9.0"),
        ] {
            assert_eq!(file(mirror, path).await.text(), expected, "{path}");
        }
    }
    for (path, status) in [
        ("mad_check@3.0.0/main.py", 403),
        ("mad_check@5.0.0/main.py", 404),
        ("mad_check/link.py", 404),
        ("mad_check/lib", 404),
        ("mad_check", 404),
        ("other/main.py", 404),
        ("mad_check/..%2Fmad_check-1.9.0%2Fmain.py", 400),
        ("mad*/main.py", 400),
        ("mad_check@x/main.py", 400),
    ] {
        assert_eq!(file(&parent, path).await.status, status, "{path}");
    }
}

#[tokio::test]
async fn a_trigger_still_starts_while_the_newest_archive_cannot_be_had_and_offline() {
    let registry = Registry::start().await;
    publish(&registry, "1.0.0");
    let mirror = Mirror::start(&registry.config("")).await;
    assert_eq!(file(&mirror, "mad_check/main.py").await.text(), "1.0.0");
    let newest = publish(&registry, "1.1.0");
    mirror.advance(PAST_TTL);
    for fault in [Script::bytes("other bytes"), Script::status(403)] {
        registry.files.set(&newest.path, fault);
        assert_eq!(file(&mirror, "mad_check/main.py").await.text(), "1.0.0");
        assert_eq!(file(&mirror, "mad_check@1.1.0/main.py").await.status, 502);
    }

    let inside = Mirror::start(&format!("offline: true\n{}", registry.config(""))).await;
    mirror.cli.ok(&["export", "--output", "bundle.tar"]).await;
    inside.cli.ok(&["import", mirror.cli.path("bundle.tar").to_str().unwrap()]).await;
    assert_eq!(file(&inside, "mad_check/main.py").await.text(), "1.0.0");

    registry.files.set(&newest.path, Script::bytes(newest.archive));
    mirror.advance(DAY);
    assert_eq!(file(&mirror, "mad_check/main.py").await.text(), "1.1.0");
}

#[tokio::test]
async fn the_printed_urls_open_these_routes_alone_for_as_long_as_their_token_lasts() {
    let registry = Registry::start().await;
    publish(&registry, "1.0.0");
    let config = |token| {
        format!("auth: {{tokens: [{{name: db, token: {token}}}]}}\n{}", registry.config(""))
    };
    let mirror = Mirror::start(&config("s3cret")).await;
    let mut printed = Vec::new();
    for flags in [&[][..], &["--token-name", "db"]] {
        let command = [&["client-config", "influxdb", "--url", &mirror.base], flags].concat();
        let set_up = mirror.cli.ok(&command).await.out;
        assert!(set_up.contains("--plugin-repo") && !set_up.contains("s3cret"), "{set_up}");
        let script = format!("{set_up}echo $INFLUXDB3_PLUGIN_REPO $REGISTRY_INDEX_URL");
        let mut shell = mirror.cli.with("MIRROR_TOKEN", "s3cret").program("sh");
        printed.push(process::finish(shell.args(["-c", &script])).await.expect(0).out);
    }
    assert_eq!(printed[0], printed[1]);
    let (repository, index) = printed[0].trim().split_once(' ').unwrap();
    let code = format!("{repository}influxdata/mad_check/main.py");
    assert_eq!(mirror.get(&code).await.text(), "1.0.0");
    let archives = mirror.json(index).await["artifacts_url"].take();
    let archive = format!("{}/mad_check-1.0.0.tar.gz", archives.as_str().unwrap());
    assert_eq!(mirror.get(&archive).await.status, 200);

    let key = index.split("/~token/").nth(1).unwrap().split('/').next().unwrap();
    let terraforms = index.replace("influxdb/index.json", "terraform/hosts.json");
    assert_eq!(mirror.get(&terraforms).await.status, 401);
    assert_eq!(mirror.bearer(key).get(INDEX).await.status, 401);
    mirror.reload_with(&config("another")).await;
    assert_eq!([mirror.get(&code).await.status, mirror.get(index).await.status], [401, 401]);
    assert!(logs().contains("/~token/…/~/influxdb/repo/") && !logs().contains(key), "{}", logs());
}

#[tokio::test]
async fn another_replica_serves_the_file_from_the_bucket_in_an_outage() {
    let (registry, s3) = (Registry::start().await, s3::S3::start().await);
    publish(&registry, "1.0.0");
    let config = s3.config("") + &registry.config("");
    let mut first = Mirror::start(&config).await;
    assert_eq!(file(&first, "mad_check/main.py").await.text(), "1.0.0");
    first.stop().await;
    registry.outage(Some(Script::status(503)));
    let second = Mirror::start(&config).await;
    assert_eq!(file(&second, "mad_check/main.py").await.text(), "1.0.0");
}

#[tokio::test]
async fn exec_keeps_a_users_own_repository_and_index_and_says_so() {
    let registry = Registry::start().await;
    let cli = Cli::new(&registry.config(""));
    let served = format!("{}/index.json", registry.api.url);
    for name in ["INFLUXDB3_PLUGIN_REPO", "REGISTRY_INDEX_URL"] {
        let print = ["exec", "--", "printenv", name];
        let own = "https://ci:hidden@plugins.corp.test/main/";
        let ran = cli.with(name, own).ok(&print).await;
        assert_eq!(ran.out.trim(), own);
        assert!(
            ran.err.contains("plugins.corp.test is not mirrored") && !ran.err.contains("hidden")
        );
        let ran = cli.with(name, &served).ok(&print).await;
        assert!(ran.out.contains("/influxdb/") && ran.err.is_empty(), "{ran:?}");
    }
}

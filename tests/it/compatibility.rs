//! What a released version wrote must open in every later one.
//!
//! The files in `tests/fixtures` are never changed or written again; a new format or kind of record adds a folder.

use std::path::Path;

use plugmirror::Clock;

use crate::prefetch::held;
use crate::support::*;

fn fixture(folder: &str) -> Cli {
    let (cli, root) = (
        Cli::new("contexts: {}"),
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(folder),
    );
    for path in files_under(&root) {
        write(cli.path(path.strip_prefix(&root).unwrap()), std::fs::read(&path).unwrap());
    }
    cli
}

/// Returns the mirror, once it has served all that the fixture holds.
async fn serves_everything(cli: Cli) -> Mirror {
    assert_has(cli.ok(&["verify"]).await.out, "Checked 5 pins, 5 intact files");
    assert_eq!(held(&cli).await.len(), 5);
    let mirror = Mirror::over(cli, Clock::frozen()).await;
    let client = mirror.bearer("fixture-token");
    for eco in Eco::KINDS.into_iter().chain([Eco::NetworkMirror, Eco::Bluelink]) {
        assert_eq!(client.versions(eco, "demo").await.unwrap(), ["1.0.0"]);
        assert_eq!(
            client.install(eco, "demo", "1.0.0").await.unwrap(),
            format!("{:?} 1.0.0", eco.kind()).as_bytes()
        );
    }
    assert_eq!(client.get("/cozy/registry/demo/1.0.0/icon").await.text(), "icon");
    assert_eq!(client.json("/cozy/registry/demo").await["label"], 3);
    mirror
}

#[tokio::test]
async fn a_format_1_store_and_configuration_open_whole() {
    let mirror = serves_everything(fixture("format-1")).await;
    // Its documents too: with every upstream gone, the version that was only listed still is.
    let online =
        String::from_utf8(mirror.cli.read("config.yaml")).unwrap().replace("offline: true", "");
    let gone = Origin::start().await;
    gone.stop();
    mirror.cli.write("config.yaml", online.replace("https://origin.test", &gone.url));
    let mirror = mirror.restart().await;
    for eco in Eco::KINDS {
        assert_eq!(
            mirror.bearer("fixture-token").versions(eco, "demo").await.unwrap(),
            ["1.0.0", "1.1.0"]
        );
    }
}

#[tokio::test]
async fn a_format_1_bundle_opens_whole() {
    let cli = fixture("format-1");
    std::fs::remove_dir_all(cli.store()).unwrap();
    cli.ok(&["import", "bundle.tar"]).await;
    serves_everything(cli).await;
}

#[tokio::test]
async fn a_store_of_a_newer_format_is_refused_untouched() {
    let cli = fixture("format-1");
    cli.write("data/store/format.json", r#"{"format": 2, "unheard_of": true}"#);
    let contents = || {
        files_under(&cli.path("data"))
            .into_iter()
            .map(|path| (std::fs::read(&path).unwrap(), path))
            .collect::<Vec<_>>()
    };
    let before = contents();
    for command in [
        &["serve"][..],
        &["gc"],
        &["verify", "--repair"],
        &["import", "bundle.tar"],
        &["exec", "--", "true"],
    ] {
        assert_has(
            cli.run(command).await.expect(1).err,
            "has format 2, and this plugmirror reads format 1",
        );
    }
    assert!(contents() == before);
}

/// The fixture's provider was signed by one key and then by another, and each context trusts one.
async fn serves_both_signatures(cli: Cli) -> Mirror {
    assert_has(cli.ok(&["verify"]).await.out, "Checked 2 pins, 2 intact files");
    let mirror = Mirror::over(cli, Clock::frozen()).await;
    for context in ["default", "rotated"] {
        let installed = mirror.context(context).install(Eco::Provider, "demo", "1.0.0").await;
        assert_eq!(installed.unwrap(), b"first");
    }
    mirror
}

#[tokio::test]
async fn later_signatures_and_alarms_open_whole() {
    let mirror = serves_both_signatures(fixture("format-1-later-records")).await;
    assert_eq!(mirror.metric("rerelease_alarms", "").await, 1.0);

    let cli = fixture("format-1-later-records");
    std::fs::remove_dir_all(cli.store()).unwrap();
    cli.ok(&["import", "bundle.tar"]).await;
    serves_both_signatures(cli).await;
}

#[tokio::test]
async fn the_marks_of_what_was_served_open_whole() {
    let (cli, private, origin) =
        (fixture("format-1-later-records"), Registry::start().await, Registry::start().await);
    private.publish(Eco::Provider, "demo", "1.0.0", "private");
    let (own, default) = (private.lists(""), origin.lists("name: origin"));
    let contexts = format!("default: {{{default}}}, rotated: {{{own}}}, new: {{{own}}}");
    let listen = "listen: {http: '127.0.0.1:0', admin: '127.0.0.1:0'}";
    cli.write("config.yaml", format!("{listen}\ndata_dir: data\ncontexts: {{{contexts}}}"));
    let mirror = Mirror::over(cli, Clock::frozen()).await;
    // One alarm is the fixture's own. Only the context that was served adds another.
    for (context, alarms) in [("new", 1.0), ("rotated", 2.0)] {
        mirror.context(context).install(Eco::Provider, "demo", "1.0.0").await.unwrap();
        assert_eq!(mirror.metric("rerelease_alarms", "").await, alarms);
    }
}

/// Of the fixture's two version tags, one has moved and raised an alarm, and one was accepted.
async fn serves_both_repositories(cli: Cli) -> Mirror {
    assert_has(cli.ok(&["verify"]).await.out, "Checked 5 pins, 5 intact files");
    let show = format!("git clone -q https://{HOST}/acme/own own && cat own/payload");
    assert_eq!(cli.ok(&["exec", "--", "sh", "-c", &show]).await.out, "personal");
    let mirror = Mirror::over(cli, Clock::frozen()).await;
    for (name, payload) in [
        ("refs/tags/v1.0.0", "first"),
        ("refs/tags/v1.1.0", "accepted"),
        ("refs/heads/main", "main"),
        ("refs/heads/plugmirror-kept/d223103cf6df81f4079162bd12e252187f8af44d", "named"),
    ] {
        assert_eq!(mirror.clone_payload("net", name).await.unwrap(), payload.as_bytes());
    }
    assert_eq!(mirror.refs("own").await.unwrap_err().status, 404);
    mirror
}

#[tokio::test]
async fn repositories_open_whole() {
    let mirror = serves_both_repositories(fixture("format-1-repositories")).await;
    assert_eq!(mirror.metric("rerelease_alarms", "").await, 1.0);

    let cli = fixture("format-1-repositories");
    std::fs::remove_dir_all(cli.store()).unwrap();
    cli.ok(&["import", "bundle.tar"]).await;
    serves_both_repositories(cli).await;
}

/// The fixture has a module from an archive, one from an annotated tag, a provider that upstream
/// had no hash for, and a module from a user's own registry.
async fn serves_every_source(cli: Cli) -> Mirror {
    assert_has(cli.ok(&["verify"]).await.out, "Checked 4 pins, 4 intact files");
    assert_has(cli.ok(&["ls"]).await.out, "unverified by upstream");
    let own = "module:private.test/acme/own/aws";
    let exported = cli.ok(&["export", "--json", "--output", "own.tar", own]).await;
    assert_eq!(exported.json()["files"], 1);
    let mirror = Mirror::over(cli, Clock::frozen()).await;
    for (eco, name, payload) in [
        (Eco::Module, "demo", "archive"),
        (Eco::Module, "tagged", "tagged"),
        (Eco::NetworkMirror, "demo", "unhashed"),
    ] {
        assert_eq!(mirror.install(eco, name, "1.0.0").await.unwrap(), payload.as_bytes());
    }
    assert_eq!(
        mirror.get("/terraform/modules/private.test/acme/own/aws/versions").await.status,
        404
    );
    mirror
}

#[tokio::test]
async fn every_kind_of_source_opens_whole() {
    serves_every_source(fixture("format-1-sources")).await;

    let cli = fixture("format-1-sources");
    std::fs::remove_dir_all(cli.store()).unwrap();
    cli.ok(&["import", "bundle.tar"]).await;
    serves_every_source(cli).await;
}

#[tokio::test]
async fn an_evicted_module_is_built_again_with_the_fixtures_bytes() {
    let (cli, registry) = (fixture("format-1-sources"), Registry::start().await);
    registry.publish_archive(Eco::Module, "demo", "1.0.0", cli.read("source.tar.gz").into());
    let config = String::from_utf8(cli.read("config.yaml")).unwrap();
    let mirror = Mirror::over(cli, Clock::frozen()).await;
    let pinned = mirror.download(Eco::Module, "demo", "1.0.0").await.unwrap();
    let online = config.replace("offline: true", "").replace("mirror.test", "origin.test");
    mirror.cli.write("config.yaml", online.replace("https://origin.test", &registry.api.url));
    mirror.evict_all();
    let mirror = mirror.restart().await;
    assert_eq!(mirror.download(Eco::Module, "demo", "1.0.0").await.unwrap(), pinned);
    assert_eq!(registry.files.asked().len(), 1);
}

/// The fixture's plugins were listed with the older one first, and yanked after they were pinned.
#[tokio::test]
async fn the_lists_in_a_bundle_open_whole() {
    let cli = fixture("format-1-bundled-lists");
    cli.ok(&["import", "bundle.tar"]).await;
    assert_has(cli.ok(&["verify"]).await.out, "Checked 3 pins, 3 intact files");
    let mirror = Mirror::over(cli, Clock::frozen()).await;
    let list = mirror.json(&client::list_path(Eco::Bluelink, "demo")).await;
    assert_eq!([0, 1].map(|place| &list["versions"][place]["version"]), ["1.0.1", "2.0.0"]);
    assert_eq!(mirror.json("/influxdb/index.json").await["plugins"][0]["yanked"], true);
}

/// The fixture is a copy of a bucket. `again` and a tag were purged and pinned anew. Late writes
/// have brought back the purged pin of `late`, and the list of refs from before the purge.
#[tokio::test]
async fn purges_and_the_marks_on_files_open_whole() {
    let (store, imported) = (fixture("format-1-purges"), fixture("format-1-purges"));
    assert_eq!(crate::eviction::states(&store).await[..2], ["held", "evicted"]);
    assert_has(
        store.ok(&["gc", "--unused-for", "0s", "--dry-run"]).await.out,
        "Kept 1 unused file",
    );
    std::fs::remove_dir_all(imported.store()).unwrap();
    imported.ok(&["import", "bundle.tar"]).await;
    for cli in [store, imported] {
        assert_has(cli.ok(&["verify"]).await.out, "all intact");
        let mirror = Mirror::over(cli, Clock::frozen()).await;
        assert_eq!(mirror.install(Eco::Cozy, "again", "1.0.0").await.unwrap(), b"second");
        assert_eq!(mirror.install(Eco::Cozy, "late", "1.0.0").await.unwrap_err().status, 404);
        assert_eq!(mirror.install(Eco::Git, "net", "1.0.0").await.unwrap(), b"second");
    }
}

/// The bundle was made directly from a registry and without its Cozy app, for a side with a parent.
#[tokio::test]
async fn the_upstreams_and_omissions_in_a_bundles_header_open_whole() {
    let cli = fixture("format-1-bundle-header");
    assert_has(cli.ok(&["import", "bundle.tar"]).await.err, "this store lacks (cozy:demo@1.0.0)");
    let mirror = Mirror::over(cli, Clock::frozen()).await;
    for eco in [Eco::Provider, Eco::Module, Eco::Celerity, Eco::Influxdb] {
        let installed = mirror.install(eco, "demo", "1.0.0").await.unwrap();
        assert_eq!(installed, format!("{eco:?} 1.0.0").as_bytes());
    }
}

/// The fixture's module and its repository's default branch each have their payload in LFS.
async fn serves_lfs_objects_and_a_pull_request(cli: Cli) -> Mirror {
    assert_has(cli.ok(&["verify"]).await.out, "all intact");
    let fetch = "git -C net fetch -q origin refs/pull/7/head; git -C net show FETCH_HEAD:payload";
    let script = format!("git clone -q https://{HOST}/acme/net; {fetch}");
    assert_eq!(cli.ok(&["exec", "--", "sh", "-ec", &script]).await.out, "proposed");
    let mirror = Mirror::over(cli, Clock::frozen()).await;
    let object = format!("{}/info/lfs/objects/{}/3", mirror.repository("net"), sha256("two"));
    assert_eq!(mirror.get(&object).await.text(), "two");
    assert_eq!(mirror.install(Eco::Module, "net", "1.0.0").await.unwrap(), b"one");
    assert_eq!(mirror.install(Eco::Celerity, "demo", "1.0.0").await.unwrap(), b"1.0.0");
    mirror
}

#[tokio::test]
async fn lfs_objects_pull_requests_and_a_parents_denials_open_whole() {
    let mirror = serves_lfs_objects_and_a_pull_request(fixture("format-1-lfs-and-denials")).await;
    for (name, version) in [("demo", "1.1.0"), ("banned", "1.0.0")] {
        assert_eq!(mirror.install(Eco::Celerity, name, version).await.unwrap_err().status, 403);
    }

    let cli = fixture("format-1-lfs-and-denials");
    std::fs::remove_dir_all(cli.store()).unwrap();
    cli.ok(&["import", "bundle.tar"]).await;
    serves_lfs_objects_and_a_pull_request(cli).await;
}

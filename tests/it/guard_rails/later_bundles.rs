//! `export --without` and `import --dry-run`.

use super::*;

async fn prefetch(cli: &Cli, eco: Eco, version: &str) {
    let release = format!("{}@{version}", eco.reference("demo"));
    cli.ok(&["prefetch", &release, "--platform", "linux_amd64"]).await;
}

#[tokio::test]
async fn a_second_bundle_carries_only_what_is_new() {
    for eco in all_kinds() {
        let registry = Registry::start().await;
        let config = format!("cache: {{ttl: 0s}}\n{}", registry.config(""));
        let (outside, inside) = (Cli::new(&config), Cli::new(&config));
        let path = |name| outside.path(name).to_str().unwrap().to_owned();
        registry.publish(eco, "demo", "1.0.0", noise(1, 300_000));
        prefetch(&outside, eco, "1.0.0").await;
        outside.ok(&["export", "--output", "first.tar.gz"]).await;
        assert!(outside.read("first.tar.gz").starts_with(&[0x1F, 0x8B]));
        assert_has(
            inside.ok(&["import", "--dry-run", &path("first.tar.gz")]).await.out,
            "Would import 1 file",
        );
        assert!(!inside.path("data").exists());
        inside.ok(&["import", &path("first.tar.gz")]).await;

        registry.publish(eco, "demo", "1.1.0", "new");
        prefetch(&outside, eco, "1.1.0").await;
        outside.ok(&["export", "--output", "second.tar", "--without", "first.tar.gz"]).await;
        let second = outside.read("second.tar");
        assert!(second.len() < 100_000, "{eco:?}: {}", second.len());
        let listed = inside.ok(&["ls", "--json"]).await.out;
        outside.write("inside.json", &untidy(&listed)[eco as usize % 4]);
        outside.ok(&["export", "--output", "same.tar", "--without", "inside.json"]).await;
        assert!(outside.read("same.tar") == second, "{eco:?}");

        let rehearsed =
            inside.ok(&["import", "--dry-run", "--json", &path("second.tar")]).await.json();
        assert_eq!(
            (&rehearsed["files"], &rehearsed["contents"][0]["state"]),
            (&1.into(), &"new".into())
        );
        assert_eq!(inside.ok(&["ls", "--json"]).await.out, listed);
        inside.ok(&["import", &path("second.tar")]).await;
        inside.configure(&format!("offline: true\n{config}"));
        let mirror = Mirror::over(inside, plugmirror::Clock::frozen()).await;
        assert!(mirror.install(eco, "demo", "1.0.0").await.unwrap() == noise(1, 300_000));
        assert_eq!(mirror.install(eco, "demo", "1.1.0").await.unwrap(), b"new");
    }
}

#[tokio::test]
async fn what_the_other_side_has_lost_is_carried_again_and_a_bad_list_is_refused() {
    let registry = Registry::start().await;
    registry.publish(Eco::Cozy, "demo", "1.0.0", "one");
    let cli = Cli::new(&registry.config(""));
    prefetch(&cli, Eco::Cozy, "1.0.0").await;
    let listed = cli.ok(&["ls", "--json"]).await.out;
    let export = ["export", "--output", "next.tar", "--without", "theirs"];
    for (state, files) in [("kept", "Exported 0 files"), ("evicted", "Exported 1 file")] {
        cli.write("theirs", listed.replace("kept", state));
        assert_has(cli.ok(&export).await.out, files);
    }
    let whole = cli.read("next.tar");
    cli.run(&["export", "--output", "next.tar", "--without", "./next.tar"]).await.expect(2);
    for (content, why) in [(&b"[1]"[..], "not from `ls --json`"), (&whole[..2000], "cut short")] {
        cli.write("theirs", content);
        assert_has(cli.run(&export).await.expect(1).err, why);
    }
}

#[tokio::test]
async fn both_ends_count_bytes_that_two_releases_share_once() {
    let registry = Registry::start().await;
    let (outside, inside) = (Cli::new(&registry.config("")), Cli::new(&registry.config("")));
    let archive = registry.publish(Eco::Provider, "demo", "1.0.0", noise(1, 5000)).archive;
    registry.publish_archive(Eco::Provider, "demo", "1.1.0", archive.clone());
    prefetch(&outside, Eco::Provider, "1.0.0").await;
    prefetch(&outside, Eco::Provider, "1.1.0").await;
    let bundle = outside.path("all.tar").display().to_string();
    for (cli, command) in [
        (&outside, &["export", "--json", "--output", &bundle][..]),
        (&inside, &["import", "--json", "--dry-run", &bundle]),
        (&inside, &["import", "--json", &bundle]),
    ] {
        let said = cli.ok(command).await.json();
        assert_eq!((&said["files"], &said["bytes"]), (&2.into(), &archive.len().into()));
    }
}

#[tokio::test]
async fn a_second_bundle_says_that_the_first_never_arrived() {
    for eco in all_kinds() {
        let registry = Registry::start().await;
        let config = format!("cache: {{ttl: 0s}}\n{}", registry.config(""));
        let (outside, inside) = (Cli::new(&config), Cli::new(&config));
        let [first, second] =
            ["1.tar", "2.tar"].map(|name| outside.path(name).display().to_string());
        registry.publish(eco, "demo", "1.0.0", "one");
        prefetch(&outside, eco, "1.0.0").await;
        outside.ok(&["export", "--output", &first]).await;
        registry.publish(eco, "demo", "1.1.0", "two");
        prefetch(&outside, eco, "1.1.0").await;
        outside.ok(&["export", "--output", &second, "--without", &first]).await;

        for command in [&["import", "--dry-run", &second][..], &["import", &second]] {
            let said = inside.run(command).await.err;
            assert_has(&said, "was made --without 1 file that this store lacks");
            assert_has(&said, eco.reference("demo"));
        }
        inside.ok(&["import", &first]).await;
        assert_eq!(inside.ok(&["import", &second]).await.err, "", "{eco:?}");
    }
}

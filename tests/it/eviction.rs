//! The size cap, in the server and by `gc`.

use std::time::Duration;

use http::Method;

use crate::support::*;

const SIZE: usize = 1_000_000;
const CAP: &str = "store: {max_size: 2.5MB}\n";

async fn three_providers() -> Registry {
    let registry = Registry::start().await;
    for (seed, name) in ["a", "b", "c"].into_iter().enumerate() {
        registry.publish(Eco::Provider, name, "1.0.0", noise(seed as u64, SIZE));
    }
    registry
}

/// What `ls` says of each held file.
pub async fn listed(cli: &Cli) -> Vec<serde_json::Value> {
    serde_json::from_str(&cli.ok(&["ls", "--json"]).await.out).unwrap()
}

pub async fn states(cli: &Cli) -> Vec<String> {
    listed(cli).await.iter().map(|item| item["state"].as_str().unwrap().to_owned()).collect()
}

pub async fn install_each(mirror: &Mirror, names: &[&str]) {
    for name in names {
        mirror.run_for(Duration::from_secs(1)).await;
        mirror.install(Eco::Provider, name, "1.0.0").await.unwrap();
    }
}

#[tokio::test]
async fn the_least_recently_used_goes_even_across_a_restart() {
    let registry = three_providers().await;
    let mirror = Mirror::start(&format!("{CAP}{}", registry.config(""))).await;
    install_each(&mirror, &["a", "b", "a"]).await;
    let mirror = mirror.restart().await;
    install_each(&mirror, &["c"]).await;
    mirror.settle().await;
    assert_eq!(mirror.metric("evictions_total", "").await, 1.0);
    assert_eq!(states(&mirror.cli).await, ["held", "evicted", "held"]);
    assert!((2e6..2.5e6).contains(&mirror.metric("store_size_bytes", "").await));
    assert_eq!(mirror.install(Eco::Provider, "b", "1.0.0").await.unwrap(), noise(1, SIZE));
}

#[tokio::test]
async fn what_was_prefetched_is_spared_and_so_is_everything_offline() {
    let registry = three_providers().await;
    let mut mirror = Mirror::start(&registry.config("")).await;
    mirror.cli.ok(&["prefetch", &Eco::Provider.reference("a"), "--platform", "linux_amd64"]).await;
    install_each(&mirror, &["b", "c"]).await;
    mirror = mirror.restart_with(&format!("{CAP}offline: true\n{}", registry.config(""))).await;
    assert!(mirror.metric("store_size_bytes", "").await > 3e6);
    mirror.stop().await;
    assert_has(mirror.cli.ok(&["gc"]).await.out, "Nothing is evicted while offline.");

    mirror.cli.configure(&format!("{CAP}{}", registry.config("")));
    assert_has(mirror.cli.ok(&["gc", "--dry-run"]).await.out, "Would remove 1 file (976.8 KiB)");
    assert_eq!(states(&mirror.cli).await, ["kept", "held", "held"]);
    assert_eq!(
        mirror.cli.ok(&["gc", "--json"]).await.json()["evicted"].as_array().unwrap().len(),
        1
    );
    assert_eq!(states(&mirror.cli).await, ["kept", "evicted", "held"]);
    mirror.cli.ok(&["verify"]).await;
}

#[tokio::test]
async fn eviction_breaks_no_download_in_progress() {
    let registry = Registry::start().await;
    let published = registry.publish(Eco::Provider, "demo", "1.0.0", noise(1, 15 << 20));
    let mirror = Mirror::start(&registry.config("")).await;
    mirror.download(Eco::Provider, "demo", "1.0.0").await.unwrap();
    let under_way = mirror
        .request(Method::GET, &mirror.locate(Eco::Provider, "demo", "1.0.0").await.unwrap().url)
        .send()
        .await
        .unwrap();
    mirror.cli.configure(&format!("{CAP}{}", registry.config("")));
    mirror.cli.ok(&["gc"]).await;
    assert!(
        mirror.stored("files").is_empty() && under_way.bytes().await.unwrap() == published.archive
    );
}

#[tokio::test]
async fn a_shared_file_stays_while_any_release_needs_it() {
    let (registry, archive) = (Registry::start().await, archives::tar_gz(&[("payload", b"same")]));
    for name in ["kept", "purged", "pulled"] {
        registry.publish_archive(Eco::Cozy, name, "1.0.0", archive.clone());
    }
    let mirror = Mirror::start(&format!("store: {{max_size: 1B}}\n{}", registry.config(""))).await;
    mirror.cli.ok(&["prefetch", "cozy:kept", "cozy:purged"]).await;
    mirror.install(Eco::Cozy, "pulled", "1.0.0").await.unwrap();
    assert_has(mirror.cli.ok(&["purge", "cozy:purged"]).await.out, "freed 0 B");
    assert_has(mirror.cli.ok(&["gc"]).await.out, "above the cap");
    assert_eq!(states(&mirror.cli).await, ["kept", "held"]);
}

#[tokio::test]
async fn what_crashes_left_is_swept_once_it_is_old() {
    let registry = three_providers().await;
    for by_server in [false, true] {
        let mut mirror = Mirror::start(&format!("{CAP}{}", registry.config(""))).await;
        install_each(&mirror, &["a"]).await;
        mirror.stop().await;
        let [old, new] = ["old", "new"].map(|age| {
            let digest = sha256(age);
            let paths = [
                format!("store/files/{digest:.2}/{digest}"),
                format!("store/files/{digest:.2}/{digest}#1"),
                format!("store/pins/x/{age}.json#2"),
                format!("store/unsigned/x/{age}.json#1"),
                format!("spool/{age}"),
            ];
            paths.map(|path| mirror.cli.write(&format!("data/{path}"), age))
        });
        let held = files_under(&mirror.cli.store())
            .into_iter()
            .filter(|path| !new.contains(path) && !old.contains(path))
            .collect::<Vec<_>>();
        old.iter().chain(&held).for_each(|path| {
            std::fs::File::open(path).unwrap().set_modified(time::now() - DAY).unwrap()
        });
        if by_server {
            Mirror::over(mirror.cli.clone(), mirror.clock.clone()).await.settle().await;
        } else {
            assert_has(mirror.cli.ok(&["gc"]).await.out, "and 5 leftovers (15 B)");
        }
        assert!(
            old.iter().all(|path| !path.exists())
                && new.iter().chain(&held).all(|path| path.exists())
        );
    }
}

#[tokio::test]
async fn a_file_above_the_cap_takes_no_other_with_it() {
    let registry = three_providers().await;
    registry.publish(Eco::Provider, "huge", "1.0.0", noise(9, 3 * SIZE));
    let mirror = Mirror::start(&format!("{CAP}{}", registry.config(""))).await;
    install_each(&mirror, &["a", "b", "huge"]).await;
    mirror.settle().await;
    assert_eq!(mirror.metric("evictions_total", "").await, 1.0);
    assert_eq!(states(&mirror.cli).await, ["held", "held", "evicted"]);
}

//! SIGKILL at random moments. With `PLUGMIRROR_LONG_TESTS` set, 150 times in each test.

use std::collections::BTreeSet;
use std::process::Stdio;
use std::time::{Duration, Instant};

use crate::prefetch::held;
use crate::support::*;

fn rounds() -> u64 {
    if process::variable("PLUGMIRROR_LONG_TESTS").is_some() { 150 } else { 8 }
}

/// Somewhere within what an undisturbed run took.
fn moment(round: u64, whole: Duration) -> Duration {
    whole.mul_f64(fastrand::Rng::with_seed(round).f64() * 1.1)
}

async fn kill_during(cli: &Cli, arguments: &[&str], after: Duration) {
    let mut child = cli.command(arguments).stdout(Stdio::null()).spawn().unwrap();
    tokio::time::sleep(after).await;
    child.kill().await.ok();
}

/// `verify` hashes every file, and fails on a pin whose file is missing unless a cap explains it.
async fn intact(cli: &Cli) -> BTreeSet<String> {
    cli.ok(&["verify"]).await;
    held(cli).await.into_iter().collect()
}

#[tokio::test]
async fn during_fills() {
    let registry = Registry::start().await;
    let (cli, mut whole, mut delivered) =
        (Cli::new(&registry.config("")), Duration::from_secs(60), BTreeSet::new());
    for round in 0..=rounds() {
        let (eco, name) = (Eco::KINDS[round as usize % 5], format!("demo{round}"));
        let published = registry.publish(eco, &name, "1.0.0", noise(round, 1_200_000));
        let (mut serving, started) = (cli.serve().await, Instant::now());
        let kill = async {
            tokio::time::sleep(if round == 0 { whole } else { moment(round, whole) }).await;
            serving.child.kill().await.unwrap();
            std::future::pending().await
        };
        let outcome = tokio::select! {
            outcome = serving.client.install(eco, &name, "1.0.0") => outcome,
            () = kill => unreachable!(),
        };
        whole = if round == 0 { started.elapsed() } else { whole };
        serving.child.kill().await.ok();
        if let Ok(payload) = outcome {
            assert!(payload == noise(round, 1_200_000));
            delivered.insert(name.clone());
        }
        let held = intact(&cli).await;
        assert!(
            delivered.iter().all(|name| held.iter().any(
                |file| file.contains(&format!("{name}@")) || file.contains(&format!("{name}/"))
            )),
            "round {round} lost a delivered file"
        );
        if round == rounds() {
            assert!(
                cli.serve().await.client.install(eco, &name, "1.0.0").await.unwrap()
                    == noise(round, 1_200_000)
            );
        }
        registry.files.remove_under(&published.path);
    }
    assert!(files_under(&cli.path("data/spool")).is_empty());
}

/// Each round brings a new tag, so there are first fetches, later ones and merges of packs.
#[tokio::test]
async fn during_git_fetches() {
    let (registry, mut whole) = (Registry::start().await, Duration::from_secs(60));
    let (cli, mut delivered) =
        (Cli::new(&format!("cache: {{ttl: 0s}}\n{}", registry.config(""))), Vec::new());
    for round in 0..=rounds() + 8 {
        let version = format!("1.{round}.0");
        registry.publish(Eco::Git, "demo", &version, noise(round, 300_000));
        let (mut serving, started) = (cli.serve().await, Instant::now());
        // The first rounds only pile up packs, so that even a short run comes to merge them.
        let kill = tokio::time::sleep(if round < 7 { whole * 100 } else { moment(round, whole) });
        let listed = tokio::select! {
            listed = serving.client.versions(Eco::Git, "demo") => listed.unwrap(),
            () = kill => Vec::new(),
        };
        whole = if round == 0 { started.elapsed() } else { whole };
        serving.child.kill().await.ok();
        cli.ok(&["verify"]).await;
        // Once a tag has been shown, only its pin and the store's packs can bring it back.
        if listed.contains(&version) {
            registry.publish(Eco::Git, "demo", &version, "moved");
            delivered.push((version, round));
        }
    }
    let serving = cli.serve().await;
    for (version, round) in delivered {
        assert!(
            serving.client.install(Eco::Git, "demo", &version).await.unwrap()
                == noise(round, 300_000)
        );
    }
}

/// A bundle of twelve releases, with the configuration that goes with it.
async fn bundle() -> (String, Cli) {
    let registry = Registry::start().await;
    let references: Vec<String> = (0..12).map(|number| format!("influxdb:demo{number}")).collect();
    (0..12).for_each(|number| {
        drop(registry.publish_archive(
            Eco::Influxdb,
            &format!("demo{number}"),
            "1.0.0",
            noise(number, 1_200_000).into(),
        ))
    });
    let cli = Cli::new(&registry.config(""));
    cli.ok(&[vec!["prefetch"], references.iter().map(String::as_str).collect()].concat()).await;
    cli.ok(&["export", "--output", "all.tar"]).await;
    (registry.config(""), cli)
}

#[tokio::test]
async fn during_imports() {
    let (config, outside) = bundle().await;
    let path = outside.path("all.tar");
    let (import, started) = (["import", path.to_str().unwrap()], Instant::now());
    Cli::new(&config).ok(&import).await;
    // The command's last 200 ms only wait for servers to notice.
    let whole = started.elapsed().saturating_sub(Duration::from_millis(200));
    let (mut cli, mut before) = (Cli::new(&config), BTreeSet::new());
    for round in 0..rounds() {
        kill_during(&cli, &import, moment(round, whole)).await;
        let after = intact(&cli).await;
        assert!(after.is_superset(&before));
        before = after;
        if round % 4 == 3 {
            cli.ok(&import).await;
            assert_eq!(intact(&cli).await.len(), 12);
            (cli, before) = (Cli::new(&config), BTreeSet::new());
        }
    }
}

#[tokio::test]
async fn during_gc() {
    let (config, outside) = bundle().await;
    let cli = Cli::new(&format!("store: {{max_size: 1MB}}\n{config}"));
    let mut whole = Duration::ZERO;
    for round in 0..=rounds() {
        for path in files_under(&outside.store()) {
            let relative = path.strip_prefix(outside.store()).unwrap();
            // Half of them lose the mark that spares them.
            if !relative.starts_with("kept") || relative.file_name().unwrap() < "8" {
                write(cli.store().join(relative), std::fs::read(&path).unwrap());
            }
        }
        let started = Instant::now();
        if round == 0 {
            cli.ok(&["gc"]).await;
            whole = started.elapsed().saturating_sub(Duration::from_millis(200));
        } else {
            kill_during(&cli, &["gc"], moment(round, whole)).await;
        }
        assert_eq!(intact(&cli).await.len(), 12);
    }
}

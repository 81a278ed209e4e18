//! Mixed load for ten minutes, or as `soak:MINUTES`, with a flapping origin and a store far too small.

use std::cell::Cell;
use std::time::{Duration, Instant};

use futures_util::future::join_all;

use crate::support::*;
use crate::{resident, serve};

pub async fn run(minutes: u64) {
    let registry = Registry::start().await;
    let releases: Vec<_> = (0..60)
        .map(|number| {
            let (eco, name, payload) = (
                Eco::KINDS[number % 5],
                format!("p{number}"),
                noise(number as u64, 20_000 << (number % 7)),
            );
            (eco, registry.publish(eco, &name, "1.0.0", &payload), name, payload)
        })
        .collect();
    let cli = Cli::new(&format!(
        "log: {{level: error}}\nstore: {{max_size: 8MB}}\ncache: {{ttl: 2s, not_found_ttl: 1s, memory: 4MiB}}\n{}",
        registry.config("")
    ));
    let mirror = serve(&cli).await;
    let (started, installed, refused) = (Instant::now(), Cell::new(0_u64), Cell::new(0_u64));
    let is_running = || started.elapsed().as_secs() < minutes * 60;

    let client = async |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        while is_running() {
            let (eco, _, name, payload) =
                &releases[random.usize(..releases.len()).min(random.usize(..releases.len()))];
            match random.u32(..10) {
                0 => {
                    drop(mirror.client.versions(*eco, &format!("unknown{}", random.u32(..))).await)
                }
                1 => drop(
                    tokio::time::timeout(
                        Duration::from_millis(3),
                        mirror.client.install(*eco, name, "1.0.0"),
                    )
                    .await,
                ),
                _ => match mirror.client.install(*eco, name, "1.0.0").await {
                    Ok(got) => {
                        assert!(got == *payload, "a wrong byte in {name}");
                        installed.set(installed.get() + 1);
                    }
                    Err(got) => {
                        assert!(matches!(got.status, 0 | 502 | 504), "{got:?}");
                        refused.set(refused.get() + 1);
                    }
                },
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    let flap = async {
        let mut random = fastrand::Rng::with_seed(0);
        while is_running() {
            let (_, published, ..) = &releases[random.usize(..releases.len())];
            let mut corrupt = published.archive.to_vec();
            corrupt[random.usize(..published.archive.len())] ^= 1;
            registry.files.once(&published.path, Script::bytes(corrupt));
            registry.files.once(
                &published.path,
                Script { cut_after: Some(10_000), ..Script::bytes(published.archive.clone()) },
            );
            registry.outage(
                [
                    Script::status(503),
                    Script::html(200),
                    Script::status(429).header("retry-after", "1"),
                ]
                .get(random.usize(..10))
                .cloned(),
            );
            registry.forget_requests();
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    };
    let report = async {
        for minute in 1..=minutes {
            tokio::time::sleep_until((started + Duration::from_secs(minute * 60 - 1)).into()).await;
            let descriptors = std::fs::read_dir(format!("/proc/{}/fd", mirror.child.id().unwrap()))
                .unwrap()
                .count();
            println!(
                "minute {minute:2}: {:.1} MB, {descriptors} descriptors, {} installed, {} refused",
                resident(&mirror, "VmRSS"),
                installed.get(),
                refused.get()
            );
        }
    };
    tokio::join!(join_all((1..=16).map(client)), flap, report);
    mirror.stop().await;
    print!("{}", cli.ok(&["verify"]).await.out);
}

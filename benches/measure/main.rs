//! The benchmarks: `cargo bench`, or `cargo bench -- NAME…` for some of them.
//!
//! Each server runs on the first core, and all load on the second. Everything is on loopback.
//! `docs/performance.md` has the method and the current figures.

#![expect(clippy::disallowed_methods, reason = "a benchmark measures real time")]

mod cold;
mod disks;
mod fleet;
mod git;
mod init;
mod limits;
mod scale;
mod soak;
mod store;
#[allow(dead_code, unused_imports, reason = "the benchmarks use a part of what the tests do")]
#[path = "../../tests/it/support/mod.rs"]
mod support;
mod warm;

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use support::Cli;
use support::process::{Serving, finish, variable};

pub const MB: usize = 1_000_000;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let named: Vec<String> =
        std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    move_to("1");
    let usual = [
        "warm",
        "cold",
        "memory",
        "start",
        "init",
        "fleet",
        "git",
        "bundles",
        "inventory",
        "documents",
        "limits",
    ]
    .map(str::to_owned);
    for name in if named.is_empty() { &usual[..] } else { &named } {
        println!("\n## {name}");
        match name.split_once(':').unwrap_or((name, "")) {
            ("warm", only) => warm::beside_nginx(only).await,
            ("cold", _) => cold::download().await,
            ("memory", _) => cold::memory().await,
            ("start", _) => cold::start().await,
            ("init", only) => init::beside_the_alternatives(only).await,
            ("fleet", _) => fleet::bucket_requests().await,
            ("git", _) => git::clones().await,
            ("bundles", _) => store::bundles().await,
            ("inventory", _) => store::inventory().await,
            ("documents", _) => scale::documents().await,
            ("limits", only) => limits::memory(only).await,
            ("soak", minutes) => soak::run(minutes.parse().unwrap_or(10)).await,
            ("power", _) => disks::power_cuts().await,
            ("disks", _) => disks::full_and_read_only().await,
            _ => panic!("the benchmarks are {}, soak, power and disks", usual.join(", ")),
        }
    }
}

/// Moves this process, which is the origin and the client, to these cores.
pub fn move_to(cores: &str) {
    let moved = std::process::Command::new("taskset")
        .args(["-acp", cores, &std::process::id().to_string()])
        .output();
    assert!(
        moved.is_ok_and(|output| output.status.success()),
        "the benchmarks need taskset and two cores"
    );
}

/// The seconds of CPU that a process's threads have had.
pub fn cpu_seconds(pid: u32) -> f64 {
    let of_thread = |thread: std::fs::DirEntry| {
        let counts = std::fs::read_to_string(thread.path().join("schedstat")).ok()?;
        counts.split(' ').next()?.parse::<f64>().ok()
    };
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
    threads.filter_map(of_thread).sum::<f64>() / 1e9
}

/// The mirror that is measured: this build, or another to compare it with.
pub fn binary() -> &'static str {
    static OTHER: LazyLock<Option<String>> = LazyLock::new(|| variable("PLUGMIRROR_BENCH_BINARY"));
    OTHER.as_deref().unwrap_or(support::process::binary())
}

/// A program on the given cores.
pub fn on(cores: &str, cli: &Cli, program: &str, arguments: &[&str]) -> tokio::process::Command {
    let mut command = cli.program("taskset");
    command.args(["-c", cores, program]).args(arguments);
    command
}

pub async fn serve(cli: &Cli) -> Serving {
    cli.launch(on("0", cli, binary(), &["serve"])).await
}

pub async fn timed<T>(work: impl Future<Output = T>) -> (f64, T) {
    let started = Instant::now();
    let result = work.await;
    (started.elapsed().as_secs_f64(), result)
}

/// Runs a command on both cores. Returns its seconds, and its peak resident memory in MB.
pub async fn measured(cli: &Cli, program: &str, arguments: &[&str]) -> (f64, f64) {
    let mut command =
        on("0,1", cli, "/usr/bin/time", &[&["--format=%M", program], arguments].concat());
    let (seconds, ran) = timed(finish(&mut command)).await;
    (seconds, ran.expect(0).err.lines().last().unwrap().parse::<f64>().unwrap() * 1024.0 / 1e6)
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// `VmRSS` or its peak `VmHWM`, in MB.
pub fn resident(serving: &Serving, field: &str) -> f64 {
    let status =
        std::fs::read_to_string(format!("/proc/{}/status", serving.child.id().unwrap())).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1024.0 / 1e6
}

/// Downloads without keeping anything. Returns when the first and the last byte came.
pub async fn drain(client: &support::Client, url: &str) -> (Duration, Duration) {
    let started = Instant::now();
    let mut response = client
        .request(http::Method::GET, url)
        .timeout(Duration::from_secs(600))
        .send()
        .await
        .unwrap()
        .error_for_status()
        .unwrap();
    response.chunk().await.unwrap();
    let first = started.elapsed();
    while response.chunk().await.unwrap().is_some() {}
    (first, started.elapsed())
}

/// The aws provider's versions as its registry lists them, or without that data a list of the same shape and size.
pub fn aws_versions() -> Vec<serde_json::Value> {
    let Some(data) = support::process::variable("PLUGMIRROR_TEST_DATA") else {
        let systems = ["darwin", "freebsd", "linux", "windows"];
        let platforms = systems
            .map(|os| ["amd64", "arm64"].map(|arch| serde_json::json!({"os": os, "arch": arch})))
            .concat();
        let entry = |number: u32| serde_json::json!({"version": format!("{}.{}.0", number / 80, number % 80), "protocols": ["5.0"], "platforms": platforms});
        return (1..=425).map(entry).collect();
    };
    let metadata =
        std::fs::read(format!("{data}/terraform/opentofu-metadata/hashicorp-aws.json")).unwrap();
    support::registry::wire_versions(&serde_json::from_slice(&metadata).unwrap())
}

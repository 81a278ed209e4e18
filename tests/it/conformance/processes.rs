//! Several processes on one store make one download, and none is held up by another's death.

use std::time::Duration;

use http::Method;
use rustix::process::Signal;

use crate::support::archives::unpack;
use crate::support::origin::Gate;
use crate::support::process::{Serving, signal};
use crate::support::registry::Published;
use crate::support::*;

for_every_registry!(
    a_second_process_reads_along,
    a_killed_process_is_taken_over_from,
    a_stopped_process_is_gone_round,
    bad_bytes_are_not_passed_between_processes,
);

const SIZE: usize = 600_000;

struct Halfway {
    registry: Registry,
    published: Published,
    gate: Gate,
    first: Serving,
    second: Mirror,
    /// The archive's URL at the second.
    url: String,
}

/// One process has half of a download, and a second is ready on its store.
async fn halfway(eco: Eco, spoil: fn(&mut Script)) -> Halfway {
    let (registry, gate) = (Registry::start().await, Gate::new());
    let published = registry.publish(eco, "demo", "1.0.0", noise(1, SIZE));
    let mut script = registry.files.script(&published.path);
    script.pause = Some((SIZE / 2, gate.clone()));
    spoil(&mut script);
    registry.files.once(&published.path, script);
    let second = Mirror::start(&registry.config("")).await;
    let first = second.cli.serve().await;
    let url = second.locate(eco, "demo", "1.0.0").await.unwrap().url;
    let request = first.client.request(Method::GET, &url.replace(&second.base, &first.client.base));
    tokio::spawn(request.send());
    registry.files.wait_for_hit(&published.path).await;
    Halfway { registry, published, gate, first, second, url }
}

/// Downloads from the second process, and does `meanwhile` once that has joined the first.
async fn download(eco: Eco, both: &Halfway, meanwhile: impl FnOnce()) -> reqwest::Result<Vec<u8>> {
    let mut request = std::pin::pin!(both.second.request(Method::GET, &both.url).send());
    // A module is built first, so nobody can follow its download.
    if eco == Eco::Module {
        let joined = both.second.wait_for_log(WAITS_FOR_LOCK);
        tokio::select! {
            early = &mut request => panic!("{early:?}"),
            () = joined => meanwhile(),
        }
        return Ok(request.await?.error_for_status()?.bytes().await?.to_vec());
    }
    let mut response = request.await?.error_for_status()?;
    let first = response.chunk().await?.unwrap();
    meanwhile();
    Ok([first, response.bytes().await?].concat())
}

async fn a_second_process_reads_along(eco: Eco) {
    let both = halfway(eco, |_| {}).await;
    let archive = download(eco, &both, || both.gate.cancel()).await.unwrap();
    assert!(unpack(&archive)["payload"] == noise(1, SIZE));
    assert_eq!(both.registry.files.hits(&both.published.path), 1);
    both.first.stop().await;
    both.second.settle().await;
    assert!(both.second.stored("busy").is_empty());
    both.second.cli.ok(&["verify"]).await;
}

async fn a_killed_process_is_taken_over_from(eco: Eco) {
    let both = halfway(eco, |_| {}).await;
    let archive = download(eco, &both, || signal(&both.first.child, Signal::KILL)).await.unwrap();
    assert!(unpack(&archive)["payload"] == noise(1, SIZE));
    let asked = both.registry.files.asked_for(&both.published.path);
    assert_eq!((asked.len(), asked[1].header("range").is_some()), (2, eco != Eco::Module));
    both.second.settle().await;
    assert!(both.second.stored("busy").is_empty());
}

async fn a_stopped_process_is_gone_round(eco: Eco) {
    let both = halfway(eco, |_| {}).await;
    let stopped = Gate::new();
    let stop = || {
        signal(&both.first.child, Signal::STOP);
        stopped.cancel();
    };
    let pass_time = async {
        stopped.cancelled().await;
        let taken_over = both.registry.files.wait_for(2, |asked| asked.path == both.published.path);
        both.second.advance_until(Duration::from_secs(5), taken_over).await;
    };
    let (archive, ()) = tokio::join!(download(eco, &both, stop), pass_time);
    assert!(unpack(&archive.unwrap())["payload"] == noise(1, SIZE));
}

async fn bad_bytes_are_not_passed_between_processes(eco: Eco) {
    let spoil = |script: &mut Script| {
        let mut body = script.body.to_vec();
        body[1000] ^= 1;
        script.body = body.into();
    };
    let both = halfway(eco, spoil).await;
    let outcome = download(eco, &both, || both.gate.cancel()).await;
    // A client that has been sent none of them gets a download of its own.
    assert_eq!(outcome.is_ok(), eco == Eco::Module);
    assert!(both.second.install(eco, "demo", "1.0.0").await.unwrap() == noise(1, SIZE));
}

#[tokio::test]
async fn processes_share_one_fetch_of_a_repository() {
    let registry = Registry::start().await;
    registry.publish(Eco::Git, "demo", "1.0.0", noise(1, SIZE));
    let (cli, reference) = (Cli::new(&registry.config("")), Eco::Git.reference("demo"));
    let arguments = ["prefetch", &reference];
    futures_util::future::join_all([(); 4].map(|()| cli.ok(&arguments))).await;
    assert_eq!(registry.git.fetches(), 1);
}

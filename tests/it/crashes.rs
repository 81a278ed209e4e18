//! SIGKILL at named points, at which the test's origin, bucket or pipe holds the work.
//!
//! With `PLUGMIRROR_LONG_TESTS` set, each test on a disk also kills at 150 random moments.

use std::collections::BTreeSet;
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::process::Child;

use crate::prefetch::held;
use crate::support::git::wants_objects;
use crate::support::origin::Gate;
use crate::support::s3::{Fault, Picks, S3};
use crate::support::*;

const FILE_UPLOAD: Picks = |method, uri| method == "PUT" && uri.contains("/files/");
const PIN_WRITE: Picks = |method, uri| method == "PUT" && uri.contains("/pins/");
const KEPT_WRITE: Picks = |method, uri| method == "PUT" && uri.contains("/kept/");
const REFS_WRITE: Picks = |method, uri| method == "PUT" && uri.contains("/refs/");
const DELETE: Picks = |method, uri| method == "DELETE" || uri.contains("?delete");

/// Kills `child` once `point` is reached, and checks that the kill is what ended it.
async fn kill_at(child: &mut Child, point: impl Future<Output = ()>) {
    tokio::select! {
        () = point => child.kill().await.unwrap(),
        status = child.wait() => panic!("the process ended before the kill: {status:?}"),
    }
    assert_eq!(child.wait().await.unwrap().signal(), Some(9));
}

/// Like [`kill_at`] for a server, and checks that the kill broke off the client's `request`.
async fn kill_serving<T: std::fmt::Debug>(
    child: &mut Child,
    request: impl Future<Output = client::Asking<T>>,
    point: impl Future<Output = ()>,
) {
    let (outcome, ()) = tokio::join!(request, kill_at(child, point));
    outcome.expect_err("the request ended before the kill");
}

fn start(cli: &Cli, arguments: &[&str]) -> Child {
    cli.command(arguments).stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap()
}

/// `verify` hashes every file, and fails on a pin whose file is missing unless a cap explains it.
async fn intact(cli: &Cli) -> BTreeSet<String> {
    cli.ok(&["verify"]).await;
    held(cli).await.into_iter().collect()
}

/// Ends a hold, and removes the dead process's leases, so that the next need not wait them out.
fn after_crash(s3: &S3) {
    s3.fail(Fault::None);
    s3.stored("leases").iter().for_each(|lease| std::fs::remove_file(lease).unwrap());
}

/// For the long tests: moments within `whole`, which is what an undisturbed run took.
fn random_moments(whole: Duration) -> impl Iterator<Item = (u64, Duration)> {
    let rounds = if process::variable("PLUGMIRROR_LONG_TESTS").is_some() { 150 } else { 0 };
    (0..rounds)
        .map(move |round| (round, whole.mul_f64(fastrand::Rng::with_seed(round).f64() * 1.1)))
}

async fn kill_after(mut child: Child, moment: Duration) {
    time::jitter(moment).await;
    child.kill().await.ok();
}

#[tokio::test]
async fn during_fills() {
    let registry = Registry::start().await;
    let (cli, mut whole) = (Cli::new(&registry.config("")), Duration::ZERO);
    let mut serving = cli.serve().await;
    for (count, eco) in Eco::KINDS.into_iter().enumerate() {
        let payload = noise(count as u64, 1_200_000);
        let published = registry.publish(eco, "demo", "1.0.0", &payload);
        let size = published.archive.len();
        let sent = [0, size / 2, size - 1][count % 3];
        let pause = Some((sent, Gate::new()));
        registry
            .files
            .once(&published.path, Script { pause, ..registry.files.script(&published.path) });
        let fetched = async || serving.admin.metric("fetched_bytes_total", "").await;
        let enough = fetched().await + sent as f64;
        let mid_download = async {
            registry.files.wait_for_hit(&published.path).await;
            eventually("the bytes have come", async || fetched().await >= enough).await;
        };
        let install = serving.client.install(eco, "demo", "1.0.0");
        kill_serving(&mut serving.child, install, mid_download).await;
        assert_eq!(intact(&cli).await.len(), count, "{eco:?} after {sent} bytes");

        // The next server delivers the file, and is killed as soon as the client has it.
        serving = cli.serve().await;
        let installed;
        (installed, whole) = time::timed(serving.client.install(eco, "demo", "1.0.0")).await;
        assert!(installed.unwrap() == payload);
        kill_at(&mut serving.child, async {}).await;
        assert_eq!(intact(&cli).await.len(), count + 1, "{eco:?} lost a delivered file");
        serving = cli.serve().await;
    }
    serving.stop().await;
    for (round, moment) in random_moments(whole) {
        let (eco, name) = (Eco::KINDS[round as usize % 5], format!("demo{round}"));
        let published = registry.publish(eco, &name, "1.0.0", noise(round, 1_200_000));
        let before = intact(&cli).await;
        let serving = cli.serve().await;
        let install = serving.client.install(eco, &name, "1.0.0");
        let (outcome, ()) = tokio::join!(install, kill_after(serving.child, moment));
        let after = intact(&cli).await;
        assert!(after.is_superset(&before));
        if let Ok(payload) = outcome {
            assert!(payload == noise(round, 1_200_000));
            assert!(after.len() > before.len(), "round {round} lost a delivered file");
        }
        registry.files.remove_under(&published.path);
    }
    assert!(files_under(&cli.path("data/spool")).is_empty());
}

#[tokio::test]
async fn while_a_fill_is_stored() {
    for (point, files) in [(FILE_UPLOAD, 0), (PIN_WRITE, 1)] {
        let (s3, registry) = (S3::start().await, Registry::start().await);
        registry.publish(Eco::Provider, "demo", "1.0.0", "one");
        let cli = Cli::new(&(s3.config("") + &registry.config("")));
        let mut serving = cli.serve().await;
        let hold = s3.hold(0, point);
        let install = serving.client.install(Eco::Provider, "demo", "1.0.0");
        let _ = tokio::join!(install, kill_at(&mut serving.child, hold.reached()));
        after_crash(&s3);
        assert_eq!((s3.stored("files").len(), s3.stored("pins").len()), (files, 0));
        cli.ok(&["verify"]).await;

        let mut mirror = Mirror::over(cli.clone(), plugmirror::Clock::frozen()).await;
        assert_eq!(mirror.install(Eco::Provider, "demo", "1.0.0").await.unwrap(), b"one");
        mirror.stop().await;
        assert_eq!(intact(&cli).await.len(), 1);
    }
}

/// Publishes tag number `round`, with a payload of its own.
fn publish_tag(registry: &Registry, round: u64) -> String {
    let version = format!("1.{round}.0");
    registry.publish(Eco::Git, "demo", &version, noise(round, 30_000));
    version
}

/// Moves the tags that have been shown, so that only their pins and the store's packs have them.
async fn assert_tags_hold(
    registry: &Registry,
    cli: &Cli,
    shown: impl Iterator<Item = u64> + Clone,
) {
    for round in shown.clone() {
        registry.publish(Eco::Git, "demo", &format!("1.{round}.0"), "moved");
    }
    let mirror = Mirror::over(cli.clone(), plugmirror::Clock::frozen()).await;
    for round in shown {
        let payload = mirror.install(Eco::Git, "demo", &format!("1.{round}.0")).await.unwrap();
        assert!(payload == noise(round, 30_000), "tag {round}");
    }
}

#[tokio::test]
async fn during_git_fetches() {
    let (registry, mut whole) = (Registry::start().await, Duration::ZERO);
    let cli = Cli::new(&format!("cache: {{ttl: 0s}}\n{}", registry.config("")));
    // The first round is a clone, and the second adds to it.
    for round in 0..2 {
        let version = publish_tag(&registry, round);
        let (backend, reached) = (registry.git.backend(), Gate::new());
        let is_held = reached.clone();
        registry.files.handle(move |asked| {
            (wants_objects(asked) && !is_held.is_cancelled()).then(|| {
                is_held.cancel();
                let script = backend(asked);
                Script { pause: Some((script.body.len() / 2, Gate::new())), ..script }
            })
        });
        let mut serving = cli.serve().await;
        let mid_pack = soon("git asks for the pack", reached.cancelled());
        let list = serving.client.versions(Eco::Git, "demo");
        let _ = tokio::join!(list, kill_at(&mut serving.child, mid_pack));
        cli.ok(&["verify"]).await;
        assert_eq!(files_under(&cli.store().join("pins")).len() as u64, round);

        let mut mirror = Mirror::over(cli.clone(), plugmirror::Clock::frozen()).await;
        let listed;
        (listed, whole) = time::timed(mirror.versions(Eco::Git, "demo")).await;
        assert!(listed.unwrap().contains(&version));
        mirror.stop().await;
    }
    let mut shown = vec![0, 1];
    for (round, moment) in random_moments(whole) {
        let version = publish_tag(&registry, round + 2);
        let serving = cli.serve().await;
        let list = serving.client.versions(Eco::Git, "demo");
        let (listed, ()) = tokio::join!(list, kill_after(serving.child, moment));
        cli.ok(&["verify"]).await;
        shown.extend(listed.is_ok_and(|listed| listed.contains(&version)).then_some(round + 2));
    }
    assert_tags_hold(&registry, &cli, shown.into_iter()).await;
}

/// The ninth pack makes a merge due, which writes a pack, its pin and the refs in the same order.
#[tokio::test]
async fn while_packs_are_stored_and_merged() {
    let (s3, registry) = (S3::start().await, Registry::start().await);
    let config = format!("cache: {{ttl: 0s}}\n{}{}", s3.config(""), registry.config(""));
    let mut mirror = Mirror::start(&config).await;
    for round in 0..8 {
        let version = publish_tag(&registry, round);
        assert!(mirror.versions(Eco::Git, "demo").await.unwrap().contains(&version));
        // A longer step would date the refs in the future of the real servers that follow.
        mirror.run_for(Duration::from_millis(1)).await;
    }
    mirror.stop().await;
    let update = [(0, FILE_UPLOAD), (0, PIN_WRITE), (0, REFS_WRITE)];
    let merge = [(1, FILE_UPLOAD), (1, PIN_WRITE), (1, REFS_WRITE)];
    for (round, (passes, point)) in (8..).zip(update.into_iter().chain(merge)) {
        publish_tag(&registry, round);
        let cli = Cli::new(&config);
        let mut serving = cli.serve().await;
        let hold = s3.hold(passes, point);
        let list = serving.client.versions(Eco::Git, "demo");
        let _ = tokio::join!(list, kill_at(&mut serving.child, hold.reached()));
        after_crash(&s3);
        cli.ok(&["verify"]).await;
    }
    assert_tags_hold(&registry, &Cli::new(&config), 0..14).await;
}

/// A bundle of twelve releases, with the configuration that goes with it.
async fn bundle() -> (String, Cli) {
    let registry = Registry::start().await;
    let references: Vec<String> = (0..12).map(|number| format!("influxdb:demo{number}")).collect();
    for number in 0..12 {
        let archive = noise(number, 400_000).into();
        registry.publish_archive(Eco::Influxdb, &format!("demo{number}"), "1.0.0", archive);
    }
    let cli = Cli::new(&registry.config(""));
    cli.ok(&[vec!["prefetch"], references.iter().map(String::as_str).collect()].concat()).await;
    cli.ok(&["export", "--output", "all.tar"]).await;
    (registry.config(""), cli)
}

#[tokio::test]
async fn during_imports() {
    let (config, outside) = bundle().await;
    let (bundle, path) = (outside.read("all.tar"), outside.path("all.tar"));
    let import = ["import", path.to_str().unwrap()];
    let cli = Cli::new(&config);
    // A pipe holds little, so the import has read nearly all that could be written to it.
    for percent in [5, 50, 99] {
        let mut child = start(&cli, &["import", "-"]);
        let mut input = child.stdin.take().unwrap();
        let part = &bundle[..bundle.len() * percent / 100];
        kill_at(&mut child, async { input.write_all(part).await.unwrap() }).await;
        assert!(intact(&cli).await.is_empty());
    }
    assert!(!files_under(&cli.store().join("files")).is_empty());
    cli.ok(&import).await;
    assert_eq!(intact(&cli).await.len(), 12);

    let s3 = S3::start().await;
    let cli = Cli::new(&(s3.config("") + &config));
    for (passes, point) in [(3, KEPT_WRITE), (3, FILE_UPLOAD), (0, PIN_WRITE), (6, PIN_WRITE)] {
        let hold = s3.hold(passes, point);
        kill_at(&mut start(&cli, &import), hold.reached()).await;
        after_crash(&s3);
        assert!(intact(&cli).await.len() <= passes);
    }
    let (_, whole) = time::timed(cli.ok(&import)).await;
    assert_eq!(intact(&cli).await.len(), 12);

    for (_, moment) in random_moments(whole) {
        let cli = Cli::new(&config);
        kill_after(start(&cli, &import), moment).await;
        intact(&cli).await;
        cli.ok(&import).await;
        assert_eq!(intact(&cli).await.len(), 12);
    }
}

#[tokio::test]
async fn during_gc() {
    let ((config, outside), s3) = (bundle().await, S3::start().await);
    // No file keeps the mark that spares it from eviction, but for the first.
    let kept = files_under(&outside.store().join("kept"));
    kept[1..].iter().for_each(|mark| std::fs::remove_file(mark).unwrap());
    let objects = || {
        files_under(&outside.store()).into_iter().map(|path| {
            let key = path.strip_prefix(outside.store()).unwrap().display().to_string();
            (key, std::fs::read(&path).unwrap())
        })
    };
    objects().for_each(|(key, content)| drop(s3.put(&format!("mirror/{key}"), &content)));
    let cli = Cli::new(&(s3.config("max_size: 1KB") + &config));
    for (passes, files_left) in [(0, 12), (1, 11), (9, 2)] {
        let hold = s3.hold(passes, DELETE);
        kill_at(&mut start(&cli, &["gc"]), hold.reached()).await;
        after_crash(&s3);
        assert_eq!((s3.stored("files").len(), intact(&cli).await.len()), (files_left, 12));
    }
    let (_, whole) = time::timed(cli.ok(&["gc"])).await;
    assert_eq!((s3.stored("files").len(), intact(&cli).await.len()), (1, 12));

    let cli = Cli::new(&format!("store: {{max_size: 1KB}}\n{config}"));
    for (_, moment) in random_moments(whole) {
        objects().for_each(|(key, content)| drop(write(cli.store().join(key), content)));
        kill_after(start(&cli, &["gc"]), moment).await;
        assert_eq!(intact(&cli).await.len(), 12);
    }
}

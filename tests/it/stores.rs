//! One suite for every backend, and what happens around a bucket. `interop` runs the suite on Azure
//! and on MinIO.

use std::time::Duration;

use futures_util::future::join_all;
use plugmirror::Clock;

use crate::eviction::{install_each, listed, states};
use crate::support::origin::Gate;
use crate::support::s3::{Fault, S3, SECRET_KEY};
use crate::support::*;

/// `store` gives the `store` block of a new, empty store, with further keys of it.
pub async fn suite(store: impl AsyncFn(&str) -> String) {
    replicas_share_files_and_links(&store("").await).await;
    racing_writers_agree_on_one_pin(&store("").await).await;
    signatures_add_up_and_a_purge_holds(&store("").await).await;
    commands_work(&store("").await, &store("").await).await;
    the_cap_counts_every_replicas_uses(&store("max_size: 2.5MB").await).await;
}

#[tokio::test]
async fn on_local_disk() {
    let folder = tempfile::tempdir().unwrap();
    suite(async |more| {
        format!(
            "store: {{url: 'file://{}/{}', {more}}}\n",
            folder.path().display(),
            fastrand::u64(..)
        )
    })
    .await;
}

#[tokio::test]
async fn on_s3() {
    let s3 = S3::start().await;
    suite(async |more| {
        s3.config(more).replace("/mirror'", &format!("/{}/mirror'", fastrand::u64(..)))
    })
    .await;
}

async fn replicas_share_files_and_links(store: &str) {
    let registry = Registry::start().await;
    let config =
        format!("{store}auth: {{tokens: [{{name: a, token: t}}]}}\n{}", registry.config(""));
    let (mut first, second) = (Mirror::start(&config).await, Mirror::start(&config).await);
    // Names that share a prefix, a version that needs escaping, and a file of several parts.
    let releases = [
        (Eco::Provider, "demo", "1.0.0-RC1+b", 20 << 20),
        (Eco::Provider, "demo-2", "1.0.0", 10),
        (Eco::Cozy, "demo", "1.0.0", 10),
        (Eco::Influxdb, "demo", "1.0.0", 10),
    ];
    second.bearer("t").versions(Eco::Provider, "demo-2").await.unwrap_err();
    let mut links = Vec::new();
    for (eco, name, version, size) in releases {
        let published = registry.publish(eco, name, version, noise(1, size));
        let link = first.bearer("t").locate(eco, name, version).await.unwrap().url;
        assert!(first.get(&link).await.body == published.archive);
        links.push((link.replace(&first.base, &second.base), published.archive));
    }
    first.stop().await;
    registry.forget_requests();
    for (link, archive) in links {
        let got = second.get(&link).await;
        assert!(
            got.body == archive && got.header("cache-status").starts_with("plugmirror; hit"),
            "{link} {got:?}"
        );
    }
    assert_eq!(registry.requests(), 0);
    assert_eq!(second.bearer("t").versions(Eco::Provider, "demo").await.unwrap(), ["1.0.0-RC1+b"]);
}

async fn racing_writers_agree_on_one_pin(store: &str) {
    let (gate, mut sides) = (Gate::new(), Vec::new());
    // Each replica sees other bytes under one upstream name, as during a re-release.
    for payload in ["left", "right", "middle"] {
        let registry = Registry::start().await;
        let published = registry.publish(Eco::Cozy, "demo", "1.0.0", payload);
        registry.files.edit(&published.path, |script| script.hold = Some(gate.clone()));
        sides.push((
            Mirror::start(&format!("cache: {{ttl: 0s}}\n{store}{}", registry.config("name: same")))
                .await,
            registry,
        ));
    }
    let path = "/cozy/registry/demo/1.0.0/tarball/demo-1.0.0.tar.gz";
    let release = async {
        for (_, registry) in &sides {
            registry.files.wait_for(1, |_| true).await;
        }
        gate.cancel();
    };
    let (answers, ()) =
        tokio::join!(join_all(sides.iter().map(|(mirror, _)| mirror.get(path))), release);
    let winners: Vec<&Got> = answers.iter().filter(|got| got.status == 200).collect();
    assert_eq!(winners.len(), 1, "{answers:?}");
    for (mirror, _) in &sides {
        assert_eq!(mirror.download(Eco::Cozy, "demo", "1.0.0").await.unwrap(), winners[0].body);
    }
}

async fn signatures_add_up_and_a_purge_holds(store: &str) {
    let (mut registry, eco, clock) = (Registry::start().await, Eco::Provider, Clock::frozen());
    let config = format!("{store}{}", registry.config(""));
    let replicas = join_all([(); 2].map(|()| Mirror::over(Cli::new(&config), clock.clone()))).await;
    let published = registry.publish(eco, "demo", "1.0.0", "first");
    for replica in [0, 1, 0] {
        assert_eq!(replicas[replica].install(eco, "demo", "1.0.0").await.unwrap(), b"first");
        registry.key = keys::SigningKey::generate();
        registry.sign_again(eco, "demo", "1.0.0", &published);
        advance_all(&replicas, PAST_TTL).await;
    }
    let operator = Cli::new(&config);
    // GCS takes one write to a pin in each real second, and the replicas send the others later.
    let catch_up = async || {
        eventually("the bucket has every write", async || {
            advance_all(&replicas, Duration::from_secs(2)).await;
            let unsent = |replica: &Mirror| files_under(&replica.cli.path("data"));
            !replicas.iter().flat_map(unsent).any(|path| path.iter().any(|part| part == "unsent"))
        })
        .await
    };
    catch_up().await;
    assert_eq!(listed(&operator).await[0]["signers"].as_array().unwrap().len(), 3);

    registry.publish(eco, "demo", "1.0.0", "second");
    operator.ok(&["purge", &eco.reference("demo")]).await;
    advance_all(&replicas, PAST_TTL).await;
    for replica in &replicas {
        assert_eq!(replica.install(eco, "demo", "1.0.0").await.unwrap(), b"second");
    }
    catch_up().await;
    assert_has(operator.ok(&["verify"]).await.out, "1 pin, 1 intact file");
}

async fn commands_work(store: &str, other_store: &str) {
    let registry = Registry::start().await;
    registry.publish(Eco::Provider, "demo", "1.0.0", noise(1, 9 << 20));
    registry.publish(Eco::Cozy, "demo", "1.0.0", "one");
    let on = |store: &str| Cli::new(&format!("{store}{}", registry.config("")));
    on(store)
        .ok(&[
            "prefetch",
            &Eco::Provider.reference("demo"),
            "cozy:demo",
            "--platform",
            "linux_amd64",
        ])
        .await;
    let cli = on(store);
    cli.ok(&["export", "--output", "all.tar"]).await;
    on(other_store).ok(&["import", cli.path("all.tar").to_str().unwrap()]).await;
    assert_has(on(other_store).ok(&["verify"]).await.out, "2 intact files");
    assert_has(cli.ok(&["purge", "terraform:*"]).await.out, "freed 9.0 MiB");
    cli.ok(&["gc"]).await;
    assert_eq!(states(&on(store)).await, ["kept"]);
}

async fn the_cap_counts_every_replicas_uses(store: &str) {
    let (registry, clock) = (Registry::start().await, Clock::frozen());
    for (seed, name) in ["a", "b", "c"].into_iter().enumerate() {
        registry.publish(Eco::Provider, name, "1.0.0", noise(seed as u64, 1_000_000));
    }
    for names in [&["a", "b"][..], &["a"], &["c"]] {
        let mut replica =
            Mirror::over(Cli::new(&format!("{store}{}", registry.config(""))), clock.clone()).await;
        replica.run_for(Duration::from_secs(60)).await;
        install_each(&replica, names).await;
        replica.stop().await;
    }
    assert_eq!(
        states(&Cli::new(&format!("{store}{}", registry.config("")))).await,
        ["held", "evicted", "held"]
    );
}

async fn demo(more: &str) -> (S3, Registry, String) {
    let (s3, registry) = (S3::start().await, Registry::start().await);
    for (seed, name) in ["a", "b", "c"].into_iter().enumerate() {
        registry.publish(Eco::Provider, name, "1.0.0", noise(seed as u64, 1_000_000));
    }
    let config = s3.config(more) + &registry.config("");
    (s3, registry, config)
}

#[tokio::test]
async fn a_warm_replica_leaves_the_bucket_alone_and_its_tier_is_bounded() {
    let (s3, registry, config) = demo("local_size: 2.5MB").await;
    let mirror = Mirror::start(&config).await;
    install_each(&mirror, &["a", "b", "c", "c"]).await;
    let in_tier = || {
        files_under(&mirror.cli.path("data/tier"))
            .iter()
            .filter(|path| path.to_str().unwrap().contains("/files/"))
            .count()
    };
    mirror.run_for(Duration::from_secs(1)).await;
    assert_eq!(in_tier(), 2);
    assert!(mirror.metric("store_size_bytes", "").await > 3e6);
    s3.take_requests();
    install_each(&mirror, &["c"]).await;
    assert_eq!(
        s3.take_requests()
            .into_iter()
            .filter(|request| !request.contains("prefix=mirror%2Ffiles"))
            .collect::<Vec<_>>(),
        [""; 0]
    );

    registry.stop();
    install_each(&mirror, &["a"]).await;
    assert_eq!(s3.stored("files").len(), 3);
}

#[tokio::test]
async fn a_replica_goes_on_without_its_bucket_and_catches_up() {
    for fault in [Fault::HangsUp, Fault::NeverAnswers] {
        let (s3, registry, config) = demo("").await;
        let mut mirror = Mirror::start(&config).await;
        install_each(&mirror, &["a"]).await;
        mirror.run_for(PAST_TTL).await;
        s3.fail(fault);
        if fault == Fault::HangsUp {
            mirror = mirror.restart().await;
        }
        // A pin that it has read is enforced, and a download is verified as ever.
        registry.publish(Eco::Provider, "a", "1.0.0", "re-released");
        registry.files.once(
            "/terraform/terraform-provider-b_1.0.0_linux_amd64.zip",
            Script::bytes("corrupt"),
        );
        let installs = async {
            assert_eq!(
                mirror.install(Eco::Provider, "a", "1.0.0").await.unwrap(),
                noise(0, 1_000_000)
            );
            assert_eq!(mirror.install(Eco::Provider, "b", "1.0.0").await.unwrap_err().status, 502);
            mirror.install(Eco::Provider, "b", "1.0.0").await.unwrap();
        };
        s3.timing_out(&mirror.clock, installs).await;
        assert_eq!(
            (
                mirror.metric("store_up", "").await,
                mirror.admin.get("/readyz").await.status,
                s3.stored("pins").len()
            ),
            (0.0, 200, 1)
        );

        recovers(&s3, &mirror).await;
        install_each(&mirror, &["b"]).await;
        mirror.settle().await;
        assert_eq!(s3.stored("pins").len(), 2);
        registry.stop();
        install_each(&Mirror::start(&config).await, &["b"]).await;
    }
}

#[tokio::test]
async fn a_use_is_recorded_though_the_first_attempt_fails() {
    let (s3, _registry, config) = demo("max_size: 2.5MB").await;
    s3.refuse(403, "AccessDenied", |method, uri| method == "PUT" && uri.contains("/uses/"));
    let mut mirror = Mirror::start(&config).await;
    install_each(&mirror, &["a"]).await;
    mirror.run_for(Duration::from_secs(2)).await;
    assert!(
        s3.take_requests().iter().any(|line| line.starts_with("PUT") && line.contains("/uses/"))
    );
    s3.fail(Fault::None);
    mirror.stop().await;
    assert_eq!(s3.stored("uses").len(), 1);
}

#[tokio::test]
async fn a_damaged_copy_in_the_bucket_is_replaced() {
    let (s3, _registry, config) = demo("").await;
    install_each(&Mirror::start(&config).await, &["a"]).await;
    let file = &s3.stored("files")[0];
    let good = std::fs::read(file).unwrap();
    for bad in [vec![0; good.len()], good[..1000].to_vec()] {
        write(file, bad);
        install_each(&Mirror::start(&config).await, &["a"]).await;
        assert!(std::fs::read(file).unwrap() == good);
    }
}

#[tokio::test]
async fn a_failed_upload_is_aborted_and_names_no_file() {
    let (s3, registry, config) = demo("").await;
    registry.publish(Eco::Provider, "large", "1.0.0", noise(1, 26 << 20));
    s3.fail(Fault::RefusesParts);
    let ran = Cli::new(&config)
        .run(&["prefetch", &Eco::Provider.reference("large"), "--platform", "linux_amd64"])
        .await
        .expect(1);
    assert_has(ran.out, "cannot write files/");
    assert!(
        s3.take_requests()
            .iter()
            .any(|request| request.starts_with("DELETE") && request.contains("uploadId"))
    );
    assert!(s3.stored("files").is_empty() && s3.stored("pins").is_empty());
}

#[tokio::test]
async fn credentials_come_from_the_environment_and_wrong_ones_stop_the_start() {
    let (_s3, _registry, config) = demo("").await;
    let cli = Cli::new(&config.replace(&format!(", secret_access_key: {SECRET_KEY}"), ""));
    cli.with("AWS_SECRET_ACCESS_KEY", SECRET_KEY).ok(&["ls"]).await;
    let refused =
        cli.with("AWS_SECRET_ACCESS_KEY", "wrong-secret").run(&["serve"]).await.expect(1).err;
    assert!(refused.contains("403") && !refused.contains("wrong-secret"), "{refused}");
}

async fn recovers(s3: &S3, mirror: &Mirror) {
    s3.fail(Fault::None);
    mirror.run_for(Duration::from_secs(2)).await;
    assert_eq!(mirror.metric("store_up", "").await, 1.0);
}

#[tokio::test]
async fn what_a_replica_missed_in_an_outage_is_back_in_force_afterwards() {
    let (s3, registry) = (S3::start().await, Registry::start().await);
    let config = format!(
        "{}contexts: {{default: {{policy: {{min_age: 7d}}, {}}}}}",
        s3.config(""),
        registry.lists("")
    );
    registry.publish(Eco::Module, "demo", "1.0.0", "old");
    registry.publish(Eco::Cozy, "demo", "1.0.0", "first");
    let first = Mirror::start(&config).await;
    first.install(Eco::Cozy, "demo", "1.0.0").await.unwrap();
    first.versions(Eco::Module, "demo").await.unwrap();
    registry.publish(Eco::Module, "demo", "2.0.0", "young");
    registry.publish(Eco::Cozy, "demo", "1.0.0", "second");
    first.run_for(PAST_TTL).await;
    assert_eq!(first.versions(Eco::Module, "demo").await.unwrap(), ["1.0.0"]);

    s3.fail(Fault::HangsUp);
    let second = Mirror::over(Cli::new(&config), first.clock.clone()).await;
    second.versions(Eco::Module, "demo").await.unwrap();
    let url = second.locate(Eco::Cozy, "demo", "1.0.0").await.unwrap().url;
    assert_eq!(second.install(Eco::Cozy, "demo", "1.0.0").await.unwrap(), b"second");
    let offline = Mirror::start(&format!("offline: true\n{config}")).await;
    offline.versions(Eco::Cozy, "demo").await.unwrap_err().assert_error(
        500,
        "store_failed",
        "bucket is unreachable",
    );

    recovers(&s3, &second).await;
    assert_eq!(archives::unpack(&second.get(&url).await.body)["payload"], b"first");
    second.run_for(PAST_TTL).await;
    for replica in [&second, &first] {
        assert_eq!(replica.versions(Eco::Module, "demo").await.unwrap(), ["1.0.0"]);
    }
}

#[tokio::test]
async fn prefetch_restores_what_only_its_own_tier_has() {
    let (s3, _registry, config) = demo("").await;
    let mirror = Mirror::start(&config).await;
    install_each(&mirror, &["a"]).await;
    std::fs::remove_file(&s3.stored("files")[0]).unwrap();
    mirror.cli.ok(&["prefetch", &Eco::Provider.reference("a"), "--platform", "linux_amd64"]).await;
    assert_eq!(s3.stored("files").len(), 1);
}

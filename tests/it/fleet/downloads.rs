//! One download for all replicas, and copies from the bucket that clients can follow.

use std::time::Duration;

use futures_util::future::join_all;
use http::Method;

use super::{fleet, pin};
use crate::support::archives::unpack;
use crate::support::origin::Gate;
use crate::support::s3::Fault;
use crate::support::*;

const SIZE: usize = 3 << 20;

fn uploads(requests: &[String]) -> usize {
    requests.iter().filter(|line| line.starts_with("PUT") && line.contains("/files/")).count()
}

#[tokio::test]
async fn replicas_make_one_download_and_one_upload() {
    for eco in [&Eco::KINDS[..], &[Eco::Git]].concat() {
        let (s3, registry, config) = fleet(eco, noise(1, 200_000), "").await;
        registry.files.delay(Duration::from_millis(200));
        let replicas = join_all([(); 3].map(|()| Mirror::start(&config))).await;
        let got =
            join_all(replicas.iter().map(|replica| replica.install(eco, "demo", "1.0.0"))).await;
        assert!(got.into_iter().all(|payload| payload.unwrap() == noise(1, 200_000)));
        let downloads = registry
            .files
            .asked()
            .iter()
            .filter(|asked| !asked.path.contains("SHA256SUMS"))
            .count();
        assert_eq!((downloads, uploads(&s3.take_requests())), (1, 1), "{eco:?}");
        join_all(replicas.iter().map(Mirror::settle)).await;
        assert!(s3.stored("leases").is_empty());
    }
}

#[tokio::test]
async fn a_holder_that_dies_or_stalls_is_taken_over_from() {
    for is_killed in [true, false] {
        let (s3, registry, config) = fleet(Eco::Cozy, noise(1, 300_000), "").await;
        let path = "/cozy/demo-1.0.0.tar.gz";
        registry.files.once(
            path,
            Script { pause: Some((100_000, Gate::new())), ..registry.files.script(path) },
        );
        let (cli, second) = (Cli::new(&config), Mirror::start(&config).await);
        let mut first = cli.serve().await;
        let url = first.client.locate(Eco::Cozy, "demo", "1.0.0").await.unwrap().url;
        let _following = first.client.request(Method::GET, &url).send().await.unwrap();
        assert_eq!(s3.stored("leases").len(), 1);
        if is_killed {
            first.child.kill().await.unwrap();
        }
        let pass_time = async {
            second.wait_for_log(WAITS_FOR_LOCK).await;
            assert_eq!(registry.files.hits(path), 1);
            let taken_over = registry.files.wait_for(2, |asked| asked.path == path);
            second.advance_until(Duration::from_secs(5), taken_over).await;
        };
        let (got, ()) = tokio::join!(second.install(Eco::Cozy, "demo", "1.0.0"), pass_time);
        assert!(got.unwrap() == noise(1, 300_000));
    }
}

#[tokio::test]
async fn a_lease_is_not_needed() {
    let (s3, _registry, config) = fleet(Eco::Provider, "one", "").await;
    s3.refuse(403, "AccessDenied", |_, uri| uri.contains("leases"));
    pin(&config, Eco::Provider).await;
    assert_eq!(s3.stored("pins").len(), 1);
}

#[tokio::test]
async fn clients_follow_a_copy_from_the_bucket_and_get_no_damaged_byte_of_it() {
    let (s3, registry, config) = fleet(Eco::Provider, noise(1, SIZE), "").await;
    pin(&config, Eco::Provider).await;
    let (file, archive) = (&s3.stored("files")[0], std::fs::read(&s3.stored("files")[0]).unwrap());
    // With `cut` the bucket breaks off, and upstream has to bring the rest.
    for (spoilt_at, cut) in [(None, false), (None, true), (Some(100), true), (Some(SIZE), false)] {
        let mut stored = archive.clone();
        spoilt_at.inspect(|at| stored[*at] ^= 1);
        write(file, stored);
        let (replica, gate) = (Mirror::start(&config).await, Gate::new());
        s3.pause_files(SIZE / 2, gate.clone(), cut);
        let url = replica.locate(Eco::Provider, "demo", "1.0.0").await.unwrap().url;
        let mut response = replica.request(Method::GET, &url).send().await.unwrap();
        let first = response.chunk().await.unwrap().unwrap();
        if cut {
            s3.fail(Fault::HangsUp);
        }
        gate.cancel();
        let rest = response.bytes().await;
        assert!([first, rest.unwrap()].concat() == archive, "{spoilt_at:?} {cut}");
        assert!(unpack(&replica.get(&url).await.body)["payload"] == noise(1, SIZE));
        s3.fail(Fault::None);
    }
    assert_eq!(
        registry.files.asked().iter().filter(|asked| asked.path.ends_with(".zip")).count(),
        4
    );
}

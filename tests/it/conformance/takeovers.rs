//! Whoever waits for another process or replica gets bytes or takes over, and only one takes over.

use std::path::PathBuf;
use std::time::Duration;

use futures_util::future::join_all;
use http::Method;
use plugmirror::Clock;

use crate::support::origin::Gate;
use crate::support::s3::S3;
use crate::support::*;

for_every_ecosystem!(a_stalled_process_is_taken_over_from, a_stalled_replica_is_taken_over_from);
for_every_registry!(a_slow_replica_is_not_waited_for);

const SIZE: usize = 600_000;
const STALL: Duration = Duration::from_secs(5);

/// Three mirrors on one store and one frozen clock. The first is the holder.
struct Three {
    eco: Eco,
    registry: Registry,
    path: String,
    s3: Option<S3>,
    clock: Clock,
    mirrors: Vec<Mirror>,
}

impl Three {
    /// The first request for the file stalls after `sent` bytes, or with `None` before its headers.
    async fn start(eco: Eco, has_bucket: bool, sent: Option<usize>) -> Three {
        let registry = Registry::start().await;
        let path = registry.publish(eco, "demo", "1.0.0", noise(1, SIZE)).path;
        let stalling = sent.map_or_else(Script::silence, |sent| Script {
            pause: Some((sent, Gate::new())),
            ..registry.files.script(&path)
        });
        registry.files.once(&path, stalling);
        let s3 = if has_bucket { Some(S3::start().await) } else { None };
        let config = s3.as_ref().map(|s3| s3.config("")).unwrap_or_default() + &registry.config("");
        let (shared, clock) = (Cli::new(&config), Clock::frozen());
        let mut mirrors = Vec::new();
        for _ in 0..3 {
            let cli = if has_bucket { Cli::new(&config) } else { shared.clone() };
            mirrors.push(Mirror::over(cli, clock.clone()).await);
        }
        Three { eco, registry, path, s3, clock, mirrors }
    }

    /// Runs `test` while the holder is stuck in its download.
    async fn while_stalled(&self, test: impl Future<Output = ()>) {
        let test = async {
            self.registry.files.wait_for_hit(&self.path).await;
            soon("the waiters are served", test).await;
        };
        tokio::select! {
            _ = self.mirrors[0].install(self.eco, "demo", "1.0.0") => panic!("the holder has ended"),
            () = test => {}
        }
    }

    /// Installs through both waiters, and checks that they make one download between them.
    async fn waiters_install(&self) {
        let installs = self.mirrors[1..].iter().map(|it| it.install(self.eco, "demo", "1.0.0"));
        for payload in join_all(installs).await {
            assert!(payload.unwrap() == noise(1, SIZE));
        }
        assert_eq!(self.registry.files.hits(&self.path), 2);
    }

    fn lease(&self) -> PathBuf {
        self.s3.as_ref().unwrap().stored("leases").remove(0)
    }
}

async fn is_taken_over_from(eco: Eco, has_bucket: bool) {
    // 40 KB is a trickle, which does not count as progress.
    for sent in [None, Some(40_000)].into_iter().filter(|sent| eco != Eco::Git || sent.is_none()) {
        let three = Three::start(eco, has_bucket, sent).await;
        let pass_time = async {
            for waiter in &three.mirrors[1..] {
                waiter.wait_for_log(WAITS_FOR_LOCK).await;
            }
            assert_eq!(three.registry.files.hits(&three.path), 1);
            match &three.s3 {
                Some(s3) => s3.pass_time_for_waiters(&three.clock, 2, STALL.as_secs()).await,
                None => three.clock.advance(STALL),
            }
        };
        three.while_stalled(async { tokio::join!(three.waiters_install(), pass_time).0 }).await;
    }
}

async fn a_stalled_process_is_taken_over_from(eco: Eco) {
    is_taken_over_from(eco, false).await;
}

async fn a_stalled_replica_is_taken_over_from(eco: Eco) {
    is_taken_over_from(eco, true).await;
}

/// No time passes here: the lease alone says that waiting would take too long.
async fn a_slow_replica_is_not_waited_for(eco: Eco) {
    let three = Three::start(eco, true, Some(40_000)).await;
    let test = async {
        let lease = std::fs::read_to_string(three.lease()).unwrap();
        write(three.lease(), lease.replace(r#""remaining_ms":null"#, r#""remaining_ms":30000"#));
        three.waiters_install().await;
    };
    three.while_stalled(test).await;
}

#[tokio::test]
async fn a_holder_that_gets_bytes_renews_its_lease_in_the_form_that_earlier_releases_read() {
    let three = Three::start(Eco::Cozy, true, Some(300_000)).await;
    let holder = &three.mirrors[0];
    let url = holder.locate(Eco::Cozy, "demo", "1.0.0").await.unwrap().url;
    let _following = holder.request(Method::GET, &url).send().await.unwrap();
    let read = || std::fs::read_to_string(three.lease()).unwrap();
    let first = read();
    three.clock.advance(Duration::from_secs(2));
    eventually("the lease is renewed", async || read() != first).await;
    let date = |lease: &str| lease.split(' ').next().unwrap().parse::<jiff::Timestamp>().unwrap();
    assert_eq!(date(&read()).duration_since(date(&first)).as_secs(), 2);
}

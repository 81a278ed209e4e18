//! A version that was served never changes its bytes, or disappears, in silence.

use std::time::Duration;

use crate::support::s3::S3;
use crate::support::*;

for_every_ecosystem!(an_alarm_stands_on_every_replica_until_purge);

/// How many alarms stand, once a purge or another replica's alarm can have been noticed.
async fn alarms(mirror: &Mirror) -> f64 {
    mirror.advance(Duration::from_secs(1));
    let standing = mirror.metric("rerelease_alarms", "").await;
    let all_clear = mirror.admin.get("/").await.text().contains("No held version has changed");
    assert_eq!(all_clear, standing == 0.0);
    standing
}

async fn an_alarm_stands_on_every_replica_until_purge(eco: Eco) {
    let (s3, registry) = (S3::start().await, Registry::start().await);
    let config = s3.config("") + &registry.config("");
    let (first, second) = (Mirror::start(&config).await, Mirror::start(&config).await);
    for payload in ["first", "second"] {
        assert_eq!(alarms(&second).await, 0.0);
        registry.publish(eco, "demo", "1.0.0", payload);
        first.advance(PAST_TTL);
        assert_eq!(first.install(eco, "demo", "1.0.0").await.unwrap(), b"first");
    }
    // Neither upstream taking it back, nor another command, nor a restart ends the alarm.
    registry.publish(eco, "demo", "1.0.0", "first");
    registry.publish(eco, "other", "1.0.0", "other");
    first.cli.ok(&["prefetch", &eco.reference("other"), "--platform", "linux_amd64"]).await;
    assert_eq!(alarms(&first).await, 1.0);
    let first = first.restart().await;
    assert_eq!([alarms(&first).await, alarms(&second).await], [1.0, 1.0]);
    assert_eq!(second.metric("rereleases_total", "").await, 1.0);

    second.cli.ok(&["purge", &eco.reference("demo")]).await;
    assert_eq!([alarms(&first).await, alarms(&second).await], [0.0, 0.0]);
    assert!(s3.stored("alarms").is_empty());
}

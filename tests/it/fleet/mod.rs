//! Several replicas on one bucket, and the ways in which buckets really fail.

mod buckets;
mod downloads;
mod eviction;
mod last_copies;
mod pins;
mod rollouts;

use crate::support::s3::S3;
use crate::support::*;

/// A bucket, a registry with `demo` 1.0.0, and the configuration of a replica. `more` is further
/// keys of its `store`.
async fn fleet(eco: Eco, payload: impl AsRef<[u8]>, more: &str) -> (S3, Registry, String) {
    let (s3, registry) = (S3::start().await, Registry::start().await);
    registry.publish(eco, "demo", "1.0.0", payload);
    let config = s3.config(more) + &registry.config("");
    (s3, registry, config)
}

/// Has a replica pin `demo`, and then go away.
async fn pin(config: &str, eco: Eco) {
    let mut first = Mirror::start(config).await;
    first.install(eco, "demo", "1.0.0").await.unwrap();
    first.stop().await;
}

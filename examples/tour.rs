//! A tour that needs no network: `cargo run --example tour`.
//!
//! It starts a local origin, pulls one package of each kind through the real mirror, stops the
//! origin, restarts the mirror, and pulls them all again.

#[allow(dead_code, unused_imports, reason = "the tour uses a part of what the tests do")]
#[path = "../tests/it/support/mod.rs"]
mod support;

use support::{Eco, Mirror, PAST_TTL, Registry, noise, sha256};

async fn pull_all(mirror: &Mirror) -> Vec<String> {
    let mut digests = Vec::new();
    for eco in Eco::KINDS {
        let located =
            mirror.locate(eco, "demo", "1.0.0").await.expect("the mirror does not have it");
        let archive = mirror.get(&located.url).await.ok().expect("the download failed");
        let (reference, digest) =
            (format!("{}@1.0.0", eco.reference("demo")), sha256(&archive.body));
        println!("  {reference:42} sha256:{digest:.12}  {}", archive.header("cache-status"));
        digests.push(digest);
    }
    digests
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let origin = Registry::start().await;
    for eco in Eco::KINDS {
        origin.publish(eco, "demo", "1.0.0", noise(eco as u64, 100_000));
    }
    let mirror = Mirror::start(&origin.config("")).await;
    println!("An origin is at {}, and a mirror of it at {}.", origin.api.url, mirror.base);
    println!("\nThe first pull downloads, verifies and pins each archive:");
    let first = pull_all(&mirror).await;

    origin.stop();
    mirror.advance(PAST_TTL);
    let mirror = mirror.restart().await;
    println!("\nWith the origin stopped, the mirror restarted and its cache past its TTL:");
    assert_eq!(pull_all(&mirror).await, first);
    println!("\nThe same bytes. For the real registries, try `plugmirror exec -- terraform init`.");
}

//! How many requests an install costs the bucket, in an empty store and in a large one.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::serve;
use crate::support::s3::S3;
use crate::support::*;

/// The requests since the last call, by kind, once the work in the background has had its time.
async fn tally(s3: &S3) -> String {
    tokio::time::sleep(Duration::from_secs(4)).await;
    let (requests, mut kinds) = (s3.take_requests(), BTreeMap::<String, usize>::new());
    for line in &requests {
        let kind = match line.split(' ').next().unwrap() {
            _ if line.contains("list-type") => "LIST",
            _ if line.contains("?delete") => "DELETE",
            method => method,
        };
        *kinds.entry(kind.to_owned()).or_default() += 1;
    }
    format!("{:3} {kinds:?}", requests.len())
}

pub async fn bucket_requests() {
    for files in [0, 5000] {
        let (s3, registry) = (S3::start().await, Registry::start().await);
        registry.publish(Eco::Provider, "demo", "1.0.0", noise(1, 100_000));
        for number in 0..files {
            let digest = sha256(number.to_string());
            s3.put(&format!("mirror/files/{digest:.2}/{digest}"), b"another release");
            s3.put(
                &format!("mirror/pins/other/terraform/acme,p{number}/1.0.0/linux_amd64.json"),
                b"{}",
            );
        }
        let config = s3.config("max_size: 100GB") + &registry.config("");
        let (cli, other) = (Cli::new(&config), Cli::new(&config));
        cli.ok(&["gc"]).await;
        let first = serve(&cli).await;
        tally(&s3).await;
        for state in ["cold", "warm"] {
            first.client.install(Eco::Provider, "demo", "1.0.0").await.unwrap();
            println!("{files:4} other files, {state:24} {}", tally(&s3).await);
        }
        let fresh = serve(&other).await;
        fresh.client.install(Eco::Provider, "demo", "1.0.0").await.unwrap();
        println!("{files:4} other files, {:24} {}", "fresh replica, its start", tally(&s3).await);
    }
}

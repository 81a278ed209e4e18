//! Cold downloads, memory and start-up.

use std::time::Duration;

use futures_util::future::join_all;

use crate::binary;
use crate::support::process::finish;
use crate::support::*;
use crate::{MB, drain, median, move_to, on, resident, serve, timed};

const THROTTLE: Option<u64> = Some(100 * MB as u64);

pub async fn download() {
    let registry = Registry::start().await;
    let published = registry.publish(Eco::Provider, "large", "1.0.0", noise(1, 150 * MB));
    // A fill hashes on one core while it receives on another, so here everything shares both.
    move_to("0,1");
    for (label, rate) in [("origin at 100 MB/s", THROTTLE), ("origin unthrottled", None)] {
        registry.files.edit(&published.path, |script| script.bytes_per_second = rate);
        let mut runs = Vec::new();
        for _ in 0..9 {
            let cli = Cli::new(&registry.config(""));
            let mirror = cli.launch(on("0,1", &cli, binary(), &["serve"])).await;
            let hashing =
                Duration::from_secs_f64(timed(async { sha256(&published.archive) }).await.0);
            let url = mirror.client.locate(Eco::Provider, "large", "1.0.0").await.unwrap().url;
            let (direct, through) = (
                drain(&mirror.client, &format!("{}{}", registry.files.url, published.path)).await,
                drain(&mirror.client, &url).await,
            );
            runs.push(
                [direct.0, through.0, direct.1, through.1, hashing].map(|time| time.as_secs_f64()),
            );
            mirror.stop().await;
        }
        let [direct_first, first, direct, whole, hashing] =
            std::array::from_fn(|column| median(runs.iter().map(|run| run[column]).collect()));
        let later = (first - direct_first) * 1000.0;
        println!(
            "{label}: first byte {later:.1} ms after a direct download's; {whole:.3} s against {direct:.3} s, ratio {:.2}, {:.0} MB/s, which is {:.2} of SHA-256 alone at {:.0} MB/s",
            whole / direct,
            150.0 / whole,
            hashing / whole,
            150.0 / hashing
        );
    }
    move_to("1");
}

pub async fn memory() {
    for megabytes in [150, 1500] {
        let registry = Registry::start().await;
        let published = registry.publish(Eco::Provider, "large", "1.0.0", noise(1, megabytes * MB));
        let cli = Cli::new(&format!(
            "listen: {{http: '127.0.0.1:0', https: '127.0.0.1:0', admin: '127.0.0.1:0'}}\n{}",
            registry.config("")
        ));
        let mirror = serve(&cli).await;
        let idle = resident(&mirror, "VmRSS");
        let url = mirror.client.locate(Eco::Provider, "large", "1.0.0").await.unwrap().url;
        join_all((0..32).map(|_| drain(&mirror.client, &url))).await;
        eventually("it is stored", async || mirror.log().contains("verified and stored")).await;
        assert_eq!(registry.files.hits(&published.path), 1);
        println!(
            "idle {idle:.1} MB; peak with 32 clients on a cold {megabytes} MB archive {:.1} MB",
            resident(&mirror, "VmHWM")
        );
    }
}

pub async fn start() {
    let registry = Registry::start().await;
    let (mut ready, mut exec) = (Vec::new(), Vec::new());
    for _ in 0..9 {
        let config = format!(
            "listen: {{http: '127.0.0.1:0', https: '127.0.0.1:0', admin: '127.0.0.1:0'}}\n{}",
            registry.config("")
        );
        let (cli, other) = (Cli::new(&config), Cli::new(&config));
        let admin = Client::new("");
        let is_ready = async {
            let mirror = serve(&cli).await;
            admin.get(&format!("{}/readyz", mirror.admin.base)).await.ok().unwrap()
        };
        ready.push(timed(is_ready).await.0);
        exec.push(timed(finish(&mut on("0", &other, binary(), &["exec", "--", "true"]))).await.0);
    }
    println!(
        "first start, with a new store and CA: ready in {:.0} ms; `exec -- true` {:.0} ms",
        median(ready) * 1000.0,
        median(exec) * 1000.0
    );
}

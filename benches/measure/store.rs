//! Bundles, and a store with very many releases.

use serde_json::json;

use crate::binary;
use crate::support::*;
use crate::{MB, measured, median, serve, timed};

pub async fn bundles() {
    let registry = Registry::start().await;
    let outside = Cli::new(&registry.config(""));
    for number in 0..6 {
        let published = registry.publish(
            Eco::Provider,
            &format!("p{number}"),
            "1.0.0",
            noise(number, 150 * MB),
        );
        outside
            .ok(&[
                "prefetch",
                &Eco::Provider.reference(&format!("p{number}")),
                "--platform",
                "linux_amd64",
            ])
            .await;
        registry.files.remove_under(&published.path);
    }
    let bundle = outside.path("bundle.tar");
    let mut runs = Vec::new();
    for _ in 0..3 {
        let export = measured(&outside, binary(), &["export", "--output", "bundle.tar"]).await;
        let import = measured(
            &Cli::new(&registry.config("")),
            binary(),
            &["import", bundle.to_str().unwrap()],
        )
        .await;
        let baseline =
            measured(&outside, "sh", &["-c", "sha256sum bundle.tar && cp bundle.tar copy.tar"])
                .await;
        std::fs::remove_file(outside.path("copy.tar")).and(std::fs::remove_file(&bundle)).unwrap();
        runs.push([baseline, export, import]);
    }
    for (column, label) in ["sha256sum and cp", "export", "import"].into_iter().enumerate() {
        let (seconds, memory) = (
            median(runs.iter().map(|run| run[column].0).collect()),
            median(runs.iter().map(|run| run[column].1).collect()),
        );
        println!("{label:17} 900 MB at {:4.0} MB/s, in {memory:.0} MB of memory", 900.0 / seconds);
    }
}

/// Writes pins straight into the store, in its documented format, from one real pin.
pub async fn inventory() {
    let registry = Registry::start().await;
    registry.publish(Eco::Influxdb, "seed", "1.0.0", "seed");
    let cli = Cli::new(&format!("store: {{max_size: 1TB}}\n{}", registry.config("name: upstream")));
    cli.ok(&["prefetch", "influxdb:seed"]).await;
    let seed: serde_json::Value =
        serde_json::from_slice(&std::fs::read(&files_under(&cli.store().join("pins"))[0]).unwrap())
            .unwrap();
    let mut count = 1;
    for target in [10_000, 100_000] {
        for number in count..target {
            let (content, mut pin) = (number.to_string(), seed["record"].clone());
            let (digest, version) = (sha256(&content), format!("1.0.{}", number % 50));
            (pin["sha256"], pin["offer"]["sha256"], pin["size"], pin["listed"]["version"]) =
                (json!(digest), json!(digest), json!(content.len()), json!(version));
            let file = write(cli.store().join(format!("files/{digest:.2}/{digest}")), content);
            // Old enough for `gc` to check that a pin names it.
            std::fs::File::open(file)
                .unwrap()
                .set_modified(std::time::SystemTime::now() - DAY)
                .unwrap();
            write(
                cli.store()
                    .join(format!("pins/upstream/influxdb/p{}/{version}/@.json", number / 50)),
                json!({"sha256": sha256(pin.to_string()), "record": pin}).to_string(),
            );
        }
        count = target;
        process::finish(&mut cli.program("sync")).await;
        let (ready, server) = timed(serve(&cli)).await;
        drop(server);
        let (ls, gc) =
            (measured(&cli, binary(), &["ls"]).await, measured(&cli, binary(), &["gc"]).await);
        println!(
            "{count:6} releases: ready in {:.0} ms; ls {:.2} s, {:.0} MB; gc {:.2} s, {:.0} MB",
            ready * 1000.0,
            ls.0,
            ls.1,
            gc.0,
            gc.1
        );
    }
}

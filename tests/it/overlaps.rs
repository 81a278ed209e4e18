//! Commands that run on one store at the same time.

use std::process::Stdio;

use tokio::io::AsyncWriteExt;
use tokio::process::Child;

use crate::bundles::exported;
use crate::eviction::states;
use crate::support::s3::S3;
use crate::support::*;

/// An import that has stored every file of `bundle`, and waits for its last bytes, which are returned.
async fn unfinished_import<'a>(cli: &Cli, bundle: &'a [u8]) -> (Child, &'a [u8]) {
    let end = bundle.windows(8).rposition(|name| name == b"end.json").unwrap();
    let mut command = cli.command(&["import", "-"]);
    let mut import =
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    import.stdin.as_mut().unwrap().write_all(&bundle[..end]).await.unwrap();
    let is_whole = |path: &&std::path::PathBuf| !path.to_string_lossy().contains('#');
    eventually("the files are stored", async || {
        files_under(&cli.store().join("files")).iter().filter(is_whole).count() == 5
    })
    .await;
    (import, &bundle[end..])
}

#[tokio::test]
async fn a_failed_import_spares_what_another_has_pinned() {
    let (registry, outside, bundle) = exported().await;
    let inside = Cli::new(&registry.config(""));
    let (cut, _) = unfinished_import(&inside, &bundle).await;
    inside.ok(&["import", outside.path("all.tar").to_str().unwrap()]).await;
    assert_eq!(cut.wait_with_output().await.unwrap().status.code(), Some(1));
    assert_eq!(states(&inside).await, ["kept"; 5]);
}

#[tokio::test]
async fn an_import_pins_no_file_that_was_swept_meanwhile() {
    let (registry, _, bundle) = exported().await;
    let inside = Cli::new(&registry.config(""));
    let (mut slow, rest) = unfinished_import(&inside, &bundle).await;
    let swept = files_under(&inside.store().join("files")).into_iter().take(1);
    for path in swept.chain(files_under(&inside.store().join("kept"))) {
        std::fs::remove_file(path).unwrap();
    }
    slow.stdin.as_mut().unwrap().write_all(rest).await.unwrap();
    let ended = slow.wait_with_output().await.unwrap();
    assert_eq!(ended.status.code(), Some(1));
    assert_has(String::from_utf8_lossy(&ended.stderr), "import it again");
    assert_eq!(states(&inside).await, ["kept"; 4]);
}

#[tokio::test]
async fn eviction_spares_a_file_that_is_prefetched_while_it_runs() {
    let (s3, registry) = (S3::start().await, Registry::start().await);
    let mut mirror = Mirror::start(&(s3.config("") + &registry.config(""))).await;
    let names: Vec<String> = (0..20).map(|number| format!("p{number:02}")).collect();
    for (seed, name) in (0..).zip(&names) {
        registry.publish(Eco::Influxdb, name, "1.0.0", noise(seed, 2000));
    }
    for name in &names[..19] {
        mirror.install(Eco::Influxdb, name, "1.0.0").await.unwrap();
    }
    mirror.settle().await;
    // The bucket dates files to the second, and the last must be the last to go.
    for path in s3.stored("files") {
        std::fs::File::open(path).unwrap().set_modified(mirror.clock.system_time() - DAY).unwrap();
    }
    mirror.run_for(std::time::Duration::from_secs(1)).await;
    mirror.install(Eco::Influxdb, "p19", "1.0.0").await.unwrap();
    mirror.stop().await;
    let deletes = s3.hold(0, |method, uri| method == "DELETE" || uri.contains("?delete"));
    let capped = Cli::new(&(s3.config("max_size: 1KB") + &registry.config("")));
    let prefetch = async {
        deletes.reached().await;
        mirror.cli.ok(&["prefetch", "influxdb:p19"]).await;
        deletes.release();
    };
    tokio::join!(capped.ok(&["gc"]), prefetch);
    assert_eq!(states(&capped).await, [&["evicted"; 19][..], &["kept"]].concat());
}

//! Each limit refuses clearly, and leaves the mirror serving.

use std::io::Write;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::archives::{gzip, tar};
use crate::support::origin::Gate;
use crate::support::process::{Serving, binary};
use crate::support::*;

/// The real binary under `ulimit`.
async fn limited(cli: &Cli, limit: &str) -> Serving {
    let mut command = cli.program("sh");
    command.args(["-c", &format!("trap '' XFSZ; ulimit {limit} && exec \"$0\" serve"), binary()]);
    cli.launch(command).await
}

/// A few kilobytes that gunzip to `head` and then this many megabytes of `filler`.
fn bomb(head: &[u8], filler: u8, megabytes: usize) -> Vec<u8> {
    [gzip(head).to_vec(), gzip(&vec![filler; 1 << 20]).repeat(megabytes)].concat()
}

fn tar_header(kind: tar::EntryType, size: u64) -> Vec<u8> {
    let mut header = tar::Header::new_gnu();
    header.set_path("huge").unwrap();
    header.set_entry_type(kind);
    header.set_mode(0o644);
    header.set_size(size);
    header.set_cksum();
    header.as_bytes().to_vec()
}

/// One header that stands for an exabyte of zeros.
fn sparse_folder() -> Vec<u8> {
    let mut header =
        tar::Header::from_byte_slice(&tar_header(tar::EntryType::GNUSparse, 0)).clone();
    let gnu = header.as_gnu_mut().unwrap();
    gnu.name[4] = b'/';
    gnu.set_real_size(1 << 60);
    gnu.sparse[0].set_offset(1 << 60);
    gnu.sparse[0].set_length(0);
    header.set_cksum();
    header.as_bytes().to_vec()
}

#[tokio::test]
async fn oversized_answers_are_refused_under_a_memory_cap() {
    let registry = Registry::start().await;
    let cli = Cli::new(&format!("limits: {{document: 1MiB, file: 8MiB}}\n{}", registry.config("")))
        .with("TOKIO_WORKER_THREADS", "2");
    let serving = limited(&cli, "-d 250000").await;
    let client = &serving.client;
    let documents = [
        (Script::bytes(vec![b' '; 2 << 20]), "limits.document"),
        (Script { is_chunked: true, ..Script::bytes(vec![b' '; 2 << 20]) }, "limits.document"),
        (
            Script::bytes(bomb(b"{", b' ', 100)).header("content-encoding", "gzip"),
            "limits.document",
        ),
        (Script::bytes(format!("{{\"versions\": {}", "[".repeat(500_000))), "nested"),
        (Script::redirect("versions"), "redirects more than 10 times"),
    ];
    for (script, reason) in documents {
        registry.api.set(&Eco::Provider.list_path("large"), script);
        client.versions(Eco::Provider, "large").await.unwrap_err().assert_error(
            502,
            "upstream_failed",
            reason,
        );
    }

    let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    zip.start_file("huge", zip::write::SimpleFileOptions::default().compression_level(Some(1)))
        .unwrap();
    zip.write_all(&vec![0; 20 << 20]).unwrap();
    let archives = [
        (noise(1, 9 << 20), "limits.file"),
        (zip.finish().unwrap().into_inner(), "expand to more than"),
        (bomb(&tar_header(tar::EntryType::Regular, 500 << 20), 0, 500), "expand to more than"),
        (bomb(&tar_header(tar::EntryType::GNULongName, 500 << 20), b'a', 500), "expands beyond"),
        (sparse_folder(), "is no file"),
        (
            tar(&[(&"a/".repeat(600), b""), (&("a/".repeat(600) + "b"), b"")]).to_vec(),
            "not a plain relative",
        ),
    ];
    for (number, (archive, reason)) in archives.into_iter().enumerate() {
        registry.publish_archive(Eco::Module, &format!("large{number}"), "1.0.0", archive.into());
        client
            .download(Eco::Module, &format!("large{number}"), "1.0.0")
            .await
            .unwrap_err()
            .assert_error(502, "upstream_failed", reason);
    }
    let endless = registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    registry
        .files
        .once(&endless.path, Script { is_chunked: true, ..Script::bytes(noise(1, 9 << 20)) });
    assert!(matches!(
        client.install(Eco::Provider, "demo", "1.0.0").await.unwrap_err().status,
        0 | 502
    ));
    assert_eq!(client.with("x-padding", &"a".repeat(70_000)).get("/").await.status, 431);
    assert_eq!(client.install(Eco::Provider, "demo", "1.0.0").await.unwrap(), b"one");
}

#[tokio::test]
async fn a_flood_of_unknown_names_stores_nothing() {
    let registry = Registry::start().await;
    registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    let mirror = Mirror::start(&format!("cache: {{memory: 64KiB}}\n{}", registry.config(""))).await;
    mirror.install(Eco::Provider, "demo", "1.0.0").await.unwrap();
    let before = mirror.stored("");
    let ask = async |number| {
        mirror.versions(Eco::Provider, &format!("unknown-{number}")).await.unwrap_err().status
    };
    assert!(stream::iter(0..300).map(ask).buffered(30).all(async |status| status == 404).await);
    assert_eq!(
        (mirror.stored(""), mirror.install(Eco::Provider, "demo", "1.0.0").await.unwrap()),
        (before, b"one".into())
    );
}

#[tokio::test]
async fn slow_idle_and_stalled_clients_are_dropped_but_waiting_ones_are_not() {
    let (registry, gate) = (Registry::start().await, Gate::new());
    registry.publish(Eco::Provider, "large", "1.0.0", noise(1, 15 << 20));
    let slow = registry.publish(Eco::Provider, "slow", "1.0.0", noise(2, 3000));
    let mirror = Mirror::start(&format!(
        "listen: {{http: '127.0.0.1:0', https: '127.0.0.1:0', admin: '127.0.0.1:0'}}\n{}",
        registry.config("")
    ))
    .await;
    mirror.download(Eco::Provider, "large", "1.0.0").await.unwrap();
    let large =
        mirror.locate(Eco::Provider, "large", "1.0.0").await.unwrap().url.replace(&mirror.base, "");
    let (http, https) =
        (mirror.server().http_address().unwrap(), mirror.server().https_address().unwrap());
    let openings = [
        (http, String::new()),
        (http, "GET / HTTP/1.1\r\nHo".into()),
        (http, "GET / HTTP/1.1\r\nHost: a\r\n\r\n".into()),
        (http, format!("GET {large} HTTP/1.1\r\nHost: a\r\n\r\n")),
        (http, "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0".into()),
        (https, "\x16\x03\x01".into()),
    ];
    let mut streams = Vec::new();
    for (address, bytes) in &openings {
        streams.push(TcpStream::connect(address).await.unwrap());
        streams.last_mut().unwrap().write_all(bytes.as_bytes()).await.unwrap();
    }
    // The scrape itself is a connection.
    eventually("all are open", async || mirror.metric("connections", "").await == 7.0).await;
    eventually("all are dropped", async || {
        mirror.advance(Duration::from_secs(80));
        tokio::time::sleep(Duration::from_millis(20)).await;
        mirror.metric("connections", "").await == 1.0
    })
    .await;

    let url = mirror.locate(Eco::Provider, "slow", "1.0.0").await.unwrap().url;
    registry.files.edit(&slow.path, |script| script.hold = Some(gate.clone()));
    let upstream_is_slow = async {
        eventually("the download starts", async || registry.files.hits(&slow.path) == 1).await;
        mirror.advance(Duration::from_secs(25));
        tokio::time::sleep(Duration::from_millis(20)).await;
        gate.cancel();
    };
    assert_eq!(tokio::join!(mirror.get(&url), upstream_is_slow).0.body, slow.archive);
}

#[tokio::test]
async fn a_download_that_stalls_is_resumed() {
    let registry = Registry::start().await;
    let published = registry.publish(Eco::Cozy, "demo", "1.0.0", noise(1, 300_000));
    registry.files.once(
        &published.path,
        Script { pause: Some((200_000, Gate::new())), ..Script::bytes(published.archive) },
    );
    let mirror = Mirror::start(&registry.config("")).await;
    let stall = async {
        eventually("the first part has come", async || {
            mirror.metric("fetched_bytes_total", "").await >= 200_000.0
        })
        .await;
        mirror.advance(Duration::from_secs(31));
    };
    assert_eq!(
        tokio::join!(mirror.install(Eco::Cozy, "demo", "1.0.0"), stall).0.unwrap(),
        noise(1, 300_000)
    );
}

#[tokio::test]
async fn connections_and_fills_beyond_their_limits_get_a_503() {
    let (registry, gate) = (Registry::start().await, Gate::new());
    let versions: Vec<String> = (0..18).map(|patch| format!("1.0.{patch}")).collect();
    for version in &versions {
        registry
            .files
            .edit(&registry.publish(Eco::Cozy, "demo", version, version).path, |script| {
                script.hold = Some(gate.clone())
            });
    }
    let mirror = Mirror::start(&format!("limits: {{fills: 1}}\n{}", registry.config(""))).await;
    let release = async {
        eventually("one is refused", async || {
            mirror.metric("refusals_total", "overloaded").await == 1.0
        })
        .await;
        gate.cancel();
    };
    let (outcomes, ()) = tokio::join!(
        join_all(versions.iter().map(|version| mirror.install(Eco::Cozy, "demo", version))),
        release
    );
    let refusals: Vec<_> = outcomes.into_iter().filter_map(Result::err).collect();
    assert_eq!(refusals.len(), 1, "one runs and sixteen wait");
    refusals[0].assert_error(503, "overloaded", "limits.fills");

    let mirror = Mirror::start("limits: {connections: 2}\ncontexts: {}").await;
    let open = join_all([0; 2].map(|_| TcpStream::connect(&mirror.base[7..]))).await;
    mirror.get("/").await.assert_error(503, "overloaded", "limits.connections");
    assert_eq!(mirror.admin.get("/healthz").await.status, 200);
    drop(open);
    eventually("there is room again", async || mirror.get("/").await.status == 200).await;
}

#[tokio::test]
async fn running_out_of_descriptors_does_not_end_the_accept_loop() {
    let cli = Cli::new("contexts: {}");
    let serving = limited(&cli, "-n 40").await;
    let mut flood = join_all([0; 60].map(|_| TcpStream::connect(&serving.client.base[7..]))).await;
    eventually("descriptors run out", async || {
        serving.log().contains("cannot accept a connection")
    })
    .await;
    let mut last = flood.pop().unwrap().unwrap();
    drop(flood);
    last.write_all(b"GET / HTTP/1.0\r\n\r\n").await.unwrap();
    let mut answer = String::new();
    last.read_to_string(&mut answer).await.unwrap();
    assert_has(answer, "200 OK");
}

#[tokio::test]
async fn a_full_disk_is_a_clear_error_and_never_a_short_file() {
    let registry = Registry::start().await;
    registry.publish(Eco::Provider, "small", "1.0.0", "one");
    registry.publish(Eco::Provider, "large", "1.0.0", noise(1, 2 << 20));
    let cli = Cli::new(&registry.config(""));
    // Writes fail past some hundred kilobytes, as on a disk that fills.
    let serving = limited(&cli, "-f 400").await;
    assert!(matches!(
        serving.client.install(Eco::Provider, "large", "1.0.0").await.unwrap_err().status,
        0 | 500
    ));
    assert_eq!(serving.client.install(Eco::Provider, "small", "1.0.0").await.unwrap(), b"one");
    assert_has(serving.stop().await, "check the free space in `data_dir`");
    assert_has(cli.ok(&["verify"]).await.out, "Checked 1 pin, 1 intact file");
}

#[tokio::test]
async fn a_store_that_takes_no_writes_still_gets_verified_files_to_clients() {
    let registry = Registry::start().await;
    registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    let mirror = Mirror::start(&registry.config("")).await;
    // Permissions do not stop root. A link to nowhere reads as empty and refuses every write.
    for area in ["files", "documents"] {
        std::os::unix::fs::symlink("/proc/nowhere", mirror.cli.store().join(area)).unwrap();
    }
    assert_eq!(mirror.install(Eco::Provider, "demo", "1.0.0").await.unwrap(), b"one");
    assert!(
        mirror.metric("store_errors_total", "").await > 0.0 && mirror.stored("pins").is_empty()
    );

    std::fs::remove_dir_all(mirror.cli.path("data/spool")).unwrap();
    mirror.cli.write("data/spool", "");
    mirror.install(Eco::Provider, "demo", "1.0.0").await.unwrap_err().assert_error(
        500,
        "store_failed",
        "`data_dir` is writable",
    );
}

#[tokio::test]
async fn an_upstream_that_hangs_does_not_take_every_fill() {
    let (silent, healthy) = (Registry::start().await, Registry::start().await);
    let names = ["a", "b", "c"];
    names.iter().for_each(|name| drop(silent.publish(Eco::Cozy, name, "1.0.0", name)));
    silent.files.outage(Some(Script::silence()));
    healthy.publish(Eco::Cozy, "demo", "1.0.0", "one");
    let mirror = Mirror::start(&format!(
        "limits: {{fills: 2}}\ncontexts: {{default: {{cozy: [{}, '{}']}}}}",
        silent.upstream(Eco::Cozy, "concurrency: 1"),
        healthy.api.url
    ))
    .await;
    let other = async {
        eventually("all three wait", async || mirror.metric("fills_active", "").await == 3.0).await;
        mirror.install(Eco::Cozy, "demo", "1.0.0").await.unwrap()
    };
    tokio::select! {
        _ = join_all(names.map(|name| mirror.install(Eco::Cozy, name, "1.0.0"))) => panic!("the silent origin answered"),
        payload = other => assert_eq!(payload, b"one"),
    }
}

//! Archives that are too large, expand too far, or never arrive.

use std::io::Write;

use super::*;
use crate::support::archives::{tar, zip};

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

/// A compressed piece of a tar, with one symbolic link. Pieces can be joined.
fn link(path: &str, target: &str) -> Vec<u8> {
    let mut header = tar::Header::from_byte_slice(&tar_header(tar::EntryType::Symlink, 0)).clone();
    let mut tar = tar::Builder::new(Vec::new());
    tar.append_link(&mut header, path, target).unwrap();
    gzip(tar.get_ref()).to_vec()
}

async fn assert_refused(limits: &str, archives: Vec<(Vec<u8>, &str)>) {
    let registry = Registry::start().await;
    let cli = Cli::new(&format!("limits: {{{limits}}}\n{}", registry.config("")));
    let Serving { client, .. } = &capped(&cli).await;
    for (number, (archive, reason)) in archives.into_iter().enumerate() {
        let name = format!("large{number}");
        registry.publish_archive(Eco::Module, &name, "1.0.0", archive.into());
        let refusal = client.download(Eco::Module, &name, "1.0.0").await.unwrap_err();
        refusal.assert_error(502, "upstream_failed", reason);
    }
    assert_still_serves(client, &registry).await;
}

#[tokio::test]
async fn ones_that_expand_too_far_are_refused() {
    let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    zip.start_file("huge", zip::write::SimpleFileOptions::default().compression_level(Some(1)))
        .unwrap();
    zip.write_all(&vec![0; 20 << 20]).unwrap();
    let archives = vec![
        (noise(1, 9 << 20), "limits.file"),
        (zip.finish().unwrap().into_inner(), "expand to more than"),
        (bomb(&tar_header(tar::EntryType::Regular, 500 << 20), 0, 500), "expand to more than"),
        (bomb(&tar_header(tar::EntryType::GNULongName, 500 << 20), b'a', 500), "expands beyond"),
        (sparse_folder(), "is no file"),
    ];
    assert_refused("file: 8MiB", archives).await;
}

#[tokio::test]
async fn ones_with_too_many_names_are_refused() {
    let long_names: Vec<String> = (0..300).map(|number| format!("{number:060000}")).collect();
    let long_named: Vec<(&str, &[u8])> = long_names.iter().map(|name| (&**name, &[][..])).collect();
    let archives = vec![
        (tar(&[(&("a/".repeat(600) + "b"), b"")]).to_vec(), "not a plain relative"),
        (zip(&long_named).to_vec(), "too many entries"),
        (link(&"a".repeat(1000), &"b".repeat(1000)).repeat(40_000), "more than 32 MiB"),
    ];
    assert_refused("", archives).await;
}

#[tokio::test]
async fn one_with_too_many_files_is_refused() {
    let names: Vec<String> = (0..=200_000).map(|number| number.to_string()).collect();
    let files: Vec<(&str, &[u8])> = names.iter().map(|name| (&**name, &[][..])).collect();
    assert_refused("", vec![(zip(&files).to_vec(), "too many entries")]).await;
}

#[tokio::test]
async fn one_with_no_stated_length_is_cut_at_the_limit() {
    let registry = Registry::start().await;
    let endless = registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    registry
        .files
        .once(&endless.path, Script { is_chunked: true, ..Script::bytes(noise(1, 9 << 20)) });
    let cli = Cli::new(&format!("limits: {{file: 8MiB}}\n{}", registry.config("")));
    let serving = capped(&cli).await;
    let install = || serving.client.install(Eco::Provider, "demo", "1.0.0");
    assert!(matches!(install().await.unwrap_err().status, 0 | 502));
    assert_eq!(install().await.unwrap(), b"one");
    assert_has(serving.stop().await, "raise `limits.file`");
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

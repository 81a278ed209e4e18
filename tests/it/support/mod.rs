//! Scripted origins, and the real mirror and a client to put in front of them. All on loopback.

pub mod archives;
pub mod client;
mod eco;
pub mod git;
mod git_client;
pub mod hosting;
pub mod keys;
pub mod memory_bucket;
pub mod mirror;
pub mod origin;
pub mod pki;
pub mod process;
pub mod proxy;
pub mod registry;
pub mod s3;
pub mod time;

use std::path::{Path, PathBuf};
use std::time::Duration;

pub use archives::{noise, sha256};
pub use client::{Client, Got};
pub use eco::{Eco, HOST};
pub use mirror::{Mirror, advance_all, logs};
pub use origin::{Origin, Script};
pub use process::Cli;
pub use registry::Registry;
pub use time::{eventually, soon};

pub const PAST_TTL: Duration = Duration::from_secs(301);
/// What a mirror logs when it starts to wait for another process or replica.
pub const WAITS_FOR_LOCK: &str = "waiting for the holder of a lock";
pub const DAY: Duration = Duration::from_secs(86_400);

/// A store's lock files come and go just after a download, so `busy` is listed only if it is named.
pub fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries =
        std::fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut files: Vec<PathBuf> = entries
        .filter(|path| !path.ends_with("busy"))
        .flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] })
        .collect();
    files.sort();
    files
}

pub fn write(path: impl AsRef<Path>, content: impl AsRef<[u8]>) -> PathBuf {
    let path = path.as_ref();
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(path, content).unwrap();
    path.to_owned()
}

/// The ways in which people and their tools save one text.
pub fn untidy(text: &str) -> [Vec<u8>; 4] {
    let windows = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
    [
        text.replace('\n', "\r\n").into_bytes(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        windows.into_bytes(),
    ]
}

#[track_caller]
pub fn assert_has(text: impl AsRef<str>, expected: impl AsRef<str>) {
    let (text, expected) = (text.as_ref(), expected.as_ref());
    assert!(text.contains(expected), "expected `{expected}` in:\n{text}");
}

//! Small things that every layer uses and that depend on none of them.

mod clock;
mod error;
mod flight;
mod in_use;
pub mod json;
mod kind;
mod lru;
pub mod program;
pub mod proxy;
mod reference;
pub mod revision;
mod secret;
mod shared_map;
pub mod tasks;
mod text;
mod text_map;
pub mod tls;
pub mod version;

use std::io::{self, Read};

use bytes::Bytes;
use flate2::read::MultiGzDecoder;

pub use clock::{Clock, Time, roughly};
pub use error::{Code, Error, Result, causes, sources};
pub use flight::{Flight, Flights};
pub use in_use::InUse;
pub use kind::{Kind, Naming, Scope};
pub use lru::Lru;
pub use reference::{ANY_HOST, Reference, is_path_segment, normal_host};
pub use secret::{Link, Secret, authority, masked_source};
pub use shared_map::SharedMap;
pub use text::{
    count, decode_text, is_file_name, listed, printable, read_text_file, with_unix_line_ends,
};
pub use text_map::{Text, TextMap};

/// Runs disk or CPU work off the async threads.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tasks::spawn_blocking(work)
        .await
        .map_err(|cause| Error::new(Code::Internal, format!("background work ended: {cause}")))?
}

/// Decompresses up to one byte past `limit`, so that the caller can tell an oversized body. The
/// inner error says that the gzip is broken.
pub async fn gunzip(compressed: Bytes, limit: u64) -> Result<io::Result<Bytes>> {
    blocking(move || {
        let mut plain = Vec::new();
        let mut decoder = MultiGzDecoder::new(&compressed[..]).take(limit.saturating_add(1));
        Ok(decoder.read_to_end(&mut plain).map(|_| plain.into()))
    })
    .await
}

/// Like [`blocking`], for work on a whole document, which takes many times its size in memory.
pub async fn blocking_limited<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    static PERMITS: tokio::sync::Semaphore = tokio::sync::Semaphore::const_new(2);
    let permit = PERMITS.acquire().await;
    // The work goes on if its caller gives up, and so must keep the permit.
    blocking(move || {
        let _permit = permit;
        work()
    })
    .await
}

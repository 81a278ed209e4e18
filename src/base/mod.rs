//! Small things that every layer uses and that depend on none of them.

pub mod clock;
pub mod error;
pub mod flight;
pub mod json;
pub mod kind;
pub mod program;
pub mod proxy;
pub mod reference;
pub mod revision;
pub mod secret;
pub mod tasks;
pub mod text;
pub mod tls;
pub mod version;

use error::{Code, Error, Result};

/// Runs disk or CPU work off the async threads.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tasks::spawn_blocking(work)
        .await
        .map_err(|cause| Error::new(Code::Internal, format!("background work ended: {cause}")))?
}

/// Like [`blocking`], for work on a whole document, which takes many times its size in memory.
pub async fn in_turn<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    static TURNS: tokio::sync::Semaphore = tokio::sync::Semaphore::const_new(2);
    let turn = TURNS.acquire().await;
    // The work goes on if its caller gives up, and so must keep the turn.
    blocking(move || {
        let _turn = turn;
        work()
    })
    .await
}

//! Small things that every layer uses and that depend on none of them.

pub mod clock;
pub mod error;
pub mod flight;
pub mod json;
pub mod reference;
pub mod secret;
pub mod text;
pub mod version;

use error::{Code, Error, Result};

/// Runs disk or CPU work off the async threads.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|cause| Error::new(Code::Internal, format!("background work ended: {cause}")))?
}

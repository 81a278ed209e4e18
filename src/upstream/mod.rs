//! Everything that leaves the mirror: HTTP with credentials, redirects and the egress guard; git.

mod client;
mod credentials;
pub mod git;
mod guard;
mod headers;
mod health;
pub mod netrc;
mod pace;
mod personal;
mod request;
mod response;
mod retry;
pub mod s3;
mod transport;

pub use client::Client;
pub use headers::{BASE, CDN_LOOP, NEEDS_CREDENTIAL, NO_ROUTE, RECHECK, RESERVED, WITHHELD};
pub use health::Health;
pub use request::{Access, DownloadAuth, Request};
pub use response::{Body, Permits, Response};
pub use retry::RetryPolicy;

use crate::base::Error;

/// The error for a request that needs a setting whose mistake was deferred at start-up.
fn misconfigured(problem: &String) -> Error {
    Error::upstream(format!("the configuration has a mistake in what this needs: {problem}"))
}

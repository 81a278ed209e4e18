//! The mirror's promises, each held against every way to install something.

/// Makes a test of each named function for each [`Eco`](crate::support::Eco).
macro_rules! for_every_ecosystem {
    ($($promise:ident),* $(,)?) => {$(
        tests_of!($promise, git: Git);
    )*};
}

/// Like `for_every_ecosystem`, for a test that needs a file or a JSON document for each release.
/// `git/` holds repositories to the same promises, as far as they have the thing promised.
macro_rules! for_every_registry {
    ($($promise:ident),* $(,)?) => {$(
        tests_of!($promise,);
    )*};
}

macro_rules! tests_of {
    ($promise:ident, $($more:ident: $eco:ident)?) => {
        mod $promise {
            use crate::support::Eco;
            #[tokio::test] async fn provider() { super::$promise(Eco::Provider).await }
            #[tokio::test] async fn network_mirror() { super::$promise(Eco::NetworkMirror).await }
            #[tokio::test] async fn module() { super::$promise(Eco::Module).await }
            #[tokio::test] async fn celerity() { super::$promise(Eco::Celerity).await }
            #[tokio::test] async fn bluelink() { super::$promise(Eco::Bluelink).await }
            #[tokio::test] async fn cozy() { super::$promise(Eco::Cozy).await }
            #[tokio::test] async fn influxdb() { super::$promise(Eco::Influxdb).await }
            $(#[tokio::test] async fn $more() { super::$promise(Eco::$eco).await })?
        }
    };
}

mod absence;
mod access;
mod alarms;
mod amplification;
mod dates;
mod fills;
mod git;
mod hierarchy;
mod outages;
mod pins;
mod processes;
mod takeovers;

use crate::support::registry::Published;
use crate::support::{Eco, Mirror, Registry};

/// A registry with `demo` 1.0.0, and a cold mirror of it.
async fn demo(eco: Eco, payload: impl AsRef<[u8]>) -> (Registry, Mirror, Published) {
    let registry = Registry::start().await;
    let published = registry.publish(eco, "demo", "1.0.0", payload);
    let mirror = Mirror::start(&registry.config("")).await;
    (registry, mirror, published)
}

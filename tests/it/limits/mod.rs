//! Each limit refuses clearly, and leaves the mirror serving.
//!
//! Limits of size and number run in the real binary under a memory cap. Those of time need the
//! movable clock, and so run in this process.

mod archives;
mod clients;
mod disks;
mod documents;
mod growth;

use std::time::Duration;

use futures_util::future::join_all;

use crate::support::archives::gzip;
use crate::support::origin::Gate;
use crate::support::process::{Serving, binary};
use crate::support::*;

/// The real binary under `ulimit`.
async fn limited(cli: &Cli, limit: &str) -> Serving {
    let mut command = cli.program("sh");
    command.args(["-c", &format!("trap '' XFSZ; ulimit {limit} && exec \"$0\" serve"), binary()]);
    cli.launch(command).await
}

/// A mirror that dies if it asks for more than 256 MiB, its threads' stacks included.
async fn capped(cli: &Cli) -> Serving {
    limited(&cli.with("TOKIO_WORKER_THREADS", "2"), "-d 262144").await
}

async fn assert_still_serves(client: &Client, registry: &Registry) {
    registry.publish(Eco::Provider, "afterwards", "1.0.0", "one");
    assert_eq!(client.install(Eco::Provider, "afterwards", "1.0.0").await.unwrap(), b"one");
}

/// A few kilobytes that gunzip to `head` and then this many megabytes of `filler`.
fn bomb(head: &[u8], filler: u8, megabytes: usize) -> Vec<u8> {
    [gzip(head).to_vec(), gzip(&vec![filler; 1 << 20]).repeat(megabytes)].concat()
}

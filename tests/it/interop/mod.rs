//! Real clients, tools and data. `tests/interop.sh` installs what these need, and runs them.

mod accounts;
mod air_gap;
mod clients;
mod cluster;
mod company;
mod deploy;
mod differential_modules;
mod differential_projects;
mod full_disks;
mod gitea;
mod guides;
mod linking;
mod machines;
mod minio;
mod monitoring;
mod pipelines;
mod real_data;
mod release;
mod ssh;
mod terraform;
mod terragrunt;
mod users;

use std::path::{Path, PathBuf};

use crate::support::process::{Ran, finish, variable};
use crate::support::{Cli, eventually};

fn data(path: &str) -> PathBuf {
    Path::new(&variable("PLUGMIRROR_TEST_DATA").expect("PLUGMIRROR_TEST_DATA is not set"))
        .join(path)
}

fn project(path: &str) -> String {
    format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))
}

async fn tool(cli: &Cli, program: &str, arguments: &[&str]) -> Ran {
    finish(
        cli.program(program)
            .args(arguments)
            .env("NODE_PATH", variable("NODE_PATH").unwrap_or_default()),
    )
    .await
}

/// The minor version of a client whose major version is 1.
async fn minor_version(program: &str) -> u32 {
    let said = tool(&Cli::new("contexts: {}"), program, &["--version"]).await.expect(0).out;
    said.split('.').nth(1).unwrap().parse().unwrap()
}

/// For a server that cannot be told to pick a port itself.
fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

async fn listening(port: u16) {
    eventually("the server listens", async || {
        tokio::net::TcpStream::connect(("127.0.0.1", port)).await.is_ok()
    })
    .await;
}

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use clap::Args;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::invocation::{Exit, Invocation, exit};
use super::output;
use crate::base::{Clock, Error, Result};
use crate::config::{Listen, parse_address, parse_duration};
use crate::server::Server;

/// Run the mirror
#[derive(Args)]
#[command(after_help = "\
Examples:
  plugmirror serve
  plugmirror serve --config plugmirror.yaml
  plugmirror serve --parent https://mirror.example.com --http 127.0.0.1:8080

With none named it listens on 127.0.0.1: 8080 (http), 8443 (https) and 9090 (admin).
SIGHUP reloads the configuration; SIGTERM and Ctrl-C stop it gracefully.")]
pub struct Arguments {
    /// Where to serve HTTP
    #[arg(long, value_name = "ADDRESS", env = "PLUGMIRROR_HTTP", value_parser = parse_address)]
    http: Option<SocketAddr>,
    /// Where to serve HTTPS
    #[arg(long, value_name = "ADDRESS", env = "PLUGMIRROR_HTTPS", value_parser = parse_address)]
    https: Option<SocketAddr>,
    /// Where to serve the probes, the metrics and the status page
    #[arg(long, value_name = "ADDRESS", env = "PLUGMIRROR_ADMIN", value_parser = parse_address)]
    admin: Option<SocketAddr>,
    /// How long downloads may go on after SIGTERM [default: 20s]
    #[arg(long, value_name = "TIME", env = "PLUGMIRROR_SHUTDOWN_TIMEOUT", value_parser = parse_duration)]
    pub shutdown_timeout: Option<Duration>,
}

impl Arguments {
    pub fn listen(&self) -> Listen {
        Listen { http: self.http, https: self.https, admin: self.admin }
    }
}

pub fn catch(kind: SignalKind) -> Result<Signal> {
    signal(kind).map_err(|cause| Error::internal(format!("cannot listen for signals: {cause}")))
}

pub async fn run(invocation: Invocation) -> Exit {
    // Each client takes a socket and perhaps a file, and the usual soft limit is 1024.
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).ok();
    let mut hangup = catch(SignalKind::hangup())?;
    let mut interrupt = catch(SignalKind::interrupt())?;
    let mut terminate = catch(SignalKind::terminate())?;
    let server = Server::listen(invocation.config, Clock::default()).await?;
    let mirror = server.mirror();
    mirror.store.check_permissions().await?;
    // This logs a problem at once, also where nothing asks the admin listener.
    mirror.store.write_problem(mirror.config.offline).await;
    drop(mirror);
    server.start_background_work();
    announce(&server);
    loop {
        tokio::select! {
            _ = hangup.recv() => drop(server.reload().await),
            _ = interrupt.recv() => break,
            _ = terminate.recv() => break,
        }
    }
    tracing::info!("shutting down");
    tokio::select! {
        () = server.shutdown() => exit(true),
        // A second Ctrl-C exits at once, without waiting for requests to finish.
        _ = interrupt.recv() => exit(false),
    }
}

/// A URL that reaches a listener from this machine.
pub fn local_url(scheme: &str, mut address: SocketAddr) -> String {
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    format!("{scheme}://{address}")
}

/// Logs and prints where the server listens, and how to point clients at it.
fn announce(server: &Server) {
    let config = &server.mirror().config;
    let shown = |scheme: &str, address: Option<SocketAddr>| {
        address.map(|address| format!("{scheme}://{address}"))
    };
    let http = shown("http", server.http_address());
    let https = shown("https", server.https_address());
    let admin = shown("http", server.admin_address());
    tracing::info!(version = env!("CARGO_PKG_VERSION"), http, https, admin, store = %config.store.place, offline = config.offline, "listening");

    let offline = if config.offline { ", offline" } else { "" };
    output::line(format!("plugmirror {} is ready{offline}", env!("CARGO_PKG_VERSION")));
    let ca = server.local_ca().map(|path| path.display().to_string());
    let store = Some(config.store.place.to_string());
    let rows = [("http", http), ("https", https), ("admin", admin), ("CA", ca), ("store", store)];
    for (name, value) in rows {
        value.inspect(|value| output::line(format!("  {name:6} {value}")));
    }
    let listener = (server.http_address().map(|address| local_url("http", address)))
        .or(server.https_address().map(|address| local_url("https", address)));
    let public = config.public_url.as_ref().map(|url| url.as_str().trim_end_matches('/'));
    let url = public.map(str::to_owned).or(listener).unwrap_or_default();
    let file = config.inputs.file.as_ref();
    let file = file.map(|file| format!(" --config {}", file.display())).unwrap_or_default();
    for client in crate::ecosystems::clients() {
        if let Some((who, into)) = client.quick_start {
            let command = format!("plugmirror client-config {}{file} --url {url}", client.name);
            output::line(format!("Point {who} at it: {command} >> {into}"));
        }
    }
    output::line(format!("Every client's set-up: {url}/"));
}

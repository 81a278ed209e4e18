//! Listeners, TLS, routing, client authentication, HTTP semantics and the HTML pages.

mod admin;
pub mod auth;
pub mod body;
mod certificates;
pub mod conditions;
pub mod connect;
mod connection;
pub mod contexts;
mod delivery;
pub mod errors;
mod exchange;
mod files;
mod handler;
mod listener;
pub mod local_ca;
pub mod locate;
mod pages;
mod reload;
mod request_body;
mod request_id;
mod responses;
mod site;
mod state;
pub mod tls;
mod zero_copy;

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::Semaphore;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

pub use auth::count_keys;
pub use local_ca::ca_file;

use crate::base::tasks::{self, Tasks};
use crate::base::{Clock, Error, Result, Time, blocking};
use crate::config::{Config, Listen};
use crate::ecosystems;
use crate::maintenance::upkeep;
use crate::mirror::Mirror;
use crate::store::StoreMode;
use site::Site;
use state::{Listener, ServerState};

/// How long the connections that shutdown aborts get to close and write their audit lines.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
/// How long after `shutdown_timeout` files and pins may still go to the store.
const STORE_FLUSH_TIMEOUT: Duration = Duration::from_secs(9);
const MAX_SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(86_400);

/// A running mirror. Dropping it stops it at once; [`Server::shutdown`] does so gracefully.
pub struct Server {
    state: Arc<ServerState>,
    bound: Listen,
    _stop_on_drop: DropGuard,
}

/// Starts the accept loop on `socket`, if there is a socket, and returns the bound address.
fn spawn_listener(
    state: &Arc<ServerState>,
    socket: Option<TcpListener>,
    kind: Listener,
) -> Option<SocketAddr> {
    let address = socket.as_ref()?.local_addr().ok();
    state.spawn(&kind, listener::accept(Arc::clone(state), socket?, kind.clone()));
    address
}

impl Server {
    /// Opens the store and binds the listeners. Must be called within a tokio runtime.
    pub async fn start(config: Config, clock: Clock) -> io::Result<Server> {
        let start = async {
            let server = Box::pin(Server::listen(config, clock)).await.map_err(io::Error::other)?;
            server.start_background_work();
            Ok(server)
        };
        Tasks::new().scope(start).await
    }

    /// Starts a server without background work, which a short-lived server does not need.
    /// `start_background_work` adds that work.
    pub(crate) async fn listen(config: Config, clock: Clock) -> Result<Server> {
        let listen = config.listen.clone();
        let http = bind("http", listen.http)?;
        let https = bind("https", listen.https)?;
        let admin = bind("admin", listen.admin)?;
        let connection_slots = Arc::new(Semaphore::new(config.limits.connections));
        let mirror =
            Mirror::open(config, ecosystems::protocols(), StoreMode::Server, clock).await?;
        let stopped = CancellationToken::new();
        let state = Arc::new(ServerState {
            clock: mirror.clock.clone(),
            tasks: Tasks::current(),
            metrics: Arc::clone(&mirror.metrics),
            site: ArcSwap::new(Site::new(mirror, None).await?),
            connections: TaskTracker::new(),
            draining: stopped.child_token(),
            reloading: tokio::sync::Mutex::default(),
            connection_slots,
            stopped,
        });
        let bound = Listen {
            http: spawn_listener(&state, http, Listener::Http),
            https: spawn_listener(&state, https, Listener::Https),
            admin: spawn_listener(&state, admin, Listener::Admin),
        };
        Ok(Server { _stop_on_drop: state.stopped.clone().drop_guard(), state, bound })
    }

    pub(crate) fn start_background_work(&self) {
        let ServerState { draining, stopped, .. } = &*self.state;
        let state = Arc::clone(&self.state);
        tasks::spawn(draining.clone().run_until_cancelled_owned(async move {
            let mut next_periodic = Time::default();
            loop {
                let mirror = Arc::clone(&state.site.load().mirror);
                // `pass` also sleeps until the next pass is due.
                upkeep::pass(&mirror, &mut next_periodic).await;
            }
        }));
        let state = Arc::clone(&self.state);
        let watch = async move { reload::watch(&state).await };
        tasks::spawn(stopped.clone().run_until_cancelled_owned(watch));
        let follow = upkeep::follow_changes(self.mirror());
        tasks::spawn(stopped.clone().run_until_cancelled_owned(follow));
        let send = upkeep::keep_sending(self.mirror());
        tasks::spawn(stopped.clone().run_until_cancelled_owned(send));
    }

    /// For tests: waits until all background work has ended or is waiting for its next round.
    #[doc(hidden)]
    pub async fn settled(&self) {
        self.state.tasks.settled().await;
    }

    /// Where plain HTTP is served, with the port that was chosen for port 0.
    pub fn http_address(&self) -> Option<SocketAddr> {
        self.bound.http
    }

    /// Where HTTPS is served.
    pub fn https_address(&self) -> Option<SocketAddr> {
        self.bound.https
    }

    /// Where the probes, the metrics and the status pages are served.
    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.bound.admin
    }

    pub(crate) fn mirror(&self) -> Arc<Mirror> {
        Arc::clone(&self.state.site.load().mirror)
    }

    /// Adds HTTPS on a free loopback port, under a throwaway CA in `folder`. Returns the address,
    /// and a file with that CA and the system's roots for the client to trust.
    pub(crate) async fn add_private_https(
        &self,
        folder: &Path,
    ) -> Result<(Option<SocketAddr>, PathBuf)> {
        let mirror = self.mirror();
        let ca = ca_file(folder);
        let mut roots = mirror.client.roots_as_pem().await?;
        let config = Arc::clone(&mirror.config);
        let now = mirror.clock.now();
        let (tls, bundle) = blocking(move || {
            let tls = tls::Tls::new(&config, &ca, now)?;
            let bundle = ca.with_file_name("roots.pem");
            let failure = |cause| Error::store(format!("cannot write a CA bundle: {cause}"));
            roots += &std::fs::read_to_string(&ca).map_err(failure)?;
            std::fs::write(&bundle, roots).map_err(failure)?;
            Ok((tls, bundle))
        })
        .await?;
        self.state.site.store(Site::assemble(mirror, None, Some(tls)));
        let socket = bind("https", Some((Ipv4Addr::LOCALHOST, 0).into()))?;
        Ok((spawn_listener(&self.state, socket, Listener::Https), bundle))
    }

    /// Adds a proxy port on loopback, whose requests go to `handler`. It closes with the server.
    pub(crate) fn listen_for_connect(&self, handler: connect::Handler) -> Result<SocketAddr> {
        let socket = bind("proxy", Some((Ipv4Addr::LOCALHOST, 0).into()))?;
        spawn_listener(&self.state, socket, Listener::Proxy(handler))
            .ok_or_else(|| Error::internal("cannot listen for the proxy"))
    }

    /// The certificate that clients must trust, unless the operator supplied their own.
    pub(crate) fn local_ca(&self) -> Option<PathBuf> {
        let config = &self.mirror().config;
        self.bound.https.filter(|_| config.tls.is_none()).map(|_| ca_file(&config.data_dir))
    }

    /// Reads the configuration and certificates again. After an error, nothing changes.
    pub async fn reload(&self) -> io::Result<()> {
        self.state.tasks.scope(reload::reload(&self.state, None)).await.map_err(io::Error::other)
    }

    /// Lets requests finish, for `shutdown_timeout` at most, and waits for verified files to reach
    /// the store.
    pub async fn shutdown(self) {
        self.state.tasks.scope(Box::pin(self.drain())).await;
        self.state.clock.within(CLOSE_TIMEOUT, self.state.tasks.stop()).await;
    }

    async fn drain(&self) {
        let state = &self.state;
        state.draining.cancel();
        state.connections.close();
        let mirror = self.mirror();
        // Every wait has a deadline, so that an unresponsive bucket cannot hang the shutdown.
        let clock = &state.clock;
        let started = clock.instant();
        let limit = mirror.config.shutdown_timeout.min(MAX_SHUTDOWN_TIMEOUT) + STORE_FLUSH_TIMEOUT;
        let time_left = || limit.saturating_sub(clock.elapsed(started));
        if clock.within(mirror.config.shutdown_timeout, state.connections.wait()).await.is_none() {
            tracing::warn!(
                connections = state.connections.len(),
                "closing connections that are still busy after `shutdown_timeout`"
            );
        }
        state.stopped.cancel();
        clock.within(CLOSE_TIMEOUT, state.connections.wait()).await;
        // Fills must leave some time for `upkeep::finish` to send the unsent records.
        let time_for_fills = time_left().saturating_sub(STORE_FLUSH_TIMEOUT / 3);
        clock.within(time_for_fills, mirror.artifacts.stop()).await;
        if clock.within(time_left(), upkeep::finish(&mirror)).await.is_none() {
            let records = mirror.store.unsent_count().await;
            tracing::warn!(
                records,
                "the store is too slow to wait for; what it lacks is sent when this `data_dir` is next used"
            );
        }
    }
}

fn bind(name: &str, address: Option<SocketAddr>) -> Result<Option<TcpListener>> {
    let Some(address) = address else { return Ok(None) };
    let listen = |address: SocketAddr| {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        if address.is_ipv6() {
            socket2::SockRef::from(&socket).set_only_v6(false).ok();
        }
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    // "Every interface" must also work on a system that has IPv6 switched off.
    let listener = listen(address).or_else(|cause: io::Error| {
        if address.ip() == Ipv6Addr::UNSPECIFIED && cause.kind() != io::ErrorKind::AddrInUse {
            listen((Ipv4Addr::UNSPECIFIED, address.port()).into())
        } else {
            Err(cause)
        }
    });
    let advice = format!("choose another address with --{name} or `listen.{name}`");
    let failure = |cause| Error::internal(format!("cannot listen on {address}: {cause}; {advice}"));
    listener.map(Some).map_err(failure)
}

//! The accept loop of every listener, and the watchdog that closes stalled connections.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio_util::task::AbortOnDropHandle;

use super::connection::{Connection, Ended, MAX_HEADERS_SIZE};
use super::request_id::RequestId;
use super::state::{Listener, ServerState};
use super::zero_copy::Socket;
use super::{admin, connect, handler};
use crate::audit::Disposition;
use crate::base::{Code, tasks};

/// The time from accepting a connection to its first whole request, TLS handshake included.
const FIRST_REQUEST_TIMEOUT: Duration = Duration::from_secs(20);
/// Longer than the 60 s after which load balancers close an idle connection, so that they close it
/// before the mirror does.
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);
const MAX_STREAMS: u32 = 100;
/// The admin listener has its own limit, so that probes get through a flood of clients.
const MAX_ADMIN_CONNECTIONS: usize = 256;
/// A client that connects just before shutdown has 1 s to send its request, because no client
/// retries when a new connection is closed.
const FIRST_REQUEST_POLLS: u32 = 100;
const FIRST_REQUEST_POLL_INTERVAL: Duration = Duration::from_millis(10);
/// How long a connection over the limit gets to send its request and read the 503.
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_BACKLOG_AT_SHUTDOWN: usize = 4096;

const CLOSED_BY_WATCHDOG: &str = "closed for making no progress, or by shutdown";

pub async fn accept(state: Arc<ServerState>, listener: TcpListener, kind: Listener) {
    let slots = match kind {
        Listener::Http | Listener::Https => Arc::clone(&state.connection_slots),
        Listener::Admin => Arc::new(Semaphore::new(MAX_ADMIN_CONNECTIONS)),
        // Tunnels are long-lived, and must not use up the slots of the mirror's own clients.
        Listener::Proxy(_) => {
            Arc::new(Semaphore::new(state.site.load().mirror.config.limits.connections))
        }
    };
    let refusals = Arc::new(Semaphore::new(64));
    let mut backlog = 0..MAX_BACKLOG_AT_SHUTDOWN;
    loop {
        let accepted = match state.closing(&kind).run_until_cancelled(listener.accept()).await {
            Some(accepted) => accepted,
            // Accept the backlog first, because closing the listener would reset those connections.
            None => match backlog.next().and_then(|_| accept_queued(&listener)) {
                Some(accepted) => Ok(accepted),
                None => return,
            },
        };
        let (stream, peer) = match accepted {
            Ok(accepted) => accepted,
            Err(cause) => {
                // File descriptors have probably run out. The connection stays in the backlog.
                tracing::error!(%cause, "cannot accept a connection; if this lasts, raise the open-file limit");
                state.clock.pause(Duration::from_millis(100)).await;
                continue;
            }
        };
        let Ok(slot) = Arc::clone(&slots).try_acquire_owned() else {
            state.metrics.refused(Code::Overloaded);
            let id = RequestId::random();
            tracing::warn!(%peer, request_id = %id.as_str(), "refused a connection: `limits.connections` are open");
            let is_plain_http = matches!(kind, Listener::Http | Listener::Admin);
            if is_plain_http && let Ok(permit) = Arc::clone(&refusals).try_acquire_owned() {
                let clock = state.clock.clone();
                tasks::spawn_connection(async move {
                    clock.within(REFUSAL_TIMEOUT, send_overloaded(stream, id)).await;
                    drop(permit);
                });
            }
            continue;
        };
        let (own, own_kind) = (Arc::clone(&state), kind.clone());
        state.spawn(&kind, async move {
            own.metrics.connections.inc();
            let served = open(&own, stream, peer, &own_kind).await;
            own.metrics.connections.dec();
            drop(slot);
            if let Err(cause) = served {
                tracing::debug!(%peer, %cause, "a connection ended early");
            }
        });
    }
}

/// Accepts straight from the kernel, since tokio may not know of the latest connections yet.
fn accept_queued(listener: &TcpListener) -> Option<(TcpStream, SocketAddr)> {
    let (socket, peer) = socket2::SockRef::from(listener).accept().ok()?;
    socket.set_nonblocking(true).ok()?;
    Some((TcpStream::from_std(socket.into()).ok()?, peer.as_socket()?))
}

/// A listener on every interface sees an IPv4 address as an IPv6 one.
fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

async fn send_overloaded(mut stream: TcpStream, id: RequestId) -> std::io::Result<()> {
    let body = r#"{"error":"overloaded","message":"too many connections are open; try again shortly, or raise `limits.connections`"}"#;
    let head = "HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\ncontent-type: application/json";
    // Wait for the request to begin, because a client expects no response before then.
    stream.peek(&mut [0]).await?;
    let (id, length) = (id.as_str(), body.len());
    let response =
        format!("{head}\r\nx-request-id: {id}\r\ncontent-length: {length}\r\n\r\n{body}");
    stream.write_all(response.as_bytes()).await?;
    stream.shutdown().await?;
    // Closing with the request unread would reset the connection and lose the response.
    let mut request = stream.take(MAX_HEADERS_SIZE as u64);
    tokio::io::copy(&mut request, &mut tokio::io::sink()).await.map(drop)
}

async fn open(
    state: &Arc<ServerState>,
    stream: TcpStream,
    peer: SocketAddr,
    kind: &Listener,
) -> Ended {
    stream.set_nodelay(true)?;
    if let Listener::Proxy(handler) = kind {
        // A tunnel has no last request to wait for, so it closes as soon as shutdown begins.
        let serving = Box::pin(connect::serve_until_silent(handler, &state.clock, stream));
        return state.draining.run_until_cancelled(serving).await.unwrap_or(Ok(()));
    }
    let local = stream.local_addr()?;
    let is_tls = matches!(kind, Listener::Https);
    let connection = Arc::new(Connection::new(canonical(peer), canonical(local), is_tls));
    // The watchdog runs in its own task, so that serving a request does not also poll its timers
    // and cancellation tokens.
    let (end, mut ending) = mpsc::channel(1);
    let watchdog = watch(Arc::clone(state), Arc::clone(&connection), kind.clone(), end);
    let _watchdog = AbortOnDropHandle::new(tasks::spawn_connection(watchdog));
    if !is_tls {
        // HTTP/2 without TLS starts with `PRI`, and no allowed method starts with `PR`.
        let mut first = [0; 2];
        tokio::select! {
            peeked = stream.peek(&mut first) => peeked?,
            _ = ending.recv() => return Err(CLOSED_BY_WATCHDOG.into()),
        };
        let (is_http2, (socket, spans)) = (&first == b"PR", Socket::new(stream));
        // HTTP/2 cuts a body into frames, and may copy them.
        spans.filter(|_| !is_http2).map(|spans| connection.spans.set(spans));
        return Box::pin(serve(state, socket, is_http2, connection, kind, ending)).await;
    }
    let acceptor =
        state.site.load().tls.as_ref().map(|tls| tls.acceptor.clone()).ok_or("no certificate")?;
    let stream = tokio::select! {
        accepted = Box::pin(acceptor.accept(stream)) => accepted?,
        _ = ending.recv() => return Err(CLOSED_BY_WATCHDOG.into()),
    };
    let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
    Box::pin(serve(state, stream, is_http2, connection, kind, ending)).await
}

async fn serve(
    state: &Arc<ServerState>,
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    is_http2: bool,
    connection: Arc<Connection>,
    kind: &Listener,
    ending: mpsc::Receiver<Drain>,
) -> Ended {
    let is_admin = matches!(kind, Listener::Admin);
    let service = service_fn(|request| {
        let (state, connection) = (Arc::clone(state), Arc::clone(&connection));
        async move {
            let _waiting = connection.wait();
            Ok::<_, Infallible>(if is_admin {
                Box::pin(admin::handle(&state, request)).await
            } else {
                handler::handle(state.site.load_full(), &connection, request).await
            })
        }
    });
    let stream = TokioIo::new(stream);
    if is_http2 {
        let mut settings = http2::Builder::new(StreamExecutor(Arc::clone(state), kind.clone()));
        settings.max_concurrent_streams(MAX_STREAMS).max_header_list_size(MAX_HEADERS_SIZE as u32);
        let serving = settings.serve_connection(stream, service);
        return drive(serving, http2::Connection::graceful_shutdown, ending).await;
    }
    // hyper's header timeout is off, because `watch` already closes connections that send headers
    // slowly, are idle, or have stopped reading.
    let mut settings = http1::Builder::new();
    settings.header_read_timeout(None).max_header_size(MAX_HEADERS_SIZE);
    // The buffer is smaller than one chunk of a file, so that a connection holds only one chunk in
    // memory at a time.
    settings.max_buf_size(2 * MAX_HEADERS_SIZE);
    drive(settings.serve_connection(stream, service), http1::Connection::graceful_shutdown, ending)
        .await
}

/// Runs each HTTP/2 stream like a connection, so that shutdown waits for the stream's audit line.
#[derive(Clone)]
struct StreamExecutor(Arc<ServerState>, Listener);

impl<Stream: Future<Output = ()> + Send + 'static> hyper::rt::Executor<Stream> for StreamExecutor {
    fn execute(&self, stream: Stream) {
        self.0.spawn(&self.1, stream);
    }
}

async fn drive<Serving: Future<Output = hyper::Result<()>>>(
    serving: Serving,
    drain: fn(Pin<&mut Serving>),
    mut ending: mpsc::Receiver<Drain>,
) -> Ended {
    let mut serving = pin!(serving);
    loop {
        tokio::select! {
            biased;
            ended = &mut serving => return Ok(ended?),
            order = ending.recv() => match order {
                Some(Drain) => drain(serving.as_mut()),
                None => return Err(CLOSED_BY_WATCHDOG.into()),
            },
        }
    }
}

struct Drain;

/// The watchdog of one connection. When the server begins to stop, it asks the connection to finish
/// its requests. When the connection must close at once, it returns, which drops `end`.
async fn watch(
    state: Arc<ServerState>,
    connection: Arc<Connection>,
    kind: Listener,
    end: mpsc::Sender<Drain>,
) {
    let stalled = async {
        let mut seen = 0;
        let mut timeout = FIRST_REQUEST_TIMEOUT;
        loop {
            state.clock.sleep(timeout).await;
            if connection.is_idle_since(seen) {
                return Disposition::Stalled;
            }
            (seen, timeout) = (connection.progress(), IDLE_TIMEOUT);
        }
    };
    let stopped = async {
        state.closing(&kind).cancelled().await;
        let first_request = async {
            for _ in 0..FIRST_REQUEST_POLLS {
                if connection.is_idle_since(0) {
                    state.clock.pause(FIRST_REQUEST_POLL_INTERVAL).await;
                }
            }
            !connection.is_idle_since(0)
        };
        let is_used = state.stopped.run_until_cancelled(first_request).await == Some(true);
        if is_used && end.send(Drain).await.is_ok() {
            state.stopped.cancelled().await;
        }
        Disposition::CutByShutdown
    };
    let cut = tokio::select! {
        cut = stalled => cut,
        cut = stopped => cut,
    };
    connection.cut.get_or_init(|| cut);
}

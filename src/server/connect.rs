//! A connection to a proxy port: its requests, and the tunnel or TLS session that a CONNECT opens.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use http::{Request, Response};
use http_body_util::Either;
use hyper::body::Incoming;
use hyper::rt::{Sleep, Timer};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, copy_bidirectional};
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio_rustls::TlsAcceptor;
use tokio_util::io::{InspectReader, InspectWriter};
use url::Url;

use super::body::Body;
use super::connection::{Ended, MAX_HEADERS_SIZE};
use crate::base::Clock;

/// Longer than the 90 s after which Go closes an idle connection, so that Go closes it first.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(100);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(20);
/// A cloud's API may take a quarter of an hour over one call, and a hook's session may idle longer.
const IDLE_TIMEOUT: Duration = Duration::from_secs(3600);

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}
pub type Stream = Box<dyn Duplex>;

/// What a connection becomes once a response has been sent.
pub enum Upgrade {
    /// Bytes are copied to and from this stream.
    Tunnel(Stream),
    /// Bytes are copied too, once the host's connection has switched protocols (a WebSocket).
    SwitchProtocols(OnUpgrade),
    /// The proxy terminates TLS in the host's name, and serves the requests inside.
    Intercept(TlsAcceptor, Intercepted),
}

/// A connection whose TLS the proxy terminates.
#[derive(Clone)]
pub struct Intercepted {
    pub url: Url,
    /// Whether the CONNECT request had the key that `exec` gives its command.
    pub is_from_command: bool,
}

pub type ProxyResponse = (Response<Either<Body, Incoming>>, Option<Upgrade>);

/// Handles one request to a proxy port. The first argument is set for a request that came inside
/// intercepted TLS.
pub type Handler = Arc<
    dyn Fn(Option<Intercepted>, Request<Incoming>) -> BoxFuture<'static, ProxyResponse>
        + Send
        + Sync,
>;

/// Serves one connection to a proxy port, until it closes or has been silent for too long.
pub(super) async fn serve_until_silent(
    handler: &Handler,
    clock: &Clock,
    stream: TcpStream,
) -> Ended {
    let traffic = Arc::new(Notify::new());
    let on_traffic = || {
        let traffic = Arc::clone(&traffic);
        move |_: &[u8]| traffic.notify_one()
    };
    let watched = InspectWriter::new(InspectReader::new(stream, on_traffic()), on_traffic());
    let silence = async { while clock.within(IDLE_TIMEOUT, traffic.notified()).await.is_some() {} };
    tokio::select! {
        ended = serve(handler, clock, Box::new(watched)) => ended,
        () = silence => Err("it was silent for too long".into()),
    }
}

async fn serve(handler: &Handler, clock: &Clock, mut stream: Stream) -> Ended {
    let mut intercepted = None;
    loop {
        let upgraded = serve_requests(handler, clock, intercepted.as_ref(), stream).await?;
        let Some((mut client, upgrade)) = upgraded else { return Ok(()) };
        let mut host: Stream = match upgrade {
            Upgrade::Tunnel(host) => host,
            Upgrade::SwitchProtocols(host) => Box::new(TokioIo::new(host.await?)),
            Upgrade::Intercept(acceptor, host) => {
                let url = &host.url;
                let opened = clock.within(HANDSHAKE_TIMEOUT, acceptor.accept(client)).await;
                let opened = opened.ok_or("the TLS handshake took too long")?.inspect_err(|cause| {
                    tracing::warn!(
                        "a program broke off TLS to {url} ({cause}); if it does not trust SSL_CERT_FILE, give it the proxy in `https_proxy` as HTTPS_PROXY"
                    );
                })?;
                (stream, intercepted) = (Box::new(opened), Some(host));
                continue;
            }
        };
        return Ok(copy_bidirectional(&mut client, &mut host).await.map(drop)?);
    }
}

/// Serves requests until the connection closes, or until a response upgrades it.
async fn serve_requests(
    handler: &Handler,
    clock: &Clock,
    intercepted: Option<&Intercepted>,
    stream: Stream,
) -> hyper::Result<Option<(Stream, Upgrade)>> {
    let pending = &Mutex::new(None);
    let service = service_fn(|mut request| async move {
        let client = hyper::upgrade::on(&mut request);
        let (response, upgrade) = handler(intercepted.cloned(), request).await;
        *pending.lock() = upgrade.map(|upgrade| (client, upgrade));
        Ok::<_, Infallible>(response)
    });
    let mut settings = http1::Builder::new();
    settings.timer(ClockTimer(clock.clone())).header_read_timeout(REQUEST_TIMEOUT);
    settings.max_header_size(MAX_HEADERS_SIZE).preserve_header_case(true);
    settings.serve_connection(TokioIo::new(stream), service).with_upgrades().await?;
    let Some((client, upgrade)) = pending.lock().take() else { return Ok(None) };
    Ok(Some((Box::new(TokioIo::new(client.await?)), upgrade)))
}

/// Runs hyper's header timeout on the mirror's clock.
struct ClockTimer(Clock);
struct ClockSleep(Pin<Box<dyn Future<Output = ()> + Send + Sync>>);

impl Timer for ClockTimer {
    fn sleep(&self, duration: Duration) -> Pin<Box<dyn Sleep>> {
        let clock = self.0.clone();
        Box::pin(ClockSleep(Box::pin(async move { clock.sleep(duration).await })))
    }

    fn sleep_until(&self, deadline: Instant) -> Pin<Box<dyn Sleep>> {
        self.sleep(deadline.saturating_duration_since(self.now()))
    }

    fn now(&self) -> Instant {
        self.0.instant()
    }
}

impl Sleep for ClockSleep {}

impl Future for ClockSleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        self.0.as_mut().poll(context)
    }
}

//! The proxy's connections: how many there may be, how long they last, and what they turn into.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::{Request, Response};
use http_body_util::Either;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, Semaphore};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::io::{InspectReader, InspectWriter};
use tokio_util::sync::CancellationToken;
use url::Url;

use super::body::Body;

/// Longer than the 90 s after which Go closes an idle connection, so that Go closes it first.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(100);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(20);
/// A cloud's API may take a quarter of an hour over one call, and a hook's session may idle longer.
const IDLE_TIMEOUT: Duration = Duration::from_secs(3600);
const MAX_HEADERS_SIZE: usize = 64 << 10;

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}
pub type Stream = Box<dyn Duplex>;

/// What a connection becomes once its answer has been sent.
pub enum Sequel {
    /// It carries bytes to and from this stream.
    Tunnel(Stream),
    /// The same, once the host's side has switched protocols too.
    Switch(OnUpgrade),
    /// It carries TLS for this served host, with requests inside.
    Open(TlsAcceptor, Inside),
}

/// A connection whose TLS the proxy has opened.
#[derive(Clone)]
pub struct Inside {
    pub url: Url,
    /// Whether the request that opened it had the key.
    pub is_from_command: bool,
}

pub type Answer = (Response<Either<Body, Incoming>>, Option<Sequel>);

/// Answers one request to a proxy port. The first argument is set for a request that came inside
/// TLS that the proxy has opened.
pub type Handler =
    Arc<dyn Fn(Option<Inside>, Request<Incoming>) -> BoxFuture<'static, Answer> + Send + Sync>;

type Ended = Result<(), Box<dyn std::error::Error + Send + Sync>>;

pub async fn accept(
    handler: Handler,
    listener: TcpListener,
    slots: Arc<Semaphore>,
    ended: CancellationToken,
) {
    while let Some(accepted) = ended.run_until_cancelled(listener.accept()).await {
        let stream = match accepted {
            Ok((stream, _)) => stream,
            Err(cause) => {
                tracing::error!(%cause, "the proxy cannot accept a connection; if this lasts, raise the open-file limit");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let Ok(slot) = Arc::clone(&slots).try_acquire_owned() else {
            tracing::warn!("the proxy refused a connection: `limits.connections` are open");
            continue;
        };
        let handler = Arc::clone(&handler);
        tokio::spawn(ended.clone().run_until_cancelled_owned(async move {
            if let Err(cause) = Box::pin(serve_until_silent(&handler, stream)).await {
                tracing::debug!(%cause, "a connection to the proxy ended early");
            }
            drop(slot);
        }));
    }
}

async fn serve_until_silent(handler: &Handler, stream: TcpStream) -> Ended {
    stream.set_nodelay(true)?;
    let traffic = Arc::new(Notify::new());
    let note = || {
        let traffic = Arc::clone(&traffic);
        move |_: &[u8]| traffic.notify_one()
    };
    let watched = InspectWriter::new(InspectReader::new(stream, note()), note());
    let silence = async { while timeout(IDLE_TIMEOUT, traffic.notified()).await.is_ok() {} };
    tokio::select! {
        ended = serve(handler, Box::new(watched)) => ended,
        () = silence => Err("it was silent for too long".into()),
    }
}

async fn serve(handler: &Handler, mut stream: Stream) -> Ended {
    let mut inside = None;
    loop {
        let Some((mut client, sequel)) = answer_requests(handler, inside.as_ref(), stream).await?
        else {
            return Ok(());
        };
        let mut host: Stream = match sequel {
            Sequel::Tunnel(host) => host,
            Sequel::Switch(host) => Box::new(TokioIo::new(host.await?)),
            Sequel::Open(acceptor, host) => {
                let url = &host.url;
                let opened = timeout(HANDSHAKE_TIMEOUT, acceptor.accept(client)).await?;
                let opened = opened.inspect_err(|cause| {
                    tracing::warn!(
                        "a program broke off TLS to {url} ({cause}); if it does not trust SSL_CERT_FILE, give it the proxy in `https_proxy` as HTTPS_PROXY"
                    );
                })?;
                (stream, inside) = (Box::new(opened), Some(host));
                continue;
            }
        };
        return Ok(copy_bidirectional(&mut client, &mut host).await.map(drop)?);
    }
}

/// Answers requests until the connection closes, or until one answer makes something else of it.
async fn answer_requests(
    handler: &Handler,
    inside: Option<&Inside>,
    stream: Stream,
) -> hyper::Result<Option<(Stream, Sequel)>> {
    let last = &Mutex::new(None);
    let service = service_fn(|mut request| async move {
        let rest = hyper::upgrade::on(&mut request);
        let (response, sequel) = handler(inside.cloned(), request).await;
        *last.lock() = sequel.map(|sequel| (rest, sequel));
        Ok::<_, Infallible>(response)
    });
    let mut settings = http1::Builder::new();
    settings.timer(TokioTimer::new()).header_read_timeout(REQUEST_TIMEOUT);
    settings.max_header_size(MAX_HEADERS_SIZE).preserve_header_case(true);
    settings.serve_connection(TokioIo::new(stream), service).with_upgrades().await?;
    let Some((rest, sequel)) = last.lock().take() else { return Ok(None) };
    Ok(Some((Box::new(TokioIo::new(rest.await?)), sequel)))
}

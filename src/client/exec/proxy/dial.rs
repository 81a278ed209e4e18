//! Opens connections for the command of an `exec`, as that command would have opened them itself.
//!
//! This is the user's traffic and not the mirror's. So it gets no upstream's credential, and the
//! egress guard does not apply to it.

use std::future::{Ready, ready};
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use http::Uri;
use hyper_util::client::legacy::connect::proxy::SocksV5;
use hyper_util::rt::TokioIo;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tower_service::Service;
use url::Url;

use super::users_proxy::UsersProxy;
use crate::base::proxy::{ask_for_tunnel, login, refused_with};
use crate::base::{Clock, Error, Result, authority, causes, tls};
use crate::server::connect::Stream;

const DIAL_TIMEOUT: Duration = Duration::from_secs(30);

type DialResult<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

pub struct Dialer {
    rules: UsersProxy,
    tls: TlsConnector,
}

impl Dialer {
    /// `roots` are the certificates to trust, as PEM. Blocks.
    pub fn new(rules: UsersProxy, roots: &str) -> Result<Dialer> {
        let roots = CertificateDer::pem_slice_iter(roots.as_bytes()).flatten();
        let tls = tls::client_settings(roots.collect())?;
        Ok(Dialer { rules, tls: Arc::new(tls).into() })
    }

    /// A bare connection to the host and port of `url`.
    pub async fn tunnel(&self, url: &Url) -> Result<Stream> {
        let proxy = self.rules.proxy_for(url)?;
        with_timeout(url, proxy.as_ref(), self.connect_through(url, proxy.as_ref())).await
    }

    /// A connection for one request to `url`, under TLS if its scheme says so. If the connection
    /// ends at the user's proxy, which expects an absolute URL, this also returns the proxy's URL.
    pub async fn http_connection(&self, url: &Url) -> Result<(Stream, Option<Url>)> {
        let proxy = self.rules.proxy_for(url)?;
        let forwards = |proxy: &Url| url.scheme() == "http" && proxy.scheme().starts_with("http");
        let forwarder = proxy.clone().filter(forwards);
        let open = async {
            match &forwarder {
                Some(proxy) => self.wrap_tls(proxy, connect(proxy).await?).await,
                None => self.wrap_tls(url, self.connect_through(url, proxy.as_ref()).await?).await,
            }
        };
        let stream = with_timeout(url, proxy.as_ref(), Box::pin(open)).await?;
        Ok((stream, forwarder))
    }

    async fn connect_through(&self, url: &Url, proxy: Option<&Url>) -> DialResult<Stream> {
        let Some(proxy) = proxy else { return connect(url).await };
        if !matches!(proxy.scheme(), "http" | "https" | "socks5" | "socks5h") {
            return Err("only http, https and socks5 proxies are supported".into());
        }
        let host = url.host_str().unwrap_or_default();
        let target: Uri = format!("https://{host}:{}/", port_of(url)).parse()?;
        let mut stream = self.wrap_tls(proxy, connect(proxy).await?).await?;
        if !proxy.scheme().starts_with("socks") {
            return match ask_for_tunnel(&mut stream, proxy, url).await? {
                status if status.is_success() => Ok(stream),
                status => Err(refused_with(status).into()),
            };
        }
        let mut socks = SocksV5::new(Uri::default(), OpenStream(Some(stream)));
        if let Some((user, password)) = login(proxy) {
            socks = socks.with_auth(user, password);
        }
        Ok(socks.call(target).await?.into_inner())
    }

    /// Adds TLS if `url` is an https one.
    async fn wrap_tls(&self, url: &Url, stream: Stream) -> DialResult<Stream> {
        if url.scheme() != "https" {
            return Ok(stream);
        }
        let name = ServerName::try_from(bare_host(url).to_owned())?;
        Ok(Box::new(Box::pin(self.tls.connect(name, stream)).await?))
    }
}

async fn with_timeout<T>(
    url: &Url,
    proxy: Option<&Url>,
    dial: impl Future<Output = DialResult<T>>,
) -> Result<T> {
    let route = proxy.map(|proxy| format!(" through your proxy {}", authority(proxy)));
    let failure = format!("cannot reach {}{}", authority(url), route.unwrap_or_default());
    let dialled = Clock::default().within(DIAL_TIMEOUT, dial).await;
    dialled
        .ok_or_else(|| Error::timeout(format!("{failure} within {DIAL_TIMEOUT:?}")))?
        .map_err(|cause| Error::upstream(format!("{failure}: {}", causes(&*cause))))
}

async fn connect(url: &Url) -> DialResult<Stream> {
    let stream = TcpStream::connect((bare_host(url), port_of(url))).await?;
    stream.set_nodelay(true)?;
    Ok(Box::new(stream))
}

/// The host, without the brackets of an IPv6 address.
pub fn bare_host(url: &Url) -> &str {
    url.host_str().unwrap_or_default().trim_matches(['[', ']'])
}

/// The URL's port. SOCKS is the only scheme here whose default, 1080, `url` does not know.
fn port_of(url: &Url) -> u16 {
    url.port_or_known_default().unwrap_or(1080)
}

/// A connector that hands hyper's SOCKS handshake a connection that is already open.
struct OpenStream(Option<Stream>);

impl Service<Uri> for OpenStream {
    type Response = TokioIo<Stream>;
    type Error = io::Error;
    type Future = Ready<io::Result<TokioIo<Stream>>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Uri) -> Self::Future {
        ready(self.0.take().map(TokioIo::new).ok_or_else(|| io::ErrorKind::NotConnected.into()))
    }
}

//! Forwards one request to the host that it is addressed to, and streams the response back.

use http::{HeaderValue, Request, Response, StatusCode, Uri, header};
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use url::Url;

use super::dial::Dialer;
use crate::base::proxy::basic;
use crate::base::{Error, Result, authority, causes, tasks};

/// Returns the response, and the upgraded connection if the response switches protocols.
pub async fn forward(
    dialer: &Dialer,
    url: &Url,
    mut request: Request<Incoming>,
) -> Result<(Response<Incoming>, Option<OnUpgrade>)> {
    request.headers_mut().remove(header::PROXY_AUTHORIZATION);
    request.headers_mut().remove("proxy-connection");
    let (stream, proxy) = dialer.http_connection(url).await?;
    if let Some(proxy) = proxy {
        let credential = basic(&proxy).and_then(|value| HeaderValue::try_from(value).ok());
        request.headers_mut().extend(credential.map(|value| (header::PROXY_AUTHORIZATION, value)));
    } else {
        let path = request.uri().path_and_query().cloned();
        *request.uri_mut() = path.map_or_else(Uri::default, Uri::from);
    }
    let broke_off = |cause: hyper::Error| {
        Error::upstream(format!("a request to {} broke off: {}", authority(url), causes(&cause)))
    };
    let (mut sender, connection) =
        http1::handshake(TokioIo::new(stream)).await.map_err(broke_off)?;
    // The task ends when the response has been read or dropped.
    tasks::spawn_connection(connection.with_upgrades());
    let mut response = sender.send_request(request).await.map_err(broke_off)?;
    let is_switching = response.status() == StatusCode::SWITCHING_PROTOCOLS;
    let switch = is_switching.then(|| hyper::upgrade::on(&mut response));
    Ok((response, switch))
}

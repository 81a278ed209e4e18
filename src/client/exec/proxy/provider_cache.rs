//! Answers the requests that Terragrunt's provider cache passes on, as it does for `providers lock`.
//!
//! That cache takes the URL of `providers.v1` for a path on the registry's host, and fetches every
//! download by https. So both get the form `https://REGISTRY/~plugmirror/ROUTE`, which the proxy
//! sends to the private mirror.

use http::{HeaderValue, Request, Response, Uri, header};
use http_body_util::{BodyExt, Either, Limited};
use hyper::body::Incoming;
use serde_json::Value;
use url::Url;

use super::dial::Dialer;
use super::forward::forward;
use crate::base::{Error, Result, authority};
use crate::server::body::Body;
use crate::server::connect::ProxyResponse;

const PREFIX: &str = "/~plugmirror";
/// Only the answer that describes one download has links, and it is far smaller than this.
const MAX_DOWNLOAD_ANSWER_BYTES: usize = 4 << 20;

/// The discovery document with these `services`, in which `providers.v1` is a path.
pub fn document(mut services: Value, mirror: &Url) -> String {
    let origin = mirror.origin().ascii_serialization();
    if let Some(service) = services.get_mut("providers.v1")
        && let Some(route) = service.as_str().and_then(|url| url.strip_prefix(&origin))
        && route.starts_with('/')
    {
        *service = format!("{PREFIX}{route}").into();
    }
    services.to_string()
}

/// The path and query on the private mirror that `asked` stands for, if it has the form above.
pub fn route(asked: &Uri) -> Option<Uri> {
    let rest = asked.path_and_query()?.as_str().strip_prefix(PREFIX)?;
    rest.parse().ok().filter(|_| rest.starts_with('/'))
}

/// Sends a request that was made to `registry` to `route` on the private mirror.
pub async fn relay(
    dialer: &Dialer,
    registry: &Url,
    mirror: &Url,
    route: Uri,
    mut request: Request<Incoming>,
) -> Result<ProxyResponse> {
    let has_links = route.path().contains("/download/");
    *request.uri_mut() = route;
    let headers = request.headers_mut();
    headers.remove(header::ACCEPT_ENCODING);
    // This is the user's token for the registry, which means nothing to the mirror.
    headers.remove(header::AUTHORIZATION);
    if let Ok(host) = HeaderValue::try_from(authority(mirror)) {
        headers.insert(header::HOST, host);
    }
    let (response, _) = forward(dialer, mirror, request).await?;
    let content_type = response.headers().get(header::CONTENT_TYPE);
    let is_json = content_type.is_some_and(|name| name.as_bytes().starts_with(b"application/json"));
    if !(has_links && is_json) {
        return Ok((response.map(Either::Right), None));
    }
    let (mut head, body) = response.into_parts();
    let body = Limited::new(body, MAX_DOWNLOAD_ANSWER_BYTES).collect().await;
    let body =
        body.map_err(|cause| Error::upstream(format!("cannot read the mirror's answer: {cause}")))?;
    let direct = format!("{}/", mirror.origin().ascii_serialization());
    let relayed = format!("https://{}{PREFIX}/", authority(registry));
    let text = String::from_utf8_lossy(&body.to_bytes()).replace(&direct, &relayed);
    head.headers.remove(header::CONTENT_LENGTH);
    Ok((Response::from_parts(head, Either::Left(Body::Whole(text.into()))), None))
}

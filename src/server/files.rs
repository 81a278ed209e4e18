//! Sends an artifact as an HTTP response.

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use http::{HeaderValue, Method, Response, Version, header};

use super::body::Body;
use super::conditions;
use super::delivery::Delivery;
use super::errors::CACHE_STATUS;
use super::exchange::{Exchange, Resolved};
use super::responses::{cache_control, cache_status};
use crate::artifacts::ArtifactReader;
use crate::base::Result;
use crate::telemetry::Outcome;

/// HEAD takes the same path as GET, so that the two agree, and so it starts the fill too.
pub async fn respond(
    exchange: Exchange<'_>,
    mut reader: ArtifactReader,
    media_type: fn(&[u8]) -> &'static str,
    documents: Outcome,
    resolved: &Resolved,
) -> Result<(Response<Body>, Outcome)> {
    let request = exchange.request;
    reader.started().await?;
    // Two kinds of response wait until the file has verified, because the client could not tell if
    // it failed later: a range, which can be complete before the file is, and an HTTP/1.0 response
    // with no length, where a cut connection looks like the end.
    if request.headers.contains_key(header::RANGE)
        || (reader.size().is_none() && request.version <= Version::HTTP_10)
    {
        reader.verified().await?;
    }
    let size = reader.size();
    let digest = reader.sha256();
    let is_stale = documents == Outcome::Stale && reader.outcome() == Outcome::Hit;
    let outcome = if is_stale { Outcome::Stale } else { reader.outcome() };
    let media_type = media_type(&reader.magic().await?);

    let mut response = Response::new(Body::empty());
    let etag = digest.and_then(|digest| HeaderValue::try_from(format!("\"{digest}\"")).ok());
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    headers.insert(header::CACHE_CONTROL, cache_control(exchange.mirror.config.auth.is_some()));
    headers.insert(CACHE_STATUS, cache_status(outcome));
    headers.extend(size.map(|size| (header::CONTENT_LENGTH, size.into())));
    headers.extend(etag.clone().map(|etag| (header::ETAG, etag)));
    if etag.is_some_and(|etag| conditions::is_unchanged(&request.headers, &etag)) {
        conditions::make_not_modified(&mut response);
        return Ok((response, outcome));
    }
    let range = size.map_or(Some(0..u64::MAX), |size| {
        conditions::apply_range(&request.headers, size, &mut response)
    });
    if let Some(range) = range.filter(|_| request.method == Method::GET) {
        let length = size.map(|_| range.end - range.start);
        let delivery = Delivery::new(exchange, resolved, digest, outcome, length);
        let spans = exchange.connection.spans.get().cloned();
        let by_span = spans
            .map(|spans| move |file: &_, offset, length| spans.placeholder(file, offset, length));
        let chunks = reader.into_stream_or_spans(range, by_span).boxed();
        *response.body_mut() = Body::file(chunks, delivery);
    }
    Ok((response, outcome))
}

/// Sends a download that is made for this one request.
pub fn stream(
    media_type: &'static str,
    chunks: BoxStream<'static, Result<Bytes>>,
    delivery: Delivery,
) -> Response<Body> {
    let Delivery { size, cache: outcome, .. } = delivery;
    let mut response = Response::new(Body::file(chunks, delivery));
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(CACHE_STATUS, cache_status(outcome));
    headers.extend(size.map(|size| (header::CONTENT_LENGTH, size.into())));
    response
}

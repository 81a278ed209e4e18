//! Turns documents into HTTP responses, and caches their headers and bytes, so that a repeated
//! request needs no service.

use std::io::Write;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use tokio::sync::OnceCell;

use super::body::Body;
use super::conditions;
use super::errors::CACHE_STATUS;
use super::locate::Located;
use super::request_id::X_REQUEST_ID;
use super::zero_copy::{FileSpans, MemoryFile};
use crate::base::{Error, Lru, Result, blocking};
use crate::ecosystems::common::Document;
use crate::mirror::Mirror;
use crate::service::{Validity, bodies};
use crate::telemetry::Outcome;

/// The value of the `Cache-Status` header (RFC 9211) for this outcome.
pub fn cache_status(outcome: Outcome) -> HeaderValue {
    match outcome {
        Outcome::Hit => const { HeaderValue::from_static("plugmirror; hit") },
        Outcome::Revalidated => HeaderValue::from_static("plugmirror; fwd=stale"),
        Outcome::Miss => HeaderValue::from_static("plugmirror; fwd=miss"),
        Outcome::Stale => HeaderValue::from_static("plugmirror; hit; detail=stale"),
    }
}

/// Tells caches between the mirror and its clients to revalidate each time. Otherwise they would go
/// on serving what policy, a purge or the expiry of a link has withdrawn.
pub fn cache_control(is_private: bool) -> HeaderValue {
    HeaderValue::from_static(if is_private { "private, no-cache" } else { "no-cache" })
}

/// Responds with a document that is made for this one request.
pub async fn uncached(document: Document, request: &Parts) -> Result<Response<Body>> {
    let prepared = PreparedResponse::new(document, Validity::default(), true).await?;
    prepared.respond(request, Outcome::Hit, None).await
}

pub struct ResponseCache(Lru<String, Arc<PreparedResponse>>);

/// The cache key of a response, made of all that the response can depend on. Line breaks separate
/// the parts, which is unambiguous because only the query can hold a line break.
pub fn key(located: &Located<'_>, query: &str, who: Option<&str>) -> String {
    let mut key = String::with_capacity(256);
    key.extend([&located.base, "\n", &located.context.name]);
    located.path.iter().for_each(|segment| key.extend(["/", segment]));
    key.extend(["\n", query, "\n", who.unwrap_or_default()]);
    key
}

impl ResponseCache {
    pub fn new(capacity: u64) -> ResponseCache {
        ResponseCache(Lru::new(capacity))
    }

    pub fn get(&self, key: &str, mirror: &Mirror) -> Option<Arc<PreparedResponse>> {
        let prepared = self.0.get(key)?;
        if mirror.memory.is_valid(&prepared.validity, mirror.clock.now()) {
            return Some(prepared);
        }
        // Making the next response takes memory, so the outdated one is freed first.
        self.0.remove(&key.to_owned());
        None
    }

    pub fn insert(&self, key: String, prepared: Arc<PreparedResponse>, mirror: &Mirror) {
        if mirror.memory.is_valid(&prepared.validity, mirror.clock.now()) {
            // A quarter is added to the body's size for the compressed copy, which is made later.
            let weight = key.capacity() + key.len() + prepared.plain.body.len() * 5 / 4 + 2048;
            self.0.insert(key, prepared, weight);
        }
    }
}

pub struct PreparedResponse {
    status: StatusCode,
    plain: Representation,
    gzipped: OnceCell<Representation>,
    is_verbatim: bool,
    validity: Validity,
}

struct Representation {
    headers: HeaderMap,
    body: Bytes,
    memory_file: OnceLock<Option<MemoryFile>>,
}

impl Representation {
    fn new(mut headers: HeaderMap, body: Bytes) -> Representation {
        headers.remove(header::ETAG);
        let (body, digest) = bodies::share(body);
        if !body.is_empty() {
            let etag = HeaderValue::try_from(format!("\"{digest:.32}\""));
            headers.extend(etag.map(|etag| (header::ETAG, etag)));
            headers.insert(header::CONTENT_LENGTH, body.len().into());
        }
        Representation { headers, body, memory_file: OnceLock::new() }
    }
}

impl PreparedResponse {
    pub async fn new(
        document: Document,
        validity: Validity,
        is_private: bool,
    ) -> Result<Arc<PreparedResponse>> {
        let Document { status, headers, body, is_verbatim, .. } = document;
        let mut headers = HeaderMap::from_iter(headers);
        headers.insert(header::CACHE_CONTROL, cache_control(is_private));
        headers.insert(CACHE_STATUS, cache_status(Outcome::Hit));
        // With this placeholder entry, setting a request's id does not reallocate the map.
        headers.insert(X_REQUEST_ID, HeaderValue::from_static(""));
        if is_verbatim {
            headers.append(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"))
        } else {
            headers.append(header::VARY, HeaderValue::from_static("Accept-Encoding"))
        };
        let plain = match body.len() {
            ..65_536 => Representation::new(headers, body),
            _ => blocking(move || Ok(Representation::new(headers, body))).await?,
        };
        let gzipped = OnceCell::new();
        Ok(Arc::new(PreparedResponse { status, plain, gzipped, is_verbatim, validity }))
    }

    async fn compress(&self) -> Result<Representation> {
        let mut headers = self.plain.headers.clone();
        let plain = self.plain.body.clone();
        headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
        blocking(move || {
            let mut encoder =
                flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
            let compressed = encoder.write_all(&plain).and_then(|()| encoder.finish());
            let compressed = compressed
                .map_err(|cause| Error::internal(format!("cannot compress the answer: {cause}")))?;
            Ok(Representation::new(headers, compressed.into_boxed_slice().into()))
        })
        .await
    }

    /// With `spans`, a large body is sent without a copy. That pays only for a cached response.
    pub async fn respond(
        &self,
        request: &Parts,
        outcome: Outcome,
        spans: Option<&Arc<FileSpans>>,
    ) -> Result<Response<Body>> {
        let may_compress = !self.is_verbatim
            && self.status == StatusCode::OK
            && conditions::accepts_gzip(&request.headers);
        let Representation { headers, body, memory_file } = match self.gzipped.get() {
            _ if !may_compress => &self.plain,
            Some(gzipped) => gzipped,
            None => Box::pin(self.gzipped.get_or_try_init(|| self.compress())).await?,
        };
        let mut response = Response::new(Body::empty());
        (*response.status_mut(), *response.headers_mut()) = (self.status, headers.clone());
        if outcome != Outcome::Hit {
            response.headers_mut().insert(CACHE_STATUS, cache_status(outcome));
        }
        let is_plain_read = self.status == StatusCode::OK && request.method.is_safe();
        let is_unchanged = |etag| conditions::is_unchanged(&request.headers, etag);
        if is_plain_read && headers.get(header::ETAG).is_some_and(is_unchanged) {
            conditions::make_not_modified(&mut response);
        } else if !self.is_verbatim {
            let spans = spans.filter(|_| request.method == Method::GET);
            let placeholder = spans.and_then(|spans| {
                let memory_file = memory_file.get_or_init(|| MemoryFile::of(body)).as_ref()?;
                Some(spans.placeholder(&memory_file.file, 0, body.len()))
            });
            *response.body_mut() = Body::Whole(placeholder.unwrap_or_else(|| body.clone()));
        } else if let Some(range) =
            conditions::apply_range(&request.headers, body.len() as u64, &mut response)
        {
            *response.body_mut() =
                Body::Whole(body.slice(range.start as usize..range.end as usize));
        }
        Ok(response)
    }
}

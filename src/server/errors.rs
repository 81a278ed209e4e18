//! The one place where an error becomes HTTP.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Response, header};

use super::body::Body;
use crate::base::{Code, Error};
use crate::upstream::{NEEDS_CREDENTIAL, NO_ROUTE, RESERVED};

pub const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

pub fn response(error: &Error) -> Response<Body> {
    let body = Bytes::from(format!(
        "{}\n",
        serde_json::json!({"error": error.code.name(), "message": error.to_string()})
    ));
    let mut headers = HeaderMap::from_iter([
        (header::CONTENT_TYPE, HeaderValue::from_static("application/json")),
        (header::CONTENT_LENGTH, body.len().into()),
        (header::CACHE_CONTROL, HeaderValue::from_static("no-store")),
        (header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
    ]);
    headers.extend(
        HeaderValue::try_from(format!("plugmirror; detail={}", error.code.name()))
            .map(|status| (CACHE_STATUS, status)),
    );
    headers.extend(
        error.retry_after.map(|pause| (header::RETRY_AFTER, pause.as_secs().clamp(1, 3600).into())),
    );
    headers
        .extend(error.needs_credential.then(|| (NEEDS_CREDENTIAL, HeaderValue::from_static("1"))));
    headers.extend(error.is_reserved.then(|| (RESERVED, HeaderValue::from_static("1"))));
    let advice: &[(HeaderName, &'static str)] = match error.code {
        Code::Unauthenticated => &[
            (header::WWW_AUTHENTICATE, "Bearer realm=\"plugmirror\""),
            (header::WWW_AUTHENTICATE, "Basic realm=\"plugmirror\""),
        ],
        Code::MethodNotAllowed => &[(header::ALLOW, "GET, HEAD")],
        Code::NoRoute => &[(NO_ROUTE, "1")],
        Code::Overloaded => &[(header::RETRY_AFTER, "1")],
        _ => &[],
    };
    for (name, value) in advice {
        headers.append(name, HeaderValue::from_static(value));
    }
    let mut response = Response::new(Body::Whole(body));
    (*response.status_mut(), *response.headers_mut()) = (error.code.status(), headers);
    response
}

/// Turns an error response into one line of text, for a client that shows nothing else.
pub fn as_text(mut response: Response<Body>, error: &Error) -> Response<Body> {
    let body = Bytes::from(format!("plugmirror: {error}\n"));
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    headers.insert(header::CONTENT_LENGTH, body.len().into());
    response.map(|_| Body::Whole(body))
}

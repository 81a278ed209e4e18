//! The one place where an error becomes HTTP.

use http::{HeaderName, HeaderValue, Response, header};

use super::body::Body;
use crate::base::{Code, Error};
use crate::upstream::{NEEDS_CREDENTIAL, NO_ROUTE, RESERVED};

pub const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

pub fn response(error: &Error) -> Response<Body> {
    let code = error.code.name();
    let body = format!("{}\n", serde_json::json!({"error": code, "message": error.to_string()}));
    let mut response = with_body(Response::new(Body::empty()), "application/json", body);
    *response.status_mut() = error.code.status();
    let headers = response.headers_mut();
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.extend(format!("plugmirror; detail={code}").parse().map(|value| (CACHE_STATUS, value)));
    let retry_after = error.retry_after.map(|pause| pause.as_secs().clamp(1, 3600));
    headers.extend(retry_after.map(|seconds| (header::RETRY_AFTER, seconds.into())));
    headers.extend(error.needs_credential.then(|| (NEEDS_CREDENTIAL, 1.into())));
    headers.extend(error.is_reserved.then(|| (RESERVED, 1.into())));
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
    response
}

/// Turns an error response into one line of text, for a client that shows nothing else.
pub fn as_text(response: Response<Body>, error: &Error) -> Response<Body> {
    with_body(response, "text/plain; charset=utf-8", format!("plugmirror: {error}\n"))
}

fn with_body(mut response: Response<Body>, kind: &'static str, body: String) -> Response<Body> {
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(kind));
    response.headers_mut().insert(header::CONTENT_LENGTH, body.len().into());
    response.map(|_| Body::Whole(body.into()))
}

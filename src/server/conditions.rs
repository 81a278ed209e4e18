//! The request headers that choose a representation: `If-None-Match`, `Range`, `Accept-Encoding`.

use std::ops::Range;

use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, header};

use super::body::Body;
use super::errors;
use crate::base::{Code, Error};

fn items<'a>(headers: &'a HeaderMap, name: &HeaderName) -> impl Iterator<Item = &'a str> + use<'a> {
    let values = headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    values.flat_map(|value| value.split(',')).map(str::trim)
}

pub fn is_unchanged(headers: &HeaderMap, etag: &HeaderValue) -> bool {
    items(headers, &header::IF_NONE_MATCH)
        .any(|known| known == "*" || known.trim_start_matches("W/") == etag)
}

pub fn accepts_gzip(headers: &HeaderMap) -> bool {
    let mut by_wildcard = false;
    for item in items(headers, &header::ACCEPT_ENCODING) {
        let (coding, weight) = item.split_once(';').unwrap_or((item, ""));
        let is_wanted = weight.split_once('=').is_none_or(|(_, weight)| {
            weight.trim().parse::<f32>().is_ok_and(|weight| weight > 0.0)
        });
        match coding.trim() {
            coding if coding.eq_ignore_ascii_case("gzip") => return is_wanted,
            "*" => by_wildcard = is_wanted,
            _ => {}
        }
    }
    by_wildcard
}

#[derive(Debug, PartialEq)]
pub enum RequestedRange {
    Whole,
    Bytes(Range<u64>),
    PastTheEnd,
}

/// Parses a `Range` header. Anything but one valid byte range is ignored, as RFC 9110 allows.
pub fn parse_range(text: &str, size: u64) -> RequestedRange {
    let number = |digits: &str| {
        let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
        is_number.then(|| digits.parse().unwrap_or(u64::MAX))
    };
    let in_bytes = text.split_once('=').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"));
    let bounds = in_bytes.and_then(|(_, range)| range.trim().split_once('-'));
    let range = match bounds.map(|(first, last)| (first, number(first), last, number(last))) {
        Some(("", _, _, Some(count))) => size.saturating_sub(count)..size,
        Some((_, Some(first), "", _)) => first..size,
        Some((_, Some(first), _, Some(last))) if first <= last => {
            first..size.min(last.saturating_add(1))
        }
        _ => return RequestedRange::Whole,
    };
    if range.is_empty() { RequestedRange::PastTheEnd } else { RequestedRange::Bytes(range) }
}

/// Makes `response` a 206 or a 416 if the request calls for it. Returns the bytes to send.
pub fn apply_range(
    request: &HeaderMap,
    size: u64,
    response: &mut Response<Body>,
) -> Option<Range<u64>> {
    let etag = response.headers().get(header::ETAG);
    let is_same_file = request.get(header::IF_RANGE).is_none_or(|known| Some(known) == etag);
    let asked =
        request.get(header::RANGE).filter(|_| is_same_file).and_then(|range| range.to_str().ok());
    let (shown, range) = match asked.map_or(RequestedRange::Whole, |text| parse_range(text, size)) {
        RequestedRange::Whole => return Some(0..size),
        RequestedRange::Bytes(range) => {
            *response.status_mut() = StatusCode::PARTIAL_CONTENT;
            response.headers_mut().insert(header::CONTENT_LENGTH, (range.end - range.start).into());
            (format!("{}-{}", range.start, range.end - 1), Some(range))
        }
        RequestedRange::PastTheEnd => {
            let message =
                format!("the range lies past the end of the file, which has {size} bytes");
            *response = errors::response(&Error::new(Code::BadRange, message));
            ("*".to_owned(), None)
        }
    };
    let content_range = HeaderValue::try_from(format!("bytes {shown}/{size}"));
    response.headers_mut().extend(content_range.map(|value| (header::CONTENT_RANGE, value)));
    range
}

pub fn make_not_modified(response: &mut Response<Body>) {
    *response.status_mut() = StatusCode::NOT_MODIFIED;
    for name in [header::CONTENT_LENGTH, header::CONTENT_TYPE, header::CONTENT_ENCODING] {
        response.headers_mut().remove(name);
    }
}

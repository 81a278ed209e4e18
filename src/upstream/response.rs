//! An upstream's response: its body within limits, and what its status means.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use futures_util::stream::BoxStream;
use http::{HeaderMap, StatusCode, header};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::headers::NEEDS_CREDENTIAL;
use crate::base::json::{self, Object};
use crate::base::{Code, Error, Link, Result, Time, gunzip, printable};

pub type Body = BoxStream<'static, Result<Bytes>>;

const MAX_ERROR_BODY_SIZE: u64 = 16 << 10;
const MAX_SMALL_BODY_SIZE: u64 = 1 << 20;
/// A body above this size needs one of its upstream's few slots for large documents, which bounds
/// the memory that they take. Few real documents are this large.
const LARGE_DOCUMENT_SIZE: u64 = 4 << 20;

/// The slots that a response occupies, which limit how many bodies from one upstream are in memory
/// at once. Keep it for as long as the body is kept.
#[derive(Default)]
pub struct Permits {
    _slot: Option<OwnedSemaphorePermit>,
    /// Where to get a slot if the body turns out to be large. `None` once no such slot is needed.
    large_slots: Option<Arc<Semaphore>>,
    _large_slot: Option<OwnedSemaphorePermit>,
}

impl Permits {
    pub(super) fn new(slot: Option<OwnedSemaphorePermit>, large_slots: &Arc<Semaphore>) -> Permits {
        Permits { _slot: slot, large_slots: Some(Arc::clone(large_slots)), _large_slot: None }
    }

    async fn grow_to(&mut self, size: u64) {
        if let Some(slots) = self.large_slots.take_if(|_| size > LARGE_DOCUMENT_SIZE) {
            self._large_slot = slots.acquire_owned().await.ok();
        }
    }
}

pub struct Response {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// Where the response came from, after redirects.
    pub link: Link,
    /// The request went to an upstream that is configured as a `parent`.
    pub is_from_parent: bool,
    /// See [`Error::is_paced`].
    pub is_paced: bool,
    /// Added to the error if this refuses the request for want of a credential.
    pub login_advice: Option<String>,
    pub body: Body,
    pub permits: Permits,
}

impl Response {
    pub fn header(&self, name: impl header::AsHeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok().map(str::trim)
    }

    pub fn content_length(&self) -> Option<u64> {
        self.header(header::CONTENT_LENGTH)?.parse().ok()
    }

    /// The `Content-Encoding` in lower case, unless it is none.
    pub fn encoding(&self) -> Option<String> {
        let encoding = self.header(header::CONTENT_ENCODING)?.to_lowercase();
        (!matches!(encoding.as_str(), "" | "identity")).then_some(encoding)
    }

    /// Whether another plugmirror made this response, rather than a proxy in front of that mirror.
    pub fn is_from_a_mirror(&self) -> bool {
        let mut statuses = self.headers.get_all("cache-status").iter();
        statuses.any(|status| status.to_str().is_ok_and(|status| status.contains("plugmirror")))
    }

    /// The body of an error, or nothing if that cannot be read.
    pub async fn error_bytes(&mut self) -> Bytes {
        self.whole_body(MAX_ERROR_BODY_SIZE, "").await.unwrap_or_default()
    }

    /// The body of a checksum file, a signature, a token or a key set.
    pub async fn small_body(&mut self) -> Result<Bytes> {
        self.whole_body(MAX_SMALL_BODY_SIZE, "").await
    }

    pub async fn document(&mut self, limit: u64) -> Result<Bytes> {
        self.whole_body(limit, "; raise `limits.document` if that is right").await
    }

    /// `limit` applies before and after decompression.
    async fn whole_body(&mut self, limit: u64, advice: &str) -> Result<Bytes> {
        let link = self.link.clone();
        let check = |size: u64| {
            if size <= limit {
                return Ok(size);
            }
            let limit = bytesize::ByteSize(limit);
            let mut error =
                Error::upstream(format!("the answer from {link} is larger than {limit}{advice}"));
            error.is_too_large = true;
            Err(error)
        };
        check(self.content_length().unwrap_or(0))?;
        let mut whole = Vec::new();
        while let Some(chunk) = self.body.try_next().await? {
            let size = check((whole.len() + chunk.len()) as u64)?;
            self.permits.grow_to(size).await;
            // Capacity grows to the next power of two, which the usual limits also are. `Vec`'s own
            // doubling could allocate well past the limit.
            whole.reserve_exact(size.next_power_of_two() as usize - whole.len());
            whole.extend_from_slice(&chunk);
        }
        let whole = Bytes::from(whole.into_boxed_slice());
        // Some static hosts label plain files as compressed, so gzip's magic number is checked too.
        if self.encoding().is_none() || !whole.starts_with(&[0x1F, 0x8B]) {
            return Ok(whole);
        }
        let broken =
            |cause| Error::upstream(format!("{link} sent broken gzip: {cause}")).transient();
        let mut plain =
            gunzip(whole.clone(), limit.min(LARGE_DOCUMENT_SIZE)).await?.map_err(broken)?;
        if check(plain.len() as u64)? > LARGE_DOCUMENT_SIZE {
            self.permits.grow_to(limit).await;
            plain = gunzip(whole, limit).await?.map_err(broken)?;
        }
        check(plain.len() as u64).map(|_| plain)
    }

    /// This status as an error.
    pub(super) fn status_error(&self, now: Time) -> Error {
        let link = &self.link;
        let status = self.status;
        let advice = match (self.header("x-amzn-waf-reason"), status.as_u16()) {
            (Some(reason), _) => format!("; its firewall blocked the request ({reason})"),
            (None, 401) if self.is_from_parent => "; give the parent a token, as `https://:TOKEN@HOST` or in its `auth`".to_owned(),
            (None, 401 | 403) => format!("; check the upstream's `auth` and `auth_hosts`{}", self.login_advice.as_deref().unwrap_or_default()),
            (None, 404) if self.is_from_parent && !self.is_from_a_mirror() => "; that did not come from the parent itself, so check its URL and what stands in front of it".to_owned(),
            (None, 407) => "; check the credentials in the proxy's URL".to_owned(),
            _ => String::new(),
        };
        let mut error = Error::upstream(format!("{link} answered {status}{advice}"));
        error.transient = matches!(status.as_u16(), 408 | 429 | 500 | 502..);
        error.needs_credential = if self.is_from_parent {
            self.headers.contains_key(NEEDS_CREDENTIAL)
        } else {
            matches!(status.as_u16(), 401 | 403)
        };
        (error.retry_after, error.is_paced) = (self.asked_wait(now), self.is_paced);
        error
    }

    /// How long a 429 or a 503 asks the mirror to wait.
    pub(super) fn asked_wait(&self, now: Time) -> Option<Duration> {
        let names: &[&str] = match self.status.as_u16() {
            429 => &["retry-after", "x-ratelimit-reset", "ratelimit-reset"],
            503 => &["retry-after"],
            _ => &[],
        };
        names.iter().find_map(|name| parse_wait(self.header(*name)?, now))
    }

    /// Like [`Response::status_error`], but passes on the reason that another plugmirror or a Git
    /// LFS server gave.
    pub async fn into_error(mut self, now: Time) -> Error {
        let plain = self.status_error(now);
        let is_from_lfs =
            self.header(header::CONTENT_TYPE).is_some_and(|name| name.contains("git-lfs"));
        if !self.is_from_a_mirror() && !is_from_lfs {
            return plain;
        }
        let body: Object = json::parse(&self.error_bytes().await).unwrap_or_default();
        if let Some(message) = json::string(&body, "message").filter(|_| !self.is_from_a_mirror()) {
            return plain.followed_by(format!("it said: {}", printable(message, 500)));
        }
        let code =
            Code::ALL.into_iter().find(|code| json::string(&body, "error") == Some(code.name()));
        let (Some(code), Some(message)) = (code, json::string(&body, "message")) else {
            return plain;
        };
        let code = match code {
            // A refusal by policy withdraws even what is held, and only the operator's own parent
            // may do that. Any other upstream could merely be imitating a mirror.
            Code::Denied | Code::TooYoung if self.is_from_parent => code,
            Code::Loop | Code::Verification | Code::Egress | Code::Timeout => code,
            _ => Code::Upstream,
        };
        let mut error = match self.status.as_u16() {
            401 if self.is_from_parent => Error::new(code, format!("{plain} ({message})")),
            _ => Error::new(code, format!("{} answered {}: {message}", self.link, self.status)),
        };
        error.transient = plain.transient && matches!(code, Code::Upstream | Code::Timeout);
        (error.retry_after, error.is_paced) = (plain.retry_after, plain.is_paced);
        error.needs_credential = plain.needs_credential;
        error
    }
}

/// Reads a wait as servers write it: as a date, in seconds from now that may have a fraction (HCP
/// Terraform), or in seconds since 1970 (GitHub and GitLab).
fn parse_wait(text: &str, now: Time) -> Option<Duration> {
    const MIN_TIMESTAMP: Duration = Duration::from_secs(1_000_000_000);
    let Ok(seconds) = text.parse() else { return Some(Time::parse_http(text)?.since(now)) };
    let wait = Duration::try_from_secs_f64(seconds).ok()?;
    Some(if wait < MIN_TIMESTAMP { wait } else { (Time::default() + wait).since(now) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_is_read_in_every_form() {
        let now = Time::from_seconds(1_800_000_000);
        for (text, expected) in [
            ("3", Some(3000)),
            ("0.25", Some(250)),
            ("1800000002", Some(2000)),
            ("1700000000", Some(0)),
            ("Fri, 15 Jan 2027 08:00:05 GMT", Some(5000)),
            ("-1", None),
            ("NaN", None),
            ("1e99", None),
            ("soon", None),
        ] {
            assert_eq!(parse_wait(text, now).map(|wait| wait.as_millis()), expected, "{text}");
        }
    }
}

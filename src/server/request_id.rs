//! The id that ties a response to its audit line, and to the log lines of the fetches it starts.

use http::{HeaderMap, HeaderName, HeaderValue};
use tracing::Span;

pub const X_REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const MAX_ID_LEN: usize = 128;

pub struct RequestId(HeaderValue);

impl RequestId {
    pub fn random() -> RequestId {
        let mut digits = [0; 16];
        hex::encode_to_slice(fastrand::u64(..).to_be_bytes(), &mut digits).ok();
        RequestId(HeaderValue::from_bytes(&digits).unwrap_or(HeaderValue::from_static("")))
    }

    /// The id that a trusted proxy sent, if it is short and needs no quoting in any log format.
    pub fn from_proxy(headers: &HeaderMap) -> Option<RequestId> {
        let sent = headers.get_all(X_REQUEST_ID).iter().next_back()?;
        let is_safe = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.:/+=@".contains(byte);
        let is_valid =
            (1..=MAX_ID_LEN).contains(&sent.len()) && sent.as_bytes().iter().all(is_safe);
        is_valid.then(|| RequestId(sent.clone()))
    }

    pub fn as_str(&self) -> &str {
        self.0.to_str().unwrap_or_default()
    }

    /// Adds the id to every line that is logged in the span, or in a task spawned from it. The
    /// span's level is `error`, so that no log level turns it off.
    pub fn span(&self) -> Span {
        tracing::error_span!(parent: None, "request", request_id = %self.as_str())
    }

    pub fn add_to(self, headers: &mut HeaderMap) {
        headers.insert(X_REQUEST_ID, self.0);
    }
}

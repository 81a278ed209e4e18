//! The crate's error type. Its [`Code`] decides the HTTP status, and names it in logs and metrics.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::text;

pub type Result<T, E = Error> = std::result::Result<T, E>;
type DynError = dyn std::error::Error + 'static;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    Malformed,
    Unauthenticated,
    WrongContext,
    Denied,
    /// The release is newer than the policy's `min_age` allows.
    TooYoung,
    NotFound,
    /// There is no such context or route. Clients see it as `NotFound`, but it is kept apart so
    /// that a child mirror does not conclude that a package is absent.
    NoRoute,
    /// The mirror is offline, and the store lacks the package.
    NotHeld,
    /// Not found, but sent as 410, for a client that would try another context after a 404.
    NotInContext,
    MethodNotAllowed,
    TooLarge,
    BadRange,
    Internal,
    Store,
    /// A pin cannot be read, and `store.on_outage` is `refuse`.
    StoreUnavailable,
    Upstream,
    Verification,
    Egress,
    Loop,
    Overloaded,
    Timeout,
}

impl Code {
    /// Every code except `NoRoute`, which has the same name as `NotFound`.
    pub const ALL: [Code; 20] = [
        Code::Malformed,
        Code::Unauthenticated,
        Code::WrongContext,
        Code::Denied,
        Code::TooYoung,
        Code::NotFound,
        Code::NotHeld,
        Code::NotInContext,
        Code::MethodNotAllowed,
        Code::TooLarge,
        Code::BadRange,
        Code::Internal,
        Code::Store,
        Code::StoreUnavailable,
        Code::Upstream,
        Code::Verification,
        Code::Egress,
        Code::Loop,
        Code::Overloaded,
        Code::Timeout,
    ];

    fn describe(self) -> (&'static str, StatusCode) {
        match self {
            Code::Malformed => ("malformed", StatusCode::BAD_REQUEST),
            Code::Unauthenticated => ("unauthenticated", StatusCode::UNAUTHORIZED),
            Code::WrongContext => ("wrong_context", StatusCode::FORBIDDEN),
            Code::Denied => ("denied", StatusCode::FORBIDDEN),
            Code::TooYoung => ("too_young", StatusCode::FORBIDDEN),
            Code::NotFound | Code::NoRoute => ("not_found", StatusCode::NOT_FOUND),
            Code::NotHeld => ("not_held", StatusCode::NOT_FOUND),
            Code::NotInContext => ("not_in_context", StatusCode::GONE),
            Code::MethodNotAllowed => ("method_not_allowed", StatusCode::METHOD_NOT_ALLOWED),
            Code::TooLarge => ("too_large", StatusCode::PAYLOAD_TOO_LARGE),
            Code::BadRange => ("bad_range", StatusCode::RANGE_NOT_SATISFIABLE),
            Code::Internal => ("internal", StatusCode::INTERNAL_SERVER_ERROR),
            Code::Store => ("store_failed", StatusCode::INTERNAL_SERVER_ERROR),
            Code::StoreUnavailable => ("store_unavailable", StatusCode::SERVICE_UNAVAILABLE),
            Code::Upstream => ("upstream_failed", StatusCode::BAD_GATEWAY),
            Code::Verification => ("verification_failed", StatusCode::BAD_GATEWAY),
            Code::Egress => ("egress_refused", StatusCode::BAD_GATEWAY),
            Code::Loop => ("loop_detected", StatusCode::BAD_GATEWAY),
            Code::Overloaded => ("overloaded", StatusCode::SERVICE_UNAVAILABLE),
            Code::Timeout => ("upstream_timeout", StatusCode::GATEWAY_TIMEOUT),
        }
    }

    pub fn name(self) -> &'static str {
        self.describe().0
    }

    pub fn status(self) -> StatusCode {
        self.describe().1
    }

    pub fn is_store_error(self) -> bool {
        matches!(self, Code::Store | Code::StoreUnavailable)
    }

    pub fn is_policy(self) -> bool {
        matches!(self, Code::Denied | Code::TooYoung)
    }

    pub fn is_absence(self) -> bool {
        matches!(self, Code::NotFound | Code::NoRoute | Code::NotHeld | Code::NotInContext)
    }
}

/// Cheap to clone, because one failure is shared by everyone who waited for it.
#[derive(Clone, Debug)]
pub struct Error {
    pub code: Code,
    message: Arc<str>,
    /// The same request may succeed if it is retried.
    pub transient: bool,
    pub retry_after: Option<Duration>,
    /// A rate limit has refused the request, and the mirror has slowed down to fit that limit.
    pub is_paced: bool,
    /// Upstream's answer is over the size limit, so a request for less may succeed.
    pub is_too_large: bool,
    /// Upstream refused because a credential was missing or wrong, so another may succeed.
    pub needs_credential: bool,
    /// The name is absent from the upstream that `owns` it, so no other source may be tried.
    pub is_reserved: bool,
    /// With [`Code::NotHeld`], the missing package or file, for commands that list what is missing.
    pub missing: Option<Arc<str>>,
}

const MAX_MESSAGE_LEN: usize = 2000;

impl Error {
    /// The message may quote untrusted text, since it is escaped and truncated here.
    pub fn new(code: Code, message: impl AsRef<str>) -> Error {
        let message = text::printable(message.as_ref(), MAX_MESSAGE_LEN).into();
        Error {
            code,
            message,
            transient: false,
            retry_after: None,
            is_paced: false,
            is_too_large: false,
            needs_credential: false,
            is_reserved: false,
            missing: None,
        }
    }

    pub fn malformed(message: impl AsRef<str>) -> Error {
        Error::new(Code::Malformed, message)
    }

    pub fn not_found(message: impl AsRef<str>) -> Error {
        Error::new(Code::NotFound, message)
    }

    /// The mirror is offline, and does not have `subject`.
    pub fn not_held(subject: &dyn fmt::Display) -> Error {
        let message =
            format!("{subject} is not held, and the mirror is offline; prefetch or import it");
        Error { missing: Some(subject.to_string().into()), ..Error::new(Code::NotHeld, message) }
    }

    pub fn upstream(message: impl AsRef<str>) -> Error {
        Error::new(Code::Upstream, message)
    }

    pub fn verification(message: impl AsRef<str>) -> Error {
        Error::new(Code::Verification, message)
    }

    pub fn store(message: impl AsRef<str>) -> Error {
        Error::new(Code::Store, message)
    }

    pub fn internal(message: impl AsRef<str>) -> Error {
        Error::new(Code::Internal, message)
    }

    pub fn timeout(message: impl AsRef<str>) -> Error {
        Error::new(Code::Timeout, message).transient()
    }

    pub fn transient(self) -> Error {
        Error { transient: true, ..self }
    }

    /// Raises `retry_after` to at least `pause`, for an error that is replayed during a backoff.
    pub fn with_retry_after(self, pause: Duration) -> Error {
        Error { retry_after: self.retry_after.max(Some(pause)), ..self }
    }

    /// Appends `; CLAUSE` to the message.
    pub fn followed_by(self, clause: impl fmt::Display) -> Error {
        let message = Error::new(self.code, format!("{self}; {clause}")).message;
        Error { message, ..self }
    }

    /// Prefixes the message with `SUBJECT: `.
    pub fn about(self, subject: impl fmt::Display) -> Error {
        let message = Error::new(self.code, format!("{subject}: {self}")).message;
        Error { message, ..self }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// An error, and then each of its sources.
pub fn sources(error: &DynError) -> impl Iterator<Item = &DynError> {
    std::iter::successors(Some(error), |&error| error.source())
}

/// An error and its sources on one line, without the repeats that wrappers add.
pub fn causes(error: &DynError) -> String {
    let mut line = String::new();
    for cause in sources(error) {
        let text = cause.to_string();
        if !line.contains(&text) {
            line += if line.is_empty() { "" } else { ": " };
            line += &text;
        }
    }
    line
}

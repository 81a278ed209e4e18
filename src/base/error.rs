//! One error type: its code feeds the status, the body, the log and the metric.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::text;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    Malformed,
    Unauthenticated,
    WrongContext,
    Denied,
    TooYoung,
    NotFound,
    /// There is no such context or route. Clients see it as `NotFound`, but it is kept apart so
    /// that a child mirror does not conclude that a package is absent.
    NoRoute,
    NotHeld,
    /// An absence, for a client that would take a 404 as its cue to ask another context.
    NotInContext,
    MethodNotAllowed,
    TooLarge,
    BadRange,
    Internal,
    Store,
    /// A pin cannot be read, and `store.on_outage` says to refuse then.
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

    pub fn is_stores(self) -> bool {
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
    /// The same request may well succeed if it is repeated.
    pub transient: bool,
    pub retry_after: Option<Duration>,
    /// Upstream refused for want of a credential, so another one might do.
    pub needs_credential: bool,
    /// An upstream `owns` the name that is absent, so nobody may look for it elsewhere.
    pub is_reserved: bool,
    /// With [`Code::NotHeld`]: what is missing, for commands that list such things.
    pub missing: Option<Arc<str>>,
}

const MAX_MESSAGE_LEN: usize = 2000;

impl Error {
    /// The message may quote outside text: it is made safe for a log line here.
    pub fn new(code: Code, message: impl AsRef<str>) -> Error {
        let message = text::printable(message.as_ref(), MAX_MESSAGE_LEN).into();
        Error {
            code,
            message,
            transient: false,
            retry_after: None,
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

    /// The same failure, given again while there is a pause before the next attempt.
    pub fn repeated(self, pause: Duration) -> Error {
        Error { retry_after: self.retry_after.max(Some(pause)), ..self }
    }

    /// Puts a further clause after the message.
    pub fn followed_by(self, clause: impl fmt::Display) -> Error {
        let message = Error::new(self.code, format!("{self}; {clause}")).message;
        Error { message, ..self }
    }

    /// Puts the subject in front of the message.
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

/// An error and its sources on one line, without the repeats that wrappers add.
pub fn causes(error: &(dyn std::error::Error + 'static)) -> String {
    let mut line = String::new();
    for cause in std::iter::successors(Some(error), |error| error.source()) {
        let text = cause.to_string();
        if !line.contains(&text) {
            line += if line.is_empty() { "" } else { ": " };
            line += &text;
        }
    }
    line
}

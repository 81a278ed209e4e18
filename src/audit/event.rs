//! What the audit records about one request.

use std::net::IpAddr;
use std::sync::Arc;

use crate::base::{Error, Time};
use crate::config::Context;
use crate::service::Subject;
use crate::telemetry::Outcome;
use crate::verify::Digest;

pub struct AuditEvent<'a> {
    pub time: Time,
    pub requester: &'a Requester,
    pub disposition: Disposition<'a>,
    /// The file's digest, if that was known when the download began. A clone has none.
    pub digest: Option<Digest>,
    /// How many body bytes were sent.
    pub bytes: u64,
    pub cache: Outcome,
}

/// Who asked for what, as far as the request was resolved.
pub struct Requester {
    pub request_id: String,
    /// The token's name, or the OIDC subject.
    pub who: Option<Arc<str>>,
    pub client: IpAddr,
    pub context: Option<Arc<Context>>,
    pub subject: Subject,
    /// The request's path, without its query or any token.
    pub path: String,
}

/// How a request ended.
#[derive(Clone, Copy)]
pub enum Disposition<'a> {
    /// The request was refused before any download began.
    Refused(&'a Error),
    Served,
    /// The client closed the connection before the end.
    Abandoned,
    /// The mirror closed the connection, because the client had stopped reading.
    Stalled,
    CutByShutdown,
    /// The download was cut after it began, for example because the file failed verification.
    Failed(&'a Error),
}

impl<'a> Disposition<'a> {
    pub fn error(self) -> Option<&'a Error> {
        match self {
            Disposition::Refused(error) | Disposition::Failed(error) => Some(error),
            _ => None,
        }
    }
}

impl Requester {
    /// The client as the status page names it: its identity if it has one, and its address.
    pub fn label(&self) -> String {
        let Requester { who, client, .. } = self;
        who.as_ref().map_or(client.to_string(), |who| format!("{who} ({client})"))
    }
}

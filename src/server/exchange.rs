//! A request as it arrived, with the connection and the mirror that it arrived at.

use std::sync::Arc;

use http::request::Parts;

use super::connection::Connection;
use super::locate::client_address;
use super::request_id::RequestId;
use crate::audit::{AuditEvent, Disposition, Requester};
use crate::base::{Error, printable};
use crate::config::Context;
use crate::ecosystems::common::path_token;
use crate::mirror::Mirror;
use crate::service::Subject;
use crate::telemetry::{Outcome, Series};

#[derive(Clone, Copy)]
pub struct Exchange<'a> {
    pub mirror: &'a Arc<Mirror>,
    pub connection: &'a Arc<Connection>,
    pub request: &'a Parts,
    pub id: &'a RequestId,
}

/// What the handler has found out about a request so far, for the metrics and the audit.
#[derive(Default)]
pub struct Resolved {
    pub series: Series,
    pub context: Option<Arc<Context>>,
    /// The token's name, or the OIDC subject.
    pub who: Option<Arc<str>>,
    pub subject: Subject,
}

impl Exchange<'_> {
    pub fn requester(self, resolved: &Resolved) -> Requester {
        let client = client_address(&self.mirror.config, self.connection, &self.request.headers);
        Requester {
            request_id: self.id.as_str().to_owned(),
            who: resolved.who.clone(),
            client,
            context: resolved.context.clone(),
            subject: resolved.subject.clone(),
            path: self.loggable_path(),
        }
    }

    pub fn audit_refusal(self, resolved: &Resolved, error: &Error) {
        self.mirror.audit.record(&AuditEvent {
            time: self.mirror.clock.now(),
            requester: &self.requester(resolved),
            disposition: Disposition::Refused(error),
            digest: None,
            bytes: 0,
            cache: Outcome::default(),
        });
    }

    /// The path without its query, and without anything that could be a token.
    pub fn loggable_path(self) -> String {
        let is_token = |segment: &str| {
            segment.len() > 50 && segment.starts_with(|first: char| first.is_ascii_digit())
        };
        let path = path_token::masked(self.request.uri.path());
        let shown = path.split('/').map(|segment| if is_token(segment) { "…" } else { segment });
        printable(&shown.collect::<Vec<_>>().join("/"), 300)
    }
}

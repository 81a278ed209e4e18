//! The audit log: one line for each download and each refusal.

use std::net::IpAddr;
use std::sync::Arc;

use super::connection::Cut;
use super::exchange::Exchange;
use crate::base::error::Error;
use crate::config::Context;
use crate::mirror::Mirror;
use crate::service::lookup::Subject;
use crate::telemetry::{Outcome, Series, client_name};
use crate::verify::Digest;

/// What is known of a request so far.
#[derive(Clone, Default)]
pub struct Audit {
    pub series: Series,
    pub context: Option<Arc<Context>>,
    /// The token's name, or the OIDC subject.
    pub who: Option<Arc<str>>,
    pub subject: Subject,
}

/// Both kinds of line have the same fields, so that one query finds them.
macro_rules! line {
    ($level:ident, $audit:expr, $client:expr, $digest:expr, $outcome:expr, $($rest:tt)*) => {
        tracing::$level!(
            target: "plugmirror::audit",
            who = $audit.who.as_deref().unwrap_or("anonymous"),
            client = %$client,
            context = $audit.context.as_ref().map_or("", |context| &context.name),
            reference = $audit.subject.reference.as_deref().unwrap_or_default(),
            digest = $digest.map(|digest: Digest| format!("sha256:{digest}")).unwrap_or_default(),
            upstream = $audit.subject.upstream.as_deref().unwrap_or_default(),
            outcome = $outcome,
            $($rest)*
        )
    };
}

impl Audit {
    pub fn refuse(&self, exchange: Exchange<'_>, error: &Error) {
        let (mirror, path, code) = (exchange.mirror, exchange.loggable_path(), error.code);
        let status = code.status().as_u16();
        match code.is_absence() {
            true => {
                line!(info, self, exchange.client(), None, code.name(), status, path, reason = %error, "refusal")
            }
            false => {
                line!(warn, self, exchange.client(), None, code.name(), status, path, reason = %error, "refusal")
            }
        }
        mirror.metrics.refused(code);
        mirror.refusals.record(
            mirror.clock.now(),
            code,
            client_name(self.who.as_deref(), exchange.client()),
            self.subject.reference.clone().unwrap_or(path),
            error.to_string(),
        );
    }

    pub fn delivery(
        &self,
        exchange: Exchange<'_>,
        digest: Option<Digest>,
        source: Outcome,
        size: Option<u64>,
    ) -> Delivery {
        let (mirror, path, client) =
            (Arc::clone(exchange.mirror), exchange.loggable_path(), exchange.client());
        Delivery {
            audit: self.clone(),
            mirror,
            path,
            client,
            digest,
            source,
            size,
            sent: 0,
            failure: None,
            cut: None,
        }
    }
}

/// A file being sent. Its audit line is written on drop, so that one is written whether the
/// download finishes, fails or is abandoned.
pub struct Delivery {
    audit: Audit,
    mirror: Arc<Mirror>,
    path: String,
    client: IpAddr,
    digest: Option<Digest>,
    source: Outcome,
    pub size: Option<u64>,
    pub sent: u64,
    pub failure: Option<Error>,
    pub cut: Option<Cut>,
}

impl Delivery {
    pub fn add(&mut self, bytes: usize) {
        self.sent += bytes as u64;
        self.mirror.metrics.served(self.audit.series, self.source, bytes as u64);
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        let Delivery { audit, mirror, path, client, digest, sent: bytes, .. } = &*self;
        let (path, cache) = (path.as_str(), self.source.name());
        let is_whole = self.size == Some(*bytes);
        // A client that has stopped reading has given the download up, whoever closes the connection.
        let is_cut =
            self.failure.is_some() || (!is_whole && matches!(self.cut, Some(Cut::Shutdown)));
        mirror.metrics.download_ended(if is_cut {
            "cut"
        } else if is_whole {
            "served"
        } else {
            "abandoned"
        });
        let who = client_name(audit.who.as_deref(), *client);
        match &self.failure {
            Some(error) => {
                line!(warn, audit, client, *digest, error.code.name(), bytes, path, reason = %error, "refusal");
                mirror.metrics.refused(error.code);
                mirror.refusals.record(
                    mirror.clock.now(),
                    error.code,
                    who,
                    audit.subject.reference.clone().unwrap_or_default(),
                    error.to_string(),
                );
            }
            None if is_whole => {
                if let Some(file) =
                    digest.map(|digest| digest.to_string()).or(audit.subject.reference.clone())
                {
                    mirror.pulls.record(file, who, mirror.clock.now());
                }
                line!(info, audit, client, *digest, "served", bytes, cache, path, "download")
            }
            None if self.cut.is_some() => {
                let reason = match is_cut {
                    true => "the mirror shut down; raise `shutdown_timeout` if that happens often",
                    false => "the client had stopped reading",
                };
                line!(warn, audit, client, *digest, "cut", bytes, cache, path, reason, "download")
            }
            None => {
                line!(info, audit, client, *digest, "abandoned", bytes, cache, path, "download")
            }
        }
    }
}

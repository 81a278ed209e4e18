//! Writes an event as one log line. The line's fields, levels and quoting are a released format.
//!
//! The line goes through `tracing`, so that a program which embeds the mirror gets it too.

use tracing::field::{Value, display};

use super::event::{AuditEvent, Disposition, Requester};
use crate::telemetry::logs::AUDIT_TARGET;

pub fn write(event: &AuditEvent<'_>) {
    let Requester { request_id, who, client, context, subject, path } = event.requester;
    let error = event.disposition.error();
    let error_text = error.map(display);
    let (outcome, is_warning, reason): (_, _, &dyn Value) = match event.disposition {
        Disposition::Refused(error) => (error.code.name(), !error.code.is_absence(), &error_text),
        Disposition::Failed(error) => (error.code.name(), true, &error_text),
        Disposition::Served => ("served", false, &None::<&str>),
        Disposition::Abandoned => ("abandoned", false, &None::<&str>),
        Disposition::Stalled => ("cut", true, &"the client had stopped reading"),
        Disposition::CutByShutdown => {
            ("cut", true, &"the mirror shut down; raise `shutdown_timeout` if that happens often")
        }
    };
    let is_refused = matches!(event.disposition, Disposition::Refused(_));
    // `tracing` needs the level as a constant. A field that is `None` is left out of the line.
    macro_rules! line {
        ($level:ident) => {
            tracing::$level!(
                target: AUDIT_TARGET,
                parent: None,
                who = who.as_deref().unwrap_or("anonymous"),
                %client,
                context = context.as_ref().map_or("", |context| &context.name),
                reference = subject.reference.as_deref().unwrap_or_default(),
                digest = event.digest.map(|digest| format!("sha256:{digest}")).unwrap_or_default(),
                upstream = subject.upstream.as_deref().unwrap_or_default(),
                outcome,
                status = error.filter(|_| is_refused).map(|error| error.code.status().as_u16()),
                bytes = (!is_refused).then_some(event.bytes),
                cache = error.is_none().then(|| event.cache.name()),
                path,
                reason,
                %request_id,
                "{}", if error.is_some() { "refusal" } else { "download" }
            )
        };
    }
    if is_warning { line!(warn) } else { line!(info) }
}

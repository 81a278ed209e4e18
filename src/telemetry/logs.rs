//! The `plugmirror` command's log: what is logged, and in which format.

use std::io::{self, IsTerminal};
use std::sync::LazyLock;

use tracing::{Event, Metadata};
use tracing_subscriber::Registry;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::fmt::format::{Format, Json, JsonFields, Writer};
use tracing_subscriber::fmt::{self, FmtContext, FormatEvent, FormattedFields, MakeWriter};
use tracing_subscriber::prelude::*;

use super::log_queue::LogQueue;
use super::warn_once::WarnOnce;

pub const AUDIT_TARGET: &str = "plugmirror::audit";

static QUEUE: LazyLock<LogQueue> = LazyLock::new(LogQueue::default);

/// Sends logs to standard error from a thread of their own. Dropping the guard flushes them.
///
/// `serve` writes audit lines at any level. Any other command shares a terminal with its user, so
/// there `level` covers audit lines too, and no warning is repeated.
pub fn init(json: bool, level: &str, is_command: bool) -> FlushGuard {
    // The level applies to this crate alone: at `debug`, HTTP libraries print whole signed URLs.
    let level = level.parse().unwrap_or(LevelFilter::INFO);
    let filter = Targets::new()
        .with_target("plugmirror", level)
        .with_target(AUDIT_TARGET, if is_command { level } else { LevelFilter::INFO });
    let format = fmt::layer().with_writer(QueueWriter { is_audit: false });
    let layer = if json {
        let flat = fmt::format().json().flatten_event(true);
        let flat = FlatJson(flat.with_current_span(false).with_span_list(false));
        format.json().event_format(flat).boxed()
    } else {
        format.with_target(false).with_ansi(io::stderr().is_terminal()).boxed()
    };
    let subscriber =
        Registry::default().with(layer).with(filter).with(is_command.then(WarnOnce::default));
    // A program that embeds the mirror may have its own subscriber already.
    if subscriber.try_init().is_ok() {
        std::thread::Builder::new().name("log".into()).spawn(|| QUEUE.write_forever()).ok();
    }
    FlushGuard
}

pub struct FlushGuard;

impl Drop for FlushGuard {
    fn drop(&mut self) {
        QUEUE.flush();
    }
}

/// Queues what is written to it. The formatter writes each line in one call.
#[derive(Clone, Copy)]
struct QueueWriter {
    is_audit: bool,
}

impl MakeWriter<'_> for QueueWriter {
    type Writer = QueueWriter;

    fn make_writer(&self) -> QueueWriter {
        *self
    }

    fn make_writer_for(&self, metadata: &Metadata<'_>) -> QueueWriter {
        QueueWriter { is_audit: metadata.target() == AUDIT_TARGET }
    }
}

impl io::Write for QueueWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        QUEUE.push(line.to_vec(), self.is_audit);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// JSON lines that have the fields of their span at the top level, so that `request_id` is in the
/// same place in a fetch's lines as in an audit line.
struct FlatJson(Format<Json>);

impl FormatEvent<Registry, JsonFields> for FlatJson {
    fn format_event(
        &self,
        context: &FmtContext<'_, Registry, JsonFields>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> std::fmt::Result {
        let span_fields = context.parent_span().and_then(|span| {
            let extensions = span.extensions();
            let object = extensions.get::<FormattedFields<JsonFields>>()?;
            object.strip_prefix('{').filter(|rest| *rest != "}").map(str::to_owned)
        });
        let Some(span_fields) = span_fields else {
            return self.0.format_event(context, out, event);
        };
        let mut line = String::new();
        self.0.format_event(context, Writer::new(&mut line), event)?;
        writeln!(out, "{},{span_fields}", line.strip_suffix("}\n").ok_or(std::fmt::Error)?)
    }
}

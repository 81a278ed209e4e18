use std::io::IsTerminal;

use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use super::warn_once::WarnOnce;

/// Sends logs to standard error from a thread of their own. Dropping the guard flushes them.
///
/// The level applies to this crate alone: at `debug`, HTTP libraries print whole signed URLs.
pub fn init(json: bool, level: &str, warns_once: bool) -> WorkerGuard {
    let filter =
        Targets::new().with_target("plugmirror", level.parse().unwrap_or(LevelFilter::INFO));
    // The audit trail must be whole, so a reader that falls far behind slows the mirror down.
    let (writer, guard) = NonBlockingBuilder::default()
        .lossy(false)
        .buffered_lines_limit(8192)
        .finish(std::io::stderr());
    let format = tracing_subscriber::fmt::layer().with_writer(writer);
    let layer = match json {
        true => {
            format.json().flatten_event(true).with_current_span(false).with_span_list(false).boxed()
        }
        false => format.with_target(false).with_ansi(std::io::stderr().is_terminal()).boxed(),
    };
    // A program that embeds the mirror may have its own subscriber already.
    tracing_subscriber::registry()
        .with(layer)
        .with(filter)
        .with(warns_once.then(WarnOnce::default))
        .try_init()
        .ok();
    guard
}

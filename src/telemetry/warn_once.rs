//! Keeps a command from repeating a warning. One `terraform init` makes dozens of requests, and an
//! upstream that is down would get a line for each.

use std::collections::HashSet;
use std::fmt::{Debug, Write};

use parking_lot::Mutex;
use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer};

const MAX_REMEMBERED: usize = 4096;

#[derive(Default)]
pub struct WarnOnce(Mutex<HashSet<String>>);

impl<S: Subscriber> Layer<S> for WarnOnce {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        if *event.metadata().level() != Level::WARN {
            return true;
        }
        // During an outage these modules warn for each document, but once per package is enough.
        let is_outage_warning = ["plugmirror::service::lookup", "plugmirror::documents::refresh"]
            .contains(&event.metadata().target());
        let mut key = String::new();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            let value = format!("{value:?}");
            let kept = match (is_outage_warning, field.name()) {
                (_, "request_id") => return,
                (false, _) => &value,
                (true, "subject") => value.split('@').next().unwrap_or_default(),
                (true, _) => return,
            };
            writeln!(key, "{kept}").ok();
        });
        let mut seen = self.0.lock();
        !seen.contains(&key) && (seen.len() >= MAX_REMEMBERED || seen.insert(key))
    }
}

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
        // These warn of each document that upstream fails to give, and once for a package is enough.
        let is_of_outage = ["plugmirror::service::lookup", "plugmirror::documents::refresh"]
            .contains(&event.metadata().target());
        let mut essence = String::new();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            let value = format!("{value:?}");
            let kept = match (is_of_outage, field.name()) {
                (_, "request_id") => return,
                (false, _) => &value,
                (true, "subject") => value.split('@').next().unwrap_or_default(),
                (true, _) => return,
            };
            writeln!(essence, "{kept}").ok();
        });
        let mut said = self.0.lock();
        !said.contains(&essence) && (said.len() >= MAX_REMEMBERED || said.insert(essence))
    }
}

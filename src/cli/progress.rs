//! Progress on standard error: bars on a terminal, plain lines elsewhere.

use indicatif::{MultiProgress, ProgressBar, ProgressStyle};

use super::output;
use crate::ecosystems::common::{Planned, Progress};

#[derive(Default)]
pub struct Bars(MultiProgress);

impl Progress for Bars {
    fn begin(&self, subject: &str) -> Box<dyn Fn(u64, Option<u64>)> {
        let style =
            ProgressStyle::with_template("{bar:20} {bytes:>10} / {total_bytes:10} {wide_msg}");
        let bar = self.0.add(
            ProgressBar::no_length()
                .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
                .with_message(subject.to_owned()),
        );
        Box::new(move |received, size| {
            size.inspect(|&size| bar.set_length(size));
            bar.set_position(received);
        })
    }

    fn end(&self, subject: &str, file: &Planned) {
        let verb = if file.downloaded { "downloaded" } else { "held" };
        self.0
            .suspend(|| output::note(format!("{verb:10} {subject}, {}", output::size(file.size))));
    }
}

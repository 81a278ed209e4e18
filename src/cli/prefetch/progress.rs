//! Progress on standard error: bars on a terminal, plain lines elsewhere.

use indicatif::{MultiProgress, ProgressBar, ProgressStyle};

use crate::cli::output;

#[derive(Default)]
pub struct Progress(MultiProgress);

impl Progress {
    /// The bar goes when it is dropped.
    pub fn bar(&self, subject: String) -> ProgressBar {
        let style =
            ProgressStyle::with_template("{bar:20} {bytes:>10} / {total_bytes:10} {wide_msg}");
        self.0.add(
            ProgressBar::no_length()
                .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
                .with_message(subject),
        )
    }

    pub fn say(&self, line: String) {
        self.0.suspend(|| output::note(line));
    }
}

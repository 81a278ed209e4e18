//! Progress on standard error: bars on a terminal, plain lines elsewhere.

use indicatif::{MultiProgress, ProgressBar, ProgressStyle};

use super::output;
use crate::base::printable;
use crate::client::plan::{PlannedFile, Progress};

#[derive(Default)]
pub struct Bars(MultiProgress);

/// The width that an 80-column terminal has left after the bar and the sizes.
const MAX_LABEL_LEN: usize = 44;

/// Cuts a long label at the start, because downloads differ at the end of their names.
fn shortened(subject: &str) -> String {
    let subject = printable(subject, 1000);
    match subject.chars().count().saturating_sub(MAX_LABEL_LEN) {
        0 => subject,
        excess => "…".chars().chain(subject.chars().skip(excess + 1)).collect(),
    }
}

impl Progress for Bars {
    fn begin(&self, subject: &str) -> Box<dyn Fn(u64, Option<u64>)> {
        let style =
            ProgressStyle::with_template("{bar:10} {bytes:>10} / {total_bytes:10} {wide_msg}");
        let style = style.unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = ProgressBar::no_length().with_style(style).with_message(shortened(subject));
        let bar = self.0.add(bar);
        Box::new(move |received, size| {
            size.inspect(|&size| bar.set_length(size));
            bar.set_position(received);
        })
    }

    fn end(&self, subject: &str, file: &PlannedFile) {
        let verb = if file.downloaded { "downloaded" } else { "held" };
        self.0
            .suspend(|| output::note(format!("{verb:10} {subject}, {}", output::size(file.size))));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_name_keeps_its_package_version_and_platform() {
        let label =
            shortened("terraform:registry.terraform.io/hashicorp/aws@5.84.0 (darwin_arm64)");
        assert!(label.ends_with("/hashicorp/aws@5.84.0 (darwin_arm64)"), "{label}");
        assert_eq!(label.chars().count(), MAX_LABEL_LEN);
        assert_eq!(shortened("cozy:drive@1.0.0"), "cozy:drive@1.0.0");
    }
}

//! What is reported about a project, in place of what it needs.

use crate::client::project::NotMirrored;
use crate::hcl::{Gap, UNKNOWN};

/// What cannot be followed in a project's files.
#[derive(Clone, Default)]
pub struct Problems {
    /// The client would stop at these too.
    pub mistakes: Vec<String>,
    pub not_mirrored: Vec<NotMirrored>,
}

impl Problems {
    pub fn note<T>(&mut self, outcome: Result<T, String>) -> Option<T> {
        outcome.map_err(|mistake| self.mistakes.push(mistake)).ok()
    }

    pub fn append(&mut self, other: Problems) {
        self.mistakes.extend(other.mistakes);
        self.not_mirrored.extend(other.not_mirrored);
    }

    pub fn cannot_mirror(&mut self, file: &str, source: &str, reason: &str, remedy: &str) {
        let [file, source, reason, remedy] = [file, source, reason, remedy].map(str::to_owned);
        self.not_mirrored.push(NotMirrored { file, source, reason, remedy }.masked());
    }

    /// `source` is what is known of it, or the name of its setting. Its expression is never shown,
    /// since the arguments of a command could hold a token.
    pub fn cannot_evaluate(&mut self, file: &str, source: &str, gap: &Gap) {
        let source = gap.draft.as_deref().unwrap_or(source).replace(UNKNOWN, "${…}");
        let reason = format!("it cannot be evaluated: {}", gap.reason);
        let fix = if gap.is_error { "correct that" } else { "write it without that" };
        let remedy = format!("{fix}, or name what it comes to as another target");
        self.cannot_mirror(file, &source, &reason, &remedy);
    }
}

/// The gap of a source that is read from the draft of a generated file.
pub fn gap_in_draft(text: &str) -> Option<Gap> {
    text.contains(UNKNOWN).then(|| Gap::unknown("only a real run knows a part of it"))
}

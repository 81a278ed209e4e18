//! The report of a source that bypasses the mirror.

use std::fmt;

use serde::Serialize;

use crate::base::{masked_source, printable};

/// A source that the tool will fetch directly, bypassing the mirror.
#[derive(Clone, Debug, Serialize, PartialEq, Eq, PartialOrd, Ord)]
pub struct NotMirrored {
    /// The file that names the source.
    pub file: String,
    pub source: String,
    /// Why the source cannot be mirrored, as a clause in lower case without a full stop.
    pub reason: String,
    /// What the user can do about it, in the same form.
    pub remedy: String,
}

impl NotMirrored {
    /// Makes the texts safe to print: no secret in the source, and no control characters.
    pub fn new(file: &str, source: &str, reason: &str, remedy: &str) -> NotMirrored {
        let texts = [file, &masked_source(source), reason, remedy];
        let [file, source, reason, remedy] = texts.map(|text| printable(text, 500));
        NotMirrored { file, source, reason, remedy }
    }
}

impl fmt::Display for NotMirrored {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let NotMirrored { file, source, reason, remedy } = self;
        write!(out, "{file}: `{source}` is not mirrored, because {reason}; {remedy}")
    }
}

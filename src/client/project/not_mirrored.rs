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
    /// Returns a copy that is safe to print: no secret in the source, and no control characters.
    pub fn masked(&self) -> NotMirrored {
        let shown = |text: &str| printable(text, 500);
        NotMirrored {
            file: shown(&self.file),
            source: shown(&masked_source(&self.source)),
            reason: shown(&self.reason),
            remedy: shown(&self.remedy),
        }
    }
}

impl fmt::Display for NotMirrored {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let NotMirrored { file, source, reason, remedy } = self.masked();
        write!(out, "{file}: `{source}` is not mirrored, because {reason}; {remedy}")
    }
}

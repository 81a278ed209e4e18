//! How a source that goes past the mirror is reported.

use std::fmt;

use serde::Serialize;

use crate::base::secret::masked_source;
use crate::base::text::printable;

/// A source that the client will fetch by itself, past the mirror.
#[derive(Clone, Debug, Serialize, PartialEq, Eq, PartialOrd, Ord)]
pub struct NotMirrored {
    /// The file that names the source.
    pub file: String,
    pub source: String,
    /// Why it cannot be mirrored, as a clause that starts in lower case and has no full stop.
    pub reason: String,
    /// What the user can do about it, in the same form.
    pub remedy: String,
}

impl NotMirrored {
    /// The same, with no secret left in the source and nothing that could drive a terminal.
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

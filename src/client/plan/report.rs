//! The result of planning: the files that the targets need, and what could not be fetched.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::Serialize;

use crate::base::{Code, listed};
use crate::client::project::NotMirrored;
use crate::store::PinName;
use crate::verify::Digest;

#[derive(Default, Serialize)]
pub struct Plan {
    pub files: Vec<PlannedFile>,
    pub failures: Vec<PlanFailure>,
    pub warnings: Vec<String>,
    /// Sources that bypass the mirror. Each also appears in `warnings`.
    pub not_mirrored: Vec<NotMirrored>,
    pub assumed: Vec<Assumption>,
    /// The folders of the projects that were planned.
    #[serde(skip)]
    pub projects: BTreeSet<String>,
    /// The patterns that have left a folder out.
    #[serde(skip)]
    pub excluded_by: BTreeSet<String>,
}

impl Plan {
    /// Whether some project has all that it needs.
    pub fn has_whole_project(&self) -> bool {
        let failed =
            BTreeSet::from_iter(self.failures.iter().flat_map(|failure| &failure.projects));
        self.projects.iter().any(|project| !failed.contains(project))
    }
}

/// Records which registry was assumed for a project's addresses that name no host.
#[derive(Serialize, PartialEq, Eq, PartialOrd, Ord)]
pub struct Assumption {
    pub host: String,
    /// A clause that can follow "because".
    pub reason: String,
    pub project: String,
}

#[derive(Serialize)]
pub struct PlannedFile {
    #[serde(skip)]
    pub name: PinName,
    pub reference: String,
    pub platform: String,
    pub sha256: Digest,
    pub size: u64,
    pub downloaded: bool,
}

#[derive(Serialize, PartialEq, Eq, PartialOrd, Ord)]
pub struct PlanFailure {
    pub error: String,
    pub code: &'static str,
    /// Names what is missing, if the mirror is offline and lacks it.
    #[serde(skip)]
    pub not_held: Option<Arc<str>>,
    /// The folders of the projects that the failure affects.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub projects: Vec<String>,
}

impl PlanFailure {
    /// What is missing, if a download may well supply it.
    pub fn only_not_held(&self) -> Option<&str> {
        self.not_held.as_deref().filter(|_| self.code == Code::NotHeld.name())
    }

    /// A suffix for the error, such as ` (needed by a and b)`. Empty if no project is affected.
    pub fn needed_by(&self) -> String {
        const MAX_PROJECTS_NAMED: usize = 5;
        let mut named = Vec::from_iter(self.projects.iter().take(MAX_PROJECTS_NAMED).cloned());
        match self.projects.len() {
            0 => return String::new(),
            1..=MAX_PROJECTS_NAMED => {}
            all => named.push(format!("{} more", all - MAX_PROJECTS_NAMED)),
        }
        format!(" (needed by {})", listed(&named, "and"))
    }
}

/// Shows the user how a prefetch is going.
pub trait Progress {
    /// Starts showing a download. The returned function is called with the bytes received and the
    /// total, if known, and is dropped when the download ends.
    fn begin(&self, subject: &str) -> Box<dyn Fn(u64, Option<u64>)>;
    fn end(&self, subject: &str, file: &PlannedFile);
}

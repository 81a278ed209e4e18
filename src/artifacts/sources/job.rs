//! The inputs that every source of a fill gets, and what a source returns.

use std::ops::Deref;
use std::sync::{Arc, OnceLock};

use crate::artifacts::artifact::Artifact;
use crate::artifacts::dependencies::Dependencies;
use crate::artifacts::offer::{Offer, SourceCommit};
use crate::artifacts::offers::Offers;
use crate::artifacts::pin::Pin;
use crate::base::Error;
use crate::service::Download;
use crate::verify::Verified;

pub struct Fetched {
    pub file: Verified,
    /// The commit or digest that the file was built from, if it was built here.
    pub built_from: Option<String>,
    /// For a file from git: the commits of its repository and of its submodules.
    pub commits: Vec<SourceCommit>,
}

pub struct Job {
    pub deps: Arc<Dependencies>,
    pub download: Download,
    pub artifact: Artifact,
    /// Set once the bucket has failed to send the file, so that this fill does not ask it again.
    pub bucket_failure: OnceLock<()>,
}

impl Deref for Job {
    type Target = Download;

    fn deref(&self) -> &Download {
        &self.download
    }
}

impl Job {
    pub fn offers(&self) -> Offers<'_> {
        Offers { deps: &self.deps, lookup: &self.lookup, artifact: &self.artifact }
    }

    /// Names the download for its locks. Processes share one only if they expect the same bytes.
    pub fn work(&self, Offer { sha256, h1, source, .. }: &Offer) -> String {
        format!("{} {}", self.artifact.pin_name().key(), serde_json::json!([sha256, h1, source]))
    }

    /// Raises the alarm, because upstream has `offered` in place of the pinned bytes.
    pub async fn refuse_rerelease(&self, pin: &Pin, offered: &str) -> Error {
        self.deps.alarms.refuse_rerelease(&self.artifact, pin, offered, self.lookup.now()).await
    }
}

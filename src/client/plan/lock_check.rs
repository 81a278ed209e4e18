//! Checks a provider's archive against the hashes in `.terraform.lock.hcl`.

use std::sync::Arc;

use super::planner::LockCheck;
use crate::artifacts::{Artifact, Pin};
use crate::base::{Error, Result};

/// The check that an archive must pass to match a lock file's `hashes`. A lock file without `zh:`
/// hashes covers only the platforms that it was made on, so archives are checked against it only if
/// the user named the platforms.
pub fn for_hashes(hashes: &[String], has_named_platforms: bool) -> Option<LockCheck> {
    if hashes.is_empty() || !(has_named_platforms || covers_all_platforms(hashes)) {
        return None;
    }
    let hashes = hashes.to_vec();
    Some(Arc::new(move |artifact, pin, is_pinned| check(&hashes, artifact, pin, is_pinned)))
}

fn covers_all_platforms(hashes: &[String]) -> bool {
    hashes.iter().any(|hash| hash.starts_with("zh:"))
}

fn check(hashes: &[String], artifact: &Artifact, pin: &Pin, is_pinned: bool) -> Result<()> {
    let actual: Vec<String> =
        pin.h1.iter().cloned().chain([format!("zh:{}", pin.sha256)]).collect();
    if actual.iter().any(|hash| hashes.contains(hash)) {
        return Ok(());
    }
    let advice = if !covers_all_platforms(hashes) {
        let platform = &artifact.variant;
        format!(
            "if it was made on other platforms only, run `terraform providers lock -platform={platform}`"
        )
    } else if is_pinned {
        format!("if the lock file is right, run `plugmirror purge {}`", artifact.reference())
    } else {
        "upstream may have changed the release".to_owned()
    };
    Err(Error::verification(format!(
        "it contradicts the lock file, which has neither {}; {advice}",
        actual.join(" nor ")
    )))
}

//! What a lock file's hashes demand of a provider's archive.

use std::sync::Arc;

use super::planner::Demand;
use crate::artifacts::{Artifact, Pin};
use crate::base::error::{Error, Result};

/// The check that an archive must pass to match a lock file's `hashes`. A lock file without `zh:`
/// hashes covers only the platforms that it was made on, so archives are checked against it only if
/// the user named the platforms.
pub fn demand(hashes: &[String], has_named_platforms: bool) -> Option<Demand> {
    let (hashes, applies) = (hashes.to_vec(), has_named_platforms || knows_all_platforms(hashes));
    if hashes.is_empty() || !applies {
        return None;
    }
    Some(Arc::new(move |artifact, pin, is_pinned| check(&hashes, artifact, pin, is_pinned)))
}

fn knows_all_platforms(hashes: &[String]) -> bool {
    hashes.iter().any(|hash| hash.starts_with("zh:"))
}

fn check(hashes: &[String], artifact: &Artifact, pin: &Pin, is_pinned: bool) -> Result<()> {
    let own: Vec<String> = pin.h1.iter().cloned().chain([format!("zh:{}", pin.sha256)]).collect();
    if own.iter().any(|hash| hashes.contains(hash)) {
        return Ok(());
    }
    let advice = if !knows_all_platforms(hashes) {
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
        own.join(" nor ")
    )))
}

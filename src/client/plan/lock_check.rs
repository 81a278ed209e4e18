//! Checks a provider's archive against the hashes in `.terraform.lock.hcl`.

use crate::artifacts::{Artifact, Pin};
use crate::base::{Error, Result};

/// Whether a lock entry's hashes are for every platform. Without `zh:` hashes, an entry covers only
/// the platforms that it was made on.
pub fn covers_all_platforms(hashes: &[String]) -> bool {
    hashes.iter().any(|hash| hash.starts_with("zh:"))
}

/// Fails unless `pin` has one of `hashes`, or there are none. `is_pinned` says whether the file is
/// already pinned, which changes the remedy that the error suggests.
pub fn check(hashes: &[String], artifact: &Artifact, pin: &Pin, is_pinned: bool) -> Result<()> {
    let actual = Vec::from_iter(pin.h1.iter().cloned().chain([format!("zh:{}", pin.sha256)]));
    if hashes.is_empty() || actual.iter().any(|hash| hashes.contains(hash)) {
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

//! What a lock file's hashes demand of one platform's file.

use crate::artifacts::Pin;
use crate::base::error::{Error, Result};

#[derive(Clone)]
pub struct Lock {
    /// Empty if any file will do.
    hashes: Vec<String>,
    platform: String,
}

/// A lock file without `zh:` knows only the platforms that it was made on.
fn knows_all_platforms(hashes: &[String]) -> bool {
    hashes.iter().any(|hash| hash.starts_with("zh:"))
}

impl Lock {
    pub fn new(hashes: &[String], platform: &str, is_asked_for: bool) -> Lock {
        let hashes = if is_asked_for || knows_all_platforms(hashes) { hashes } else { &[] };
        Lock { hashes: hashes.to_vec(), platform: platform.to_owned() }
    }

    pub fn check(&self, pin: &Pin, advice: &str) -> Result<()> {
        let own: Vec<String> =
            pin.h1.iter().cloned().chain([format!("zh:{}", pin.sha256)]).collect();
        if self.hashes.is_empty() || own.iter().any(|hash| self.hashes.contains(hash)) {
            return Ok(());
        }
        let advice = match knows_all_platforms(&self.hashes) {
            true => advice.to_owned(),
            false => format!(
                "if it was made on other platforms only, run `terraform providers lock -platform={}`",
                self.platform
            ),
        };
        Err(Error::verification(format!(
            "it contradicts the lock file, which has neither {}; {advice}",
            own.join(" nor ")
        )))
    }
}

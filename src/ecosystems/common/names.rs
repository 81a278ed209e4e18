//! Checks on the parts of a request, made before anything reaches an upstream or the disk.

use crate::base::{Error, Result, version};

/// Checks that `text` is an ASCII letter or digit followed by letters, digits and characters from
/// `punctuation`, 255 bytes at most. `what` names the value in the error.
pub fn check(what: &str, text: &str, punctuation: &str) -> Result<()> {
    let starts_well = text.starts_with(|first: char| first.is_ascii_alphanumeric());
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || punctuation.contains(c);
    if starts_well && text.len() <= 255 && text.chars().all(is_allowed) {
        return Ok(());
    }
    Err(Error::malformed(format!(
        "`{text}` is not a valid {what}: it must start with a letter or digit, and hold only those and `{punctuation}`"
    )))
}

/// The canonical spelling of a requested version.
pub fn version(text: &str) -> Result<String> {
    version::canonical(text).ok_or_else(|| invalid_version(text))
}

/// Like [`version`], for a client that also takes versions such as `1.2.3.4`.
pub fn loose_version(text: &str) -> Result<String> {
    version::canonical_loose(text).ok_or_else(|| invalid_version(text))
}

fn invalid_version(text: &str) -> Error {
    Error::malformed(format!("`{text}` is not a version like 1.2.3"))
}

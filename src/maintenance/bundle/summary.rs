//! What an export or an import reports.

use serde::Serialize;

use crate::maintenance::inventory;
use crate::mirror::Mirror;
use crate::store::PinName;

#[derive(Default, Serialize)]
pub struct Summary {
    /// The files that were written to the bundle, or that were new to the store.
    pub files: usize,
    pub bytes: u64,
    pub already_held: usize,
    pub warnings: Vec<String>,
    /// What was left out, and why. Any makes the command fail.
    pub failures: Vec<String>,
}

impl Summary {
    /// Policy is applied as a release is served, so a denied one is carried all the same.
    pub fn warn_if_denied(&mut self, mirror: &Mirror, name: &PinName) {
        if let Some(denial) = inventory::denial(mirror, name, None) {
            self.warn(format!("{denial}; it is carried all the same, but not served"));
        }
    }

    pub fn warn(&mut self, warning: String) {
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }
}

//! What an export or an import reports.

use serde::Serialize;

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
    pub fn warn(&mut self, warning: String) {
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }
}

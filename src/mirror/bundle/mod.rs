//! Bundles: pins and their files in one tar, to be carried across an air gap.
//!
//! `docs/store-format.md` describes the format.

mod adopt;
mod export;
mod import;

use serde::{Deserialize, Serialize};

pub use adopt::adopt;
pub use export::{cannot_write, export};
pub use import::import;

use crate::verify::{Digest, Hasher};

const FORMAT: u64 = 1;
const FIRST_ENTRY: &str = "bundle.json";
const LAST_ENTRY: &str = "end.json";

#[derive(Serialize, Deserialize)]
struct Beginning {
    plugmirror_bundle: u64,
}

/// Shows that no entry before it was lost, added, reordered or changed.
#[derive(Serialize, Deserialize)]
struct End {
    sha256: Digest,
}

#[derive(Default)]
struct Ledger(Hasher);

impl Ledger {
    fn add(&mut self, path: &str, content: Digest) {
        self.0.update(format!("{content}  {path}\n").as_bytes());
    }

    fn end(&self) -> End {
        End { sha256: self.0.clone().finish() }
    }
}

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

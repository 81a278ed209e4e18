//! What an export or an import reports.

use std::collections::{BTreeSet, HashSet};

use serde::{Deserialize, Serialize};

use crate::artifacts::Pin;
use crate::config::Config;
use crate::maintenance::inventory;
use crate::mirror::Mirror;
use crate::store::PinName;
use crate::verify::Digest;

#[derive(Default, Serialize)]
pub struct Summary {
    /// The files that were written to the bundle, or that were new to the store.
    pub files: usize,
    /// Their size. Bytes that several releases share count once, as they are stored once.
    pub bytes: u64,
    pub already_held: usize,
    /// What the user may want to know, though nothing is wrong.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub notes: BTreeSet<String>,
    pub warnings: Vec<String>,
    /// What was left out, and why. Any entry makes the command fail.
    pub failures: Vec<String>,
    #[serde(skip)]
    counted: HashSet<Digest>,
}

impl Summary {
    /// The summary of an export that wrote nothing.
    pub fn of_failures(failures: Vec<String>) -> Summary {
        Summary { failures, ..Summary::default() }
    }

    /// Policy applies when a release is served, so a bundle carries a denied release with a
    /// warning.
    pub fn warn_if_denied(&mut self, mirror: &Mirror, name: &PinName) {
        if let Some(denial) = inventory::denial(mirror, name, None) {
            self.warn(format!("{denial}; it is carried all the same, but not served"));
        }
    }

    pub(super) fn count_file(&mut self, pin: &Pin) {
        self.files += 1;
        if self.counted.insert(pin.sha256) {
            self.bytes = self.bytes.saturating_add(pin.size);
        }
    }

    pub fn warn(&mut self, warning: String) {
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }
}

/// A pinned file, with the fields that `ls --json` has for it.
#[derive(Serialize, Deserialize)]
pub struct ListedFile {
    pub reference: String,
    pub platform: String,
    pub upstream: String,
    /// For a file in a bundle, what an import would make of it: `new`, `held` or `refused`.
    pub state: String,
    pub size: Option<u64>,
    pub sha256: Option<Digest>,
    #[serde(default)]
    pub signers: Vec<String>,
}

impl ListedFile {
    pub(super) fn new(config: &Config, name: &PinName, pin: &Pin, state: &str) -> ListedFile {
        ListedFile {
            reference: inventory::label(config, name),
            platform: name.variant.clone(),
            upstream: name.upstream.clone(),
            state: state.to_owned(),
            size: Some(pin.size),
            sha256: Some(pin.sha256),
            signers: pin.signers(),
        }
    }
}

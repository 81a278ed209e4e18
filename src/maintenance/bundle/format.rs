//! A bundle's first and last entries.

use serde::{Deserialize, Serialize};

use crate::verify::{Digest, Hasher};

pub const FORMAT: u64 = 1;
pub const FIRST_ENTRY: &str = "bundle.json";
pub const LAST_ENTRY: &str = "end.json";

/// The first entry. All but the format's number is optional, since older releases wrote no more.
#[derive(Default, Serialize, Deserialize)]
pub struct BundleHeader {
    pub plugmirror_bundle: u64,
    /// The keys of pins that were left out because the receiving store was said to have them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub omitted: Vec<String>,
}

/// The part of the header that every format has.
#[derive(Deserialize)]
pub struct FormatNumber {
    pub plugmirror_bundle: u64,
}

/// The last entry. Its digest shows that no earlier entry was lost, added, reordered or changed.
#[derive(Serialize, Deserialize)]
pub struct BundleTrailer {
    pub sha256: Digest,
}

/// A running digest over the entries so far.
#[derive(Default)]
pub struct RunningDigest(Hasher);

impl RunningDigest {
    pub fn add(&mut self, path: &str, content: Digest) {
        self.0.update(format!("{content}  {path}\n").as_bytes());
    }

    pub fn end(&self) -> BundleTrailer {
        BundleTrailer { sha256: self.0.clone().finish() }
    }
}

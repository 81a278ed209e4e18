//! A bundle's first and last entries.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::config::DEFAULT_CONTEXT;
use crate::verify::{Digest, Hasher};

pub const FORMAT: u64 = 1;
pub const FIRST_ENTRY: &str = "bundle.json";
pub const LAST_ENTRY: &str = "end.json";

/// The first entry. All but the format's number is optional, since older releases wrote no more.
#[derive(Default, Serialize, Deserialize)]
pub struct BundleHeader {
    pub plugmirror_bundle: u64,
    /// The export's `--context`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub context: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub upstreams: Vec<BundledUpstream>,
    /// The pin folders of packages that no client was served, as an earlier upstream owns the name.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub shadowed: BTreeSet<String>,
    /// The keys of pins that were left out because the receiving store was said to have them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub omitted: Vec<String>,
}

/// What the exporting side's configuration says of an upstream that the bundle has packages of.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct BundledUpstream {
    pub name: String,
    pub ecosystem: String,
    /// It is a parent or a network mirror, and so stands for other upstreams.
    #[serde(rename = "mirror")]
    pub is_mirror: bool,
    pub serves: BTreeSet<String>,
    /// The contexts that list it.
    pub contexts: BTreeSet<String>,
}

impl BundledUpstream {
    /// Whether only contexts other than `default` could see its packages.
    pub fn is_private(&self) -> bool {
        !self.contexts.is_empty() && !self.contexts.contains(DEFAULT_CONTEXT)
    }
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

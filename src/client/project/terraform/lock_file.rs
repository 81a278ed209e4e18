//! Finds and parses `.terraform.lock.hcl`. Everything here blocks.

use hcl::{Block, Body};
use serde_json::Value;

use super::source::SourceText;
use super::vfs::VfsPath;
use crate::base::{Reference, decode_text, with_unix_line_ends};
use crate::ecosystems::common::Wanted;
use crate::ecosystems::terraform::address::PROVIDER;
use crate::hcl::{on_large_stack, parse_body};

pub const LOCK_FILE: &str = ".terraform.lock.hcl";

/// A provider's entry in a lock file.
#[derive(Clone)]
pub struct LockEntry {
    pub reference: Reference,
    /// The version as the file spells it.
    pub version: String,
    pub constraints: Option<String>,
    pub hashes: Vec<String>,
}

impl LockEntry {
    pub fn address(&self) -> String {
        address(&self.reference)
    }

    /// The provider under the constraints that the entry records.
    pub fn wanted(&self) -> Result<Wanted, String> {
        let (text, version) = (&self.address(), self.constraints.as_deref());
        SourceText { text, version, file: LOCK_FILE, default_host: "" }.provider()
    }
}

/// A provider's `host/namespace/name` in lower case, which matches requirements to lock entries.
pub fn address(provider: &Reference) -> String {
    format!("{}/{}", provider.scope.as_deref().unwrap_or_default(), provider.name).to_lowercase()
}

/// Finds the lock file in any letter case. Of several, the lower-case name sorts last and wins.
pub fn lock_file_in(folder: &VfsPath) -> Option<VfsPath> {
    folder.children().ok()?.into_iter().rfind(|file| file.name().eq_ignore_ascii_case(LOCK_FILE))
}

/// The value of an attribute as JSON, without evaluating it: an expression becomes `${…}`.
fn literal(block: &Block, name: &str) -> Option<Value> {
    let attribute = block.body().attributes().find(|attribute| attribute.key() == name)?;
    serde_json::to_value(hcl::Value::from(attribute.expr().clone())).ok()
}

pub fn read_lock_file(file: &VfsPath) -> Result<Vec<LockEntry>, String> {
    let bytes = file.read()?.ok_or_else(|| format!("cannot read {file}: it is not a file"))?;
    let source = decode_text(&bytes).map_err(|cause| format!("cannot read {file}: {cause}"))?;
    parse_lock_file(&with_unix_line_ends(&source))
        .map_err(|problem| format!("cannot parse {file}: {problem}"))
}

pub fn parse_lock_file(source: &str) -> Result<Vec<LockEntry>, String> {
    let locked = |block: &Block| {
        let label = block.labels().first().map_or("", |label| label.as_str());
        let version = literal(block, "version").unwrap_or_default();
        let version =
            version.as_str().ok_or_else(|| format!("the provider {label} has no `version`"))?;
        let hashes = literal(block, "hashes").unwrap_or_default();
        let hashes = (hashes.as_array().into_iter().flatten().filter_map(Value::as_str))
            .map(|hash| if hash.starts_with("h1:") { hash.into() } else { hash.to_lowercase() });
        let constraints = literal(block, "constraints");
        Ok(LockEntry {
            version: version.to_owned(),
            constraints: constraints.as_ref().and_then(Value::as_str).map(str::to_owned),
            reference: Reference::of_kind(PROVIDER, &format!("{label}@{version}"))?,
            hashes: hashes.collect(),
        })
    };
    let body = on_large_stack(|| parse_body(source).map(Body::from))??;
    body.blocks().filter(|block| block.identifier() == "provider").map(locked).collect()
}

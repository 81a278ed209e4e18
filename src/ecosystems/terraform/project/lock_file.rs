//! The providers that a lock file names.

use hcl::Block;
use serde_json::Value;

use super::{attribute, label, literal, parse_hcl};
use crate::base::reference::Reference;
use crate::ecosystems::terraform::address::PROVIDER;

/// A provider's entry in a lock file.
#[derive(Clone)]
pub struct Locked {
    pub reference: Reference,
    pub hashes: Vec<String>,
}

/// Blocks.
pub fn parse_lock_file(source: &str) -> Result<Vec<Locked>, String> {
    let locked = |block: &Block| {
        let version = attribute(block.body(), "version").map(literal).unwrap_or_default();
        let version = version
            .as_str()
            .ok_or_else(|| format!("the provider {} has no `version`", label(block)))?;
        let hashes = attribute(block.body(), "hashes").map(literal).unwrap_or_default();
        let hashes = hashes.as_array().into_iter().flatten().filter_map(Value::as_str).map(
            |hash| match hash.starts_with("h1:") {
                true => hash.to_owned(),
                false => hash.to_lowercase(),
            },
        );
        Ok(Locked {
            reference: Reference::of_kind(PROVIDER, &format!("{}@{version}", label(block)))?,
            hashes: hashes.collect(),
        })
    };
    parse_hcl(source)?
        .blocks()
        .filter(|block| block.identifier() == "provider")
        .map(locked)
        .collect()
}

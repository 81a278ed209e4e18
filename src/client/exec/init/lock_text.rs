//! Renders `.terraform.lock.hcl` byte for byte as Terraform and OpenTofu write it.

use std::collections::{BTreeMap, BTreeSet};

use crate::client::project::terraform::LockEntry;
use crate::ecosystems::terraform::setup::unicode_host;

/// Renders the entries in the tools' layout and order. `added` maps an address to an extra hash.
fn entries(locked: &[LockEntry], added: &BTreeMap<String, String>) -> String {
    let mut locked: Vec<&LockEntry> = locked.iter().collect();
    let parts = |entry: &&LockEntry| {
        let host = unicode_host(entry.reference.scope.as_deref().unwrap_or_default());
        let name = entry.reference.name.to_lowercase();
        Vec::from_iter([&*host].into_iter().chain(name.split('/')).map(str::to_owned))
    };
    locked.sort_by_cached_key(parts);
    let entry = |entry: &&LockEntry| {
        let mut text = format!("\nprovider \"{}\" {{\n", parts(entry).join("/"));
        text += &match &entry.constraints {
            Some(range) => {
                format!("  version     = \"{}\"\n  constraints = \"{range}\"\n", entry.version)
            }
            None => format!("  version = \"{}\"\n", entry.version),
        };
        let hashes = BTreeSet::from_iter(entry.hashes.iter().chain(added.get(&entry.address())));
        if !hashes.is_empty() {
            let lines: String = hashes.iter().map(|hash| format!("    \"{hash}\",\n")).collect();
            text += &format!("  hashes = [\n{lines}  ]\n");
        }
        text + "}\n"
    };
    locked.iter().map(entry).collect()
}

/// Whether `text` is exactly what a tool would write for these entries, ignoring the header, a byte
/// order mark and CRLF. If so, nothing in the file was misread, and it can be rewritten safely.
pub fn is_as_written(text: &str, locked: &[LockEntry]) -> bool {
    let lines =
        text.trim_start_matches('\u{FEFF}').lines().skip_while(|line| line.starts_with('#'));
    lines.eq(entries(locked, &BTreeMap::new()).lines())
}

/// What `tool` would write once it had added these hashes.
pub fn with_hashes(tool: &str, locked: &[LockEntry], added: &BTreeMap<String, String>) -> String {
    format!(
        "# This file is maintained automatically by \"{tool} init\".\n# Manual edits may be lost in future updates.\n{}",
        entries(locked, added)
    )
}

//! Imports run downward only, as the architecture page says.

use std::path::Path;

use crate::support::files_under;

/// Each module may use those that come after it.
const LAYERS: [&str; 20] = [
    "cli",
    "client",
    "server",
    "ecosystems",
    "maintenance",
    "mirror",
    "git",
    "registry",
    "artifacts",
    "documents",
    "audit",
    "service",
    "upstream",
    "store",
    "verify",
    "archive",
    "hcl",
    "telemetry",
    "config",
    "base",
];

#[test]
fn no_module_uses_one_above_it() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let position = |name: &str| LAYERS.iter().position(|layer| *layer == name);
    let mut checked = 0;
    for path in files_under(&root) {
        let top = path.strip_prefix(&root).unwrap().iter().next().unwrap().to_str().unwrap();
        let top = top.trim_end_matches(".rs");
        if ["lib", "main", "properties"].contains(&top) {
            continue;
        }
        let own = position(top).unwrap_or_else(|| panic!("`{top}` has no place in LAYERS"));
        for after in std::fs::read_to_string(&path).unwrap().split("crate::").skip(1) {
            let used = after.split(|letter: char| !letter.is_alphanumeric()).next().unwrap();
            assert!(position(used) >= Some(own), "{} uses `{used}`", path.display());
            checked += 1;
        }
    }
    assert!(checked > 100, "only {checked} imports were found");
}

//! Repairs module calls that go through symlinks, which the mirror's archive cannot keep.
//!
//! The client follows a symlink in a local `source`, so `../b` in the called module is relative to
//! that module's real folder. In the archive a copy replaces the symlink, and `../b` would then be
//! relative to the copy. So an override file points such a call at the real folder. The module's
//! own files are not changed.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use serde_json::json;

use super::syntax::join;
use crate::archive::FlatTree;
use crate::hcl::{Expression, on_large_stack, parse_file};

/// Override files apply in the order of their names, and this one must come last.
const OVERRIDE: &str = "zzz_plugmirror_override";
const ENDINGS: [&str; 4] = [".tf", ".tf.json", ".tofu", ".tofu.json"];
/// The limit on all configuration files together, which are kept in memory.
const MAX_CONFIGURATION_SIZE: u64 = 32 << 20;

/// One folder's configuration files, by name.
type Files = BTreeMap<String, Vec<u8>>;

pub fn relink(flat: &mut FlatTree) -> io::Result<()> {
    let mut folders = BTreeMap::<String, Files>::new();
    let mut bytes_left = MAX_CONFIGURATION_SIZE;
    for path in flat.files() {
        let (folder, name) = path.rsplit_once('/').unwrap_or(("", path));
        if !name.starts_with('.')
            && ENDINGS.iter().any(|ending| name.ends_with(ending))
            && let Some(content) = flat.read(path, bytes_left)?
        {
            bytes_left -= content.len() as u64;
            folders.entry(folder.to_owned()).or_default().insert(name.to_owned(), content);
        }
    }
    on_large_stack(|| add_overrides(flat, &folders)).map_err(io::Error::other)?
}

fn add_overrides(flat: &mut FlatTree, folders: &BTreeMap<String, Files>) -> io::Result<()> {
    let mentions_parent = |content: &Vec<u8>| {
        content.windows(3).any(|three| matches!(three, b"../" | b"/.." | b"..\\"))
    };
    let escaping = folders.iter().filter(|(_, files)| files.values().any(mentions_parent));
    let escaping: BTreeSet<String> = escaping.map(|(folder, _)| format!("{folder}/")).collect();
    // A copy can replace a symlink if the copy exists, and no file below it mentions `..`.
    let copy_suffices = |copy: &str| {
        let below = format!("{copy}/");
        let next = escaping.range(below.clone()..).next();
        folders.contains_key(copy) && !next.is_some_and(|folder| folder.starts_with(&below))
    };
    for (folder, files) in folders {
        let mut written = BTreeMap::new();
        for client in ["tf", "tofu"] {
            let mut overrides = BTreeMap::new();
            for (name, source) in local_calls(files, client) {
                let Some(named) = join(folder, &source).filter(|named| !copy_suffices(named))
                else {
                    continue;
                };
                if let Some(real) = flat.real_path(&named)?.filter(|real| *real != named) {
                    overrides.insert(name, json!({"source": relative(folder, &real)}));
                }
            }
            // OpenTofu reads the `.tf.json` override too, so it needs its own only if that differs.
            if overrides != written {
                let why = "Added by the mirror: these calls went through symbolic links.";
                let content = format!("{:#}\n", json!({"//": why, "module": overrides}));
                flat.add_file(&format!("{folder}/{OVERRIDE}.{client}.json"), content.as_bytes())?;
                written = overrides;
            }
        }
    }
    Ok(())
}

/// The `source` of each call to a local module, by the call's name. `client` is `tf` or `tofu`.
/// Terraform ignores `.tofu` files, and OpenTofu reads `NAME.tofu` instead of `NAME.tf`.
fn local_calls(files: &Files, client: &str) -> BTreeMap<String, String> {
    let is_read = |name: &&String| {
        let stem = name.strip_suffix(".json").unwrap_or(name);
        let Some(stem) = stem.strip_suffix(".tf") else { return client == "tofu" };
        let suffix = if name.ends_with(".json") { ".json" } else { "" };
        client == "tf" || !files.contains_key(&format!("{stem}.tofu{suffix}"))
    };
    let mut names: Vec<&String> = files.keys().filter(is_read).collect();
    names.sort_by_key(|name| name.starts_with("override.") || name.contains("_override."));
    let schema = |kind: &str, key: &str| (kind.is_empty() && key == "module").then_some(1);
    let mut calls = BTreeMap::new();
    for file in names.into_iter().filter_map(|name| parse_file(name, &files[name], schema).ok()) {
        for call in file.blocks_of("module") {
            if let Some(source) = call.attribute("source") {
                let text = Expression::as_str(source).unwrap_or_default();
                calls.insert(call.label.clone(), text.replace('\\', "/"));
            }
        }
    }
    calls.retain(|_, source| source.starts_with("./") || source.starts_with("../"));
    calls
}

fn relative(from: &str, to: &str) -> String {
    let depth = from.split('/').filter(|part| !part.is_empty()).count();
    format!("{}{to}", if depth == 0 { "./".to_owned() } else { "../".repeat(depth) })
}

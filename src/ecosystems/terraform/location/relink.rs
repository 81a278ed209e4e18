//! Keeps a module's calls through linked folders working in an archive, which can hold no link.
//!
//! The client follows a link in a local `source`, so the called module's own `../b` starts from
//! where that module really is. A copy in the link's place would look for `b` beside the link. So
//! such a call is pointed at the real folder, by an override file. No file of the module is changed.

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
    let (mut folders, mut room) = (BTreeMap::<String, Files>::new(), MAX_CONFIGURATION_SIZE);
    for path in flat.files() {
        let (folder, name) = path.rsplit_once('/').unwrap_or(("", path));
        if !name.starts_with('.')
            && ENDINGS.iter().any(|ending| name.ends_with(ending))
            && let Some(content) = flat.read(path, room)?
        {
            room -= content.len() as u64;
            folders.entry(folder.to_owned()).or_default().insert(name.to_owned(), content);
        }
    }
    on_large_stack(|| add_overrides(flat, &folders)).map_err(io::Error::other)?
}

fn add_overrides(flat: &mut FlatTree, folders: &BTreeMap<String, Files>) -> io::Result<()> {
    let looks_up = |content: &Vec<u8>| {
        content.windows(3).any(|three| matches!(three, b"../" | b"/.." | b"..\\"))
    };
    let climbers = folders.iter().filter(|(_, files)| files.values().any(looks_up));
    let climbers: BTreeSet<String> = climbers.map(|(folder, _)| format!("{folder}/")).collect();
    // A copy will do as long as it is there, and nothing in it names a path that leads up.
    let copy_will_do = |copy: &str| {
        let below = format!("{copy}/");
        let first_climber = climbers.range(below.clone()..).next();
        folders.contains_key(copy)
            && !first_climber.is_some_and(|folder| folder.starts_with(&below))
    };
    for (folder, files) in folders {
        let mut written = BTreeMap::new();
        for client in ["tf", "tofu"] {
            let mut overrides = BTreeMap::new();
            for (name, source) in local_calls(files, client) {
                let Some(named) = join(folder, &source).filter(|named| !copy_will_do(named)) else {
                    continue;
                };
                if let Some(real) = flat.real_path(&named)?.filter(|real| *real != named) {
                    overrides.insert(name, json!({"source": relative(folder, &real)}));
                }
            }
            // OpenTofu reads the `.tf` one too, unless that has a twin.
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

/// The `source` of each call to a local module, as the client with this file ending reads them.
fn local_calls(files: &Files, client: &str) -> BTreeMap<String, String> {
    let is_read = |name: &&String| {
        let stem = name.strip_suffix(".json").unwrap_or(name);
        let Some(stem) = stem.strip_suffix(".tf") else { return client == "tofu" };
        let twin = format!("{stem}.tofu{}", if name.ends_with(".json") { ".json" } else { "" });
        client == "tf" || !files.contains_key(&twin)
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

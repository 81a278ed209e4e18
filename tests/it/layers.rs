//! Imports run downward only, between folders and inside them, as the architecture page says.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use regex_lite::Regex;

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

/// A module's or an item's path from the crate's root, such as `["store", "disk"]`.
type ModulePath = Vec<String>;

/// Each module's code, without comments and unit tests.
fn sources() -> BTreeMap<ModulePath, String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut sources = BTreeMap::new();
    for file in files_under(&root) {
        let name = file.strip_prefix(&root).unwrap().with_extension("");
        let parts = name.iter().map(|part| part.to_str().unwrap().to_owned());
        let module: ModulePath = parts.filter(|part| part != "mod").collect();
        if !["lib", "main", "properties", "tests"].contains(&module.last().unwrap().as_str()) {
            let text = std::fs::read_to_string(&file).unwrap();
            let product = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let code = product.lines().filter(|line| !line.trim_start().starts_with("//"));
            sources.insert(module, code.collect::<Vec<_>>().join("\n"));
        }
    }
    sources
}

/// Which module uses which. A name that a folder re-exports counts for the file that defines it.
fn imports(sources: &BTreeMap<ModulePath, String>) -> BTreeSet<(ModulePath, ModulePath)> {
    let path = Regex::new(r"(pub(?:\([a-z]+\))? use )?\b((?:\w+::)+)(\w+|\{[^}]*\})").unwrap();
    let declaration = Regex::new(r"\b(mod|use) [^;]*;").unwrap();
    let (mut used, mut exported) = (Vec::new(), BTreeMap::new());
    for (module, code) in sources {
        let body = declaration.replace_all(code, "");
        let words: BTreeSet<&str> =
            body.split(|it: char| !it.is_alphanumeric() && it != '_').collect();
        for found in path.captures_iter(code) {
            let mut start = module.clone();
            for (position, part) in found[2].split_terminator("::").enumerate() {
                match part {
                    "crate" => start.clear(),
                    "super" => drop(start.pop()),
                    "self" => {}
                    _ => start.push(part.to_owned()),
                }
                if position == 0 && start.len() > module.len() && !sources.contains_key(&start) {
                    // The path starts at another crate, or at a name that is imported elsewhere.
                    start = vec!["external".to_owned()];
                }
            }
            for name in found[3].trim_matches(['{', '}']).split(',').map(str::trim) {
                let (original, alias) = name.split_once(" as ").unwrap_or((name, name));
                let item = [start.clone(), original.split("::").map(Into::into).collect()].concat();
                let is_export = found.get(1).is_some();
                if !name.is_empty() && (!is_export || words.contains(alias)) {
                    used.push((module.clone(), item.clone()));
                }
                if is_export {
                    exported.insert([module.clone(), vec![alias.to_owned()]].concat(), item);
                }
            }
        }
    }
    let defining_module = |mut item: ModulePath| loop {
        let depth = (1..=item.len()).rfind(|depth| sources.contains_key(&item[..*depth]))?;
        match item.get(..=depth).and_then(|name| exported.get(name)) {
            Some(original) => item = original.clone(),
            None => return Some(item[..depth].to_vec()),
        }
    };
    used.into_iter().filter_map(|(user, item)| Some((user, defining_module(item)?))).collect()
}

/// The imports that lie on a circle among the files and subfolders of one folder.
fn circles(imports: &BTreeSet<(ModulePath, ModulePath)>) -> Vec<String> {
    let mut edges = BTreeSet::new();
    for (user, used) in imports.iter().filter(|(user, used)| user != used) {
        let shared = user.iter().zip(used).take_while(|(a, b)| a == b).count();
        let sibling = |module: &ModulePath| module[..module.len().min(shared + 1)].join("/");
        let folder = user[..shared].join("/");
        edges.insert(((folder.clone(), sibling(user)), (folder, sibling(used))));
    }
    // An import is on no circle if nothing uses its user, or if what it uses imports nothing.
    loop {
        let (users, used): (BTreeSet<_>, BTreeSet<_>) = edges.iter().cloned().unzip();
        let before = edges.len();
        edges.retain(|(from, to)| used.contains(from) && users.contains(to));
        if edges.len() == before {
            return edges.iter().map(|(from, to)| format!("{} uses {}", from.1, to.1)).collect();
        }
    }
}

#[test]
fn no_layer_uses_one_above_it() {
    let imports = imports(&sources());
    assert!(imports.len() > 1000, "only {} imports were found", imports.len());
    let position = |module: &ModulePath| {
        let position = LAYERS.iter().position(|layer| *layer == module[0]);
        position.unwrap_or_else(|| panic!("`{}` has no place in LAYERS", module[0]))
    };
    for (user, used) in &imports {
        assert!(position(used) >= position(user), "{} uses {}", user.join("/"), used.join("/"));
    }
}

#[test]
fn no_folder_has_a_circle_of_imports() {
    let circles = circles(&imports(&sources()));
    assert!(circles.is_empty(), "these imports form circles:\n{}", circles.join("\n"));
}

#[test]
fn a_circle_is_found_through_a_re_export() {
    let files = [
        ("a", "mod b;\nmod c;\npub use b::B;"),
        ("a/b", "use super::c::d::D;"),
        ("a/c", "pub mod d;"),
        ("a/c/d", "use crate::a::{B, Other};"),
    ];
    let sources =
        files.map(|(name, code)| (name.split('/').map(Into::into).collect(), code.into()));
    assert_eq!(circles(&imports(&sources.into())), ["a/b uses a/c", "a/c uses a/b"]);
}

#[test]
fn projects_are_read_without_async_code_or_a_mirror() {
    let sources = sources();
    let readers =
        sources.iter().filter(|(module, _)| module.join("/").starts_with("client/project"));
    assert!(readers.clone().count() > 10);
    for (module, code) in readers {
        assert!(!code.contains("async ") && !code.contains("crate::mirror"), "{module:?}");
    }
}

#[test]
fn only_the_task_tracker_spawns() {
    for (module, code) in sources() {
        let spawns =
            ["tokio::spawn", "tokio::task::spawn", "JoinSet"].iter().any(|it| code.contains(it));
        assert_eq!(spawns, module == ["base", "tasks"], "{module:?}");
    }
}

//! A quick look at the files around a command, for signs of what it may need.

use std::collections::{BTreeSet, VecDeque};
use std::path::{Path, PathBuf};

use regex_lite::Regex;

use crate::base::error::{Error, Result};
use crate::base::reference::normal_host;
use crate::base::text;

/// The search delays a command's start, and may begin in a home folder.
const DEEPEST: usize = 8;
const MAX_ENTRIES: usize = 20_000;
const MAX_BYTES: usize = 64 << 20;
const MAX_FOLDERS_OUTSIDE: usize = 64;
/// The clients take a source that starts with one of these for a repository's.
const GIT_HOSTS: [&str; 2] = ["github.com", "bitbucket.org"];

/// Shows `is_found` each file in this folder or a bounded way below it, until it says yes. Blocks.
pub fn any_file(top: &Path, mut is_found: impl FnMut(&str, PathBuf) -> bool) -> bool {
    let (mut pending, mut entries_left) = (VecDeque::from([(top.to_owned(), 0)]), MAX_ENTRIES);
    while let Some((folder, depth)) = pending.pop_front().filter(|_| entries_left > 0) {
        for entry in std::fs::read_dir(folder).into_iter().flatten().flatten().take(entries_left) {
            entries_left -= 1;
            let name = entry.file_name().to_string_lossy().into_owned();
            if is_found(&name, entry.path()) {
                return true;
            }
            let is_searched = depth < DEEPEST && !name.starts_with('.') && name != "node_modules";
            if is_searched && entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                pending.push_back((entry.path(), depth + 1));
            }
        }
    }
    false
}

/// The host of each registry address in these projects' sources and lock files, and whether it is
/// a `tfr://` one. Blocks.
pub fn registry_hosts(projects: &[PathBuf]) -> Result<BTreeSet<(String, bool)>> {
    let address = pattern(
        r#"(?:"(tfr://)|(?:source\w*"?\s*[=:]|provider)\s*")([^"/\s.:]+[.:][^"/\s]+)/[\w-]+/[\w-]+["/?]"#,
    )?;
    let mut hosts = BTreeSet::new();
    each_text(projects, |text| {
        hosts.extend(address.captures_iter(text).filter_map(|found| {
            let host = normal_host(found.get(2)?.as_str())?;
            (!GIT_HOSTS.contains(&host.as_str())).then_some((host, found.get(1).is_some()))
        }));
    })?;
    Ok(hosts)
}

/// Whether the project keeps its state or its runs at a host that it finds by discovery. Blocks.
pub fn has_remote_runs(project: PathBuf) -> Result<bool> {
    let (block, mut is_found) = (pattern(r#"\bcloud"?\s*[:{]|\bbackend\W+remote\b"#)?, false);
    each_text(&[project], |text| is_found |= block.is_match(text))?;
    Ok(is_found)
}

fn pattern(text: &str) -> Result<Regex> {
    Regex::new(text).map_err(|cause| Error::internal(cause.to_string()))
}

/// Shows `read` the configuration files in and below `projects`, and in the folders that those call
/// by a `../` source.
fn each_text(projects: &[PathBuf], mut read: impl FnMut(&str)) -> Result<()> {
    let climbing = pattern(r#"source"?\s*[=:]\s*"(\.\./[^"$]*)""#)?;
    let real = |path: &PathBuf| path.canonicalize().ok();
    let (mut places, mut searched) = (Vec::from_iter(projects.iter().filter_map(real)), 0);
    let mut pending = places.clone();
    while let Some(place) = pending.pop().filter(|_| searched <= MAX_BYTES) {
        let mut search = |name: &str, path: PathBuf| {
            let name = name.strip_suffix(".json").unwrap_or(name);
            if [".tf", ".tofu", ".hcl"].iter().any(|end| name.ends_with(end)) && path.is_file() {
                let text = text::read_file(&path).unwrap_or_default();
                searched += text.len();
                read(&text);
                let sources = climbing.captures_iter(&text).filter_map(|found| found.get(1));
                let sources = sources.map(|source| path.with_file_name(source.as_str()));
                for called in sources.filter_map(|source| real(&source)) {
                    let has_room = places.len() < projects.len() + MAX_FOLDERS_OUTSIDE;
                    if has_room && !places.iter().any(|known| called.starts_with(known)) {
                        places.push(called.clone());
                        pending.push(called);
                    }
                }
            }
            searched > MAX_BYTES
        };
        search(&place.to_string_lossy(), place.clone());
        any_file(&place, &mut search);
    }
    Ok(())
}

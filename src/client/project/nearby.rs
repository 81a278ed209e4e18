//! Scans the files around a command with regular expressions, for hints of what it may need.

use std::collections::{BTreeSet, VecDeque};
use std::path::{Path, PathBuf};

use regex_lite::Regex;

use super::terraform::generic_host::{DEFAULT_CLOUD_HOST, GENERIC_HOST};
use crate::base::{Error, Result, normal_host, read_text_file};

/// The scan is limited because it delays a command's start, and may begin in a home folder.
const MAX_SCAN_DEPTH: usize = 8;
const MAX_SCANNED_ENTRIES: usize = 20_000;
const MAX_SCANNED_BYTES: usize = 64 << 20;
/// The limit on folders outside the projects that the scan reaches through `../` sources.
const MAX_OUTSIDE_FOLDERS: usize = 64;
/// Terraform and OpenTofu read a source on these hosts as a git repository, not a registry address.
const GIT_HOSTS: [&str; 2] = ["github.com", "bitbucket.org"];
/// The start of a `cloud` block or of a `remote` backend.
const REMOTE_RUNS: &str = r#"\bcloud"?\s*[:{]|\bbackend\W+remote\b"#;

/// Whether `is_found` accepts the name and path of any entry in or below `top`. The walk is bounded
/// and breadth-first, and does not enter hidden folders, `node_modules` or symlinks.
/// Does blocking I/O.
pub fn any_file(top: &Path, mut is_found: impl FnMut(&str, PathBuf) -> bool) -> bool {
    let mut pending = VecDeque::from([(top.to_owned(), 0)]);
    let mut entries_left = MAX_SCANNED_ENTRIES;
    while let Some((folder, depth)) = pending.pop_front().filter(|_| entries_left > 0) {
        for entry in std::fs::read_dir(folder).into_iter().flatten().flatten().take(entries_left) {
            entries_left -= 1;
            let name = entry.file_name().to_string_lossy().into_owned();
            if is_found(&name, entry.path()) {
                return true;
            }
            let descends =
                depth < MAX_SCAN_DEPTH && !name.starts_with('.') && name != "node_modules";
            if descends && entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                pending.push_back((entry.path(), depth + 1));
            }
        }
    }
    false
}

/// The hosts of the registry addresses in the projects' sources and lock files, each with whether
/// the address is a Terragrunt `tfr://` source, which has its own token. Does blocking I/O.
pub fn registry_hosts(projects: &[PathBuf]) -> Result<BTreeSet<(String, bool)>> {
    // The pattern matches `"host/a/b` after `source =` or `provider`, and `"tfr://host/a/b`.
    let address = pattern(
        r#"(?:"(tfr://)|(?:source\w*"?\s*[=:]|provider)\s*")([^"/\s.:]+[.:][^"/\s]+)/[\w-]+/[\w-]+["/?]"#,
    )?;
    let hostname = pattern(r#"\bhostname"?\s*[=:]\s*"([^"$]+)""#)?;
    let mut hosts = BTreeSet::new();
    let mut of_backends = BTreeSet::from([DEFAULT_CLOUD_HOST.to_owned()]);
    let remote_runs = pattern(REMOTE_RUNS)?;
    for_each_config(projects, |text| {
        if remote_runs.is_match(text) {
            let named = hostname.captures_iter(text).filter_map(|found| found.get(1));
            of_backends.extend(named.filter_map(|host| normal_host(host.as_str())));
        }
        hosts.extend(address.captures_iter(text).filter_map(|found| {
            let host = normal_host(found.get(2)?.as_str())?;
            (!GIT_HOSTS.contains(&host.as_str())).then_some((host, found.get(1).is_some()))
        }));
    })?;
    if hosts.remove(&(GENERIC_HOST.to_owned(), false)) {
        hosts.extend(of_backends.into_iter().map(|host| (host, false)));
    }
    Ok(hosts)
}

/// Whether the project has a `cloud` block or a `remote` backend, whose host the tool finds by
/// service discovery. Does blocking I/O.
pub fn has_remote_runs(project: PathBuf) -> Result<bool> {
    let block = pattern(REMOTE_RUNS)?;
    let mut is_found = false;
    for_each_config(&[project], |text| is_found |= block.is_match(text))?;
    Ok(is_found)
}

fn pattern(text: &str) -> Result<Regex> {
    Regex::new(text).map_err(|cause| Error::internal(cause.to_string()))
}

/// Calls `read` with the text of each configuration file in or below `projects`, and in or below
/// the folders that those files call with a `../` source.
fn for_each_config(projects: &[PathBuf], mut read: impl FnMut(&str)) -> Result<()> {
    let parent_source = pattern(r#"source"?\s*[=:]\s*"(\.\./[^"$]*)""#)?;
    let canonical = |path: &PathBuf| path.canonicalize().ok();
    let mut roots = Vec::from_iter(projects.iter().filter_map(canonical));
    let mut bytes_read = 0;
    let mut pending = roots.clone();
    while let Some(root) = pending.pop().filter(|_| bytes_read <= MAX_SCANNED_BYTES) {
        let mut search = |name: &str, path: PathBuf| {
            let name = name.strip_suffix(".json").unwrap_or(name);
            if [".tf", ".tofu", ".hcl"].iter().any(|end| name.ends_with(end)) && path.is_file() {
                let text = read_text_file(&path).unwrap_or_default();
                bytes_read += text.len();
                read(&text);
                let sources = parent_source.captures_iter(&text).filter_map(|found| found.get(1));
                let sources = sources.map(|source| path.with_file_name(source.as_str()));
                for called in sources.filter_map(|source| canonical(&source)) {
                    let is_below_limit = roots.len() < projects.len() + MAX_OUTSIDE_FOLDERS;
                    if is_below_limit && !roots.iter().any(|known| called.starts_with(known)) {
                        roots.push(called.clone());
                        pending.push(called);
                    }
                }
            }
            bytes_read > MAX_SCANNED_BYTES
        };
        // A root may itself be a file. `search` returns true to end the walk at the byte limit.
        search(&root.to_string_lossy(), root.clone());
        any_file(&root, &mut search);
    }
    Ok(())
}

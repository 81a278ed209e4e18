//! Catches Terragrunt's `tfr://` sources, which ignore `host` blocks and obey only a proxy.

use std::collections::{BTreeMap, VecDeque};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use serde_json::Value;
use url::Url;

use super::setup::HostBlocks;
use crate::base::blocking;
use crate::base::error::{Code, Error, Result};
use crate::base::secret::authority;
use crate::base::text;
use crate::config::Environment;
use crate::ecosystems::common::launch::Interception;
use crate::ecosystems::common::{Launch, Variables};
use crate::upstream::users_proxy::is_loopback;

pub const DEFAULT_HOST_VARIABLE: &str = "TG_TF_DEFAULT_REGISTRY_HOST";
const PROJECT_FILES: [&str; 3] = ["terragrunt.hcl", "terragrunt.hcl.json", "terragrunt.stack.hcl"];
/// The search delays every wrapper's start, and may begin in a home folder.
const DEEPEST: usize = 8;
const MOST_ENTRIES: usize = 20_000;

/// Starts the proxy if the wrapper may run Terragrunt, and returns the variables that lead to it.
/// `other_roots` is the bundle that the command would get without the proxy.
pub async fn prepare(
    launch: &Launch<'_>,
    hosts: &HostBlocks,
    other_roots: Option<PathBuf>,
) -> Result<Variables> {
    let is_project = || Ok(files_below(Path::new(".")).any(|file| is_project_file(&file)));
    if hosts.is_empty() || !(is_mentioned(launch.command) || blocking(is_project).await?) {
        return Ok(Variables::new());
    }
    let discovery = hosts.iter().filter_map(|(host, services)| {
        Some((format!("https://{host}").parse().ok()?, Value::from(services.clone()).to_string()))
    });
    let (uncaught, documents): (BTreeMap<Url, String>, _) =
        discovery.partition(|(url, _)| is_loopback(url));
    if !uncaught.is_empty() {
        let config = &launch.to.mirror.config;
        let environment = config.inputs.environment.clone();
        let hosts: Vec<String> = uncaught.keys().map(authority).collect();
        for source in blocking(move || Ok(sources_at(&hosts, &environment))).await? {
            let problem = format!(
                "{source} is not mirrored, because Terragrunt uses no proxy for a loopback host; give that registry another name, or call the module from a `module` block"
            );
            if config.offline {
                return Err(
                    Error::new(Code::Denied, problem).about("will not run the command offline")
                );
            }
            tracing::warn!("{problem}");
        }
    }
    if documents.is_empty() {
        return Ok(Variables::new());
    }
    let path = "/.well-known/terraform.json";
    (launch.start_proxy)(Interception { path, documents, other_roots }).await
}

fn is_mentioned(command: &[OsString]) -> bool {
    command.iter().any(|word| word.to_string_lossy().contains("terragrunt"))
}

fn is_project_file(path: &Path) -> bool {
    PROJECT_FILES.iter().any(|name| path.ends_with(name))
}

/// The files in a folder and a bounded way below it, nearest first. Blocks.
fn files_below(top: &Path) -> impl Iterator<Item = PathBuf> {
    let mut pending = VecDeque::from([(top.to_owned(), 0)]);
    let mut entries_left = MOST_ENTRIES;
    let next_folder = move || {
        let (folder, depth) = pending.pop_front().filter(|_| entries_left > 0)?;
        let mut files = Vec::new();
        for entry in std::fs::read_dir(folder).into_iter().flatten().flatten().take(entries_left) {
            entries_left -= 1;
            let name = entry.file_name();
            let is_skipped = name.as_encoded_bytes().starts_with(b".") || name == "node_modules";
            match entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                true if depth == DEEPEST || is_skipped => {}
                true => pending.push_back((entry.path(), depth + 1)),
                false => files.push(entry.path()),
            }
        }
        Some(files)
    };
    std::iter::from_fn(next_folder).flatten()
}

/// Describes each file of the project that names a `tfr://` source at one of `hosts`. Blocks.
///
/// No request for such a source ever arrives, so its text is the only sign of it.
fn sources_at(hosts: &[String], environment: &Environment) -> Vec<String> {
    let is_default = |host: &String| environment.get(DEFAULT_HOST_VARIABLE) == Some(host);
    let mut starts: Vec<String> = hosts.iter().map(|host| format!("tfr://{host}/")).collect();
    starts.extend(hosts.iter().any(is_default).then(|| "tfr:///".to_owned()));
    // A unit often takes its source from a file above it, by `include`.
    let here = std::env::current_dir().unwrap_or_default();
    let above = here.ancestors().skip(1).take(DEEPEST).flat_map(|folder| {
        let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
        entries.take(MOST_ENTRIES).map(|entry| entry.path())
    });
    let is_read = |file: &PathBuf| {
        (is_project_file(file) || file.extension().is_some_and(|ending| ending == "hcl"))
            && file.is_file()
    };
    let mut found = Vec::new();
    for file in files_below(Path::new(".")).chain(above).filter(is_read) {
        let source = text::read_file(&file).unwrap_or_default();
        let mut code = source.lines().filter(|line| !line.trim_start().starts_with(['#', '/']));
        let start = code.find_map(|line| starts.iter().find(|start| line.contains(*start)));
        found.extend(start.map(|start| format!("the source {start}… in {}", file.display())));
    }
    found
}

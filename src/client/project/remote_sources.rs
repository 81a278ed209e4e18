//! Lists the remote sources in a command's project, from the files on disk and without fetching.

use std::ffi::OsString;

use url::Url;

use super::NotMirrored;
use super::command::tool_of;
use super::search::Search;
use super::terraform::{GitSource, ModuleCall, RemotePackage};
use super::terragrunt::Catalogs;
use crate::base::{Reference, Secret};
use crate::config::Environment;
use crate::hcl::on_large_stack;

/// A source in the project that a command works on.
pub enum RemoteSource {
    /// `raw_url` is the URL exactly as git will receive it, including any password.
    Git {
        file: String,
        url: Url,
        raw_url: Secret,
    },
    /// Terragrunt itself fetches a `tfr://` source; the tool fetches every other module.
    Registry {
        file: String,
        module: Reference,
        is_tfr: bool,
    },
    NotMirrored(NotMirrored),
}

/// `command` is a program and its arguments. Unreadable files are skipped, since the command will
/// report them itself. Blocks.
pub fn remote_sources(command: &[OsString], environment: &Environment) -> Vec<RemoteSource> {
    if !may_fetch(command) {
        return Vec::new();
    }
    let found = Search::of_command(command, environment).run(&Catalogs::new()).unwrap_or_default();
    let mut sources: Vec<_> =
        found.components.into_iter().map(|call| source(call, false)).collect();
    let mut projects = found.projects;
    let mut problems = found.problems;
    let units = &found.remote_units;
    sources.extend(units.iter().filter_map(|unit| Some(source(unit.call.clone()?, true))));
    on_large_stack(|| projects.extend(units.iter().map(|unit| unit.project(None)))).ok();
    for project in projects {
        sources.extend(project.needs.calls.into_iter().map(|call| source(call, false)));
        problems.append(project.needs.problems);
    }
    problems.not_mirrored.sort();
    problems.not_mirrored.dedup();
    sources.extend(problems.not_mirrored.into_iter().map(RemoteSource::NotMirrored));
    sources
}

/// The tools fetch modules only in `init` and `get`. Any other program may be a wrapper for those.
fn may_fetch(command: &[OsString]) -> bool {
    tool_of(command).is_none() || command.iter().any(|word| word == "init" || word == "get")
}

fn source(ModuleCall { package, file, .. }: ModuleCall, is_tfr: bool) -> RemoteSource {
    match package {
        RemotePackage::Git(GitSource { url, raw_url, .. }) => {
            RemoteSource::Git { file, url, raw_url }
        }
        RemotePackage::Registry(module) => {
            RemoteSource::Registry { file, module: module.reference, is_tfr }
        }
    }
}

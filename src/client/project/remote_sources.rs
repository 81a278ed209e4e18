//! The remote sources that the project of a command names, as far as the disk shows them.

use std::ffi::OsString;

use url::Url;

use super::NotMirrored;
use super::command::tool_of;
use super::search::Search;
use super::terraform::{Call, Package, Repository};
use super::terragrunt::Catalogs;
use crate::base::reference::Reference;
use crate::base::secret::Secret;
use crate::config::Environment;
use crate::hcl::on_large_stack;

/// A source in the project that a command works on.
pub enum RemoteSource {
    /// `spelling` is the URL letter for letter as git will be given it, with any password.
    Git {
        file: String,
        url: Url,
        spelling: Secret,
    },
    /// Terragrunt fetches a `tfr://` source by itself, and the tool all others.
    Registry {
        file: String,
        module: Reference,
        is_tfr: bool,
    },
    NotMirrored(NotMirrored),
}

/// `command` is a program and its arguments. What cannot be read is passed over, since the command
/// will say so itself. Blocks.
pub fn remote_sources(command: &[OsString], environment: &Environment) -> Vec<RemoteSource> {
    if !may_fetch(command) {
        return Vec::new();
    }
    let found = Search::of_command(command, environment).run(&Catalogs::new()).unwrap_or_default();
    let mut sources: Vec<_> =
        found.components.into_iter().map(|call| source(call, false)).collect();
    let (mut projects, mut problems) = (found.projects, found.problems);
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

/// The tools fetch modules only when told to. Any other command may be a wrapper that tells them.
fn may_fetch(command: &[OsString]) -> bool {
    tool_of(command).is_none() || command.iter().any(|word| word == "init" || word == "get")
}

fn source(Call { package, file, .. }: Call, is_of_unit: bool) -> RemoteSource {
    match package {
        Package::Git(Repository { url, spelling, .. }) => RemoteSource::Git { file, url, spelling },
        Package::Registry(module) => {
            RemoteSource::Registry { file, module: module.reference, is_tfr: is_of_unit }
        }
    }
}

//! Lists the remote sources in a command's project, from the files on disk and without fetching.

use std::collections::BTreeSet;
use std::ffi::OsString;

use super::NotMirrored;
use super::command::tool_of;
use super::search::{Search, SearchResult};
use super::terraform::{ModuleCall, RemotePackage};
use super::terragrunt::Catalogs;
use crate::config::Environment;
use crate::hcl::on_large_stack;

#[derive(Default)]
pub struct RemoteSources {
    /// The sources in a registry or a git repository.
    pub calls: Vec<ModuleCall>,
    pub not_mirrored: Vec<NotMirrored>,
    /// The host that `localterraform.com` stands for, if that is the same in every project.
    pub generic_host: Option<String>,
}

/// `command` is a program and its arguments. Unreadable files are skipped, since the command will
/// report them itself. Blocks.
pub fn remote_sources(command: &[OsString], environment: &Environment) -> RemoteSources {
    // The tools fetch modules only in `init` and `get`. Any other program may be their wrapper.
    if tool_of(command).is_some() && !command.iter().any(|word| word == "init" || word == "get") {
        return RemoteSources::default();
    }
    let found = Search::of_command(command, environment).run(&Catalogs::new()).unwrap_or_default();
    let SearchResult { mut projects, remote_units, components: mut calls, mut problems, .. } =
        found;
    calls.extend(remote_units.iter().filter_map(|unit| unit.call.clone()));
    on_large_stack(|| projects.extend(remote_units.iter().map(|unit| unit.project(None)))).ok();
    let mut hosts = BTreeSet::new();
    for mut project in projects {
        let host = project.needs.generic_host;
        project.needs.calls.iter_mut().for_each(|call| call.resolve_generic_host(host.as_deref()));
        hosts.extend(host);
        calls.extend(project.needs.calls);
        problems.append(project.needs.problems);
    }
    calls.retain(|call| !matches!(&call.package, RemotePackage::Git(git) if git.is_local()));
    let generic_host = hosts.pop_first().filter(|_| hosts.is_empty());
    RemoteSources { calls, not_mirrored: problems.not_mirrored, generic_host }
}

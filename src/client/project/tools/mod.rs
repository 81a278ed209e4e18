//! Detects whether a project is run with Terraform or OpenTofu. The two have different default
//! registries, so a wrong guess fetches files that the project never asks for. Everything here
//! blocks, and must run inside `on_large_stack`.

mod pipelines;
mod version_managers;

use std::collections::BTreeSet;

use super::terraform::{ModuleFiles, Tool, ToolHint, VfsPath, lock_file_in, parse_lock_file};
use crate::client::shim::is_installed;
use crate::config::Environment;
use crate::ecosystems::terraform::address::PUBLIC_HOSTS;

pub const NO_HINT: &str = "nothing shows which tool runs it";

/// The inputs to the detection that are the same for every project.
#[derive(Clone, Default)]
pub struct ToolDetector {
    pub environment: Environment,
    /// The registry for addresses without a host, if the user chose one.
    pub default_host: Option<String>,
    /// The public registries that no upstream of the context serves.
    pub unserved_hosts: Vec<&'static str>,
    pub pipelines: pipelines::Pipelines,
}

impl ToolDetector {
    /// The one or two tools for the project in `folder`, before its configuration has been read.
    pub fn tools_of(&self, folder: &VfsPath) -> Vec<Tool> {
        let mut hints = self.hints_in_project(folder);
        if hints.is_empty() {
            hints.push(self.guess(folder));
        }
        self.tools_from_hints(hints)
    }

    /// The hints in the lock file, the version managers' files and the `.tofu` files.
    pub fn hints_in_project(&self, folder: &VfsPath) -> Vec<ToolHint> {
        let mut hints = hints_in_lock_file(folder);
        hints.extend(version_managers::in_project(folder, &self.environment));
        let files = ModuleFiles::configuration(folder).ok();
        let Some(files) = files.filter(ModuleFiles::has_tofu_files) else { return hints };
        // `a.tofu` beside `a.tf` means that the project supports both tools. Other `.tofu` files
        // may mean so too, if the project has no other hint and this machine suggests Terraform.
        let may_serve_both =
            files.has_replacements() || (hints.is_empty() && !self.guess(folder).is_opentofu);
        hints.push(ToolHint::of_opentofu("it has a .tofu file"));
        if may_serve_both && super::terraform::is_complete_for_terraform(&files) {
            hints.push(ToolHint::of_terraform("its .tf files can do without its .tofu files"));
        }
        hints
    }

    /// The one tool that the repository's pipelines install, if the context serves its registry.
    pub fn hint_in_pipelines(&self, folder: &VfsPath) -> Option<ToolHint> {
        self.pipelines.only_tool(folder, &self.environment).filter(|hint| !self.is_unserved(hint))
    }

    /// Guesses from the repository's pipelines, or else from the user's version managers, or else
    /// from `PATH`. The default is Terraform.
    fn guess(&self, folder: &VfsPath) -> ToolHint {
        if let Some(hint) = self.hint_in_pipelines(folder) {
            return hint;
        }
        let only = |mut hints: Vec<ToolHint>| if hints.len() == 1 { hints.pop() } else { None };
        let hint = only(version_managers::of_user(folder, &self.environment));
        let hint = hint.or_else(|| only(self.installed())).filter(|hint| !self.is_unserved(hint));
        hint.unwrap_or_else(|| ToolHint::of_terraform(NO_HINT))
    }

    pub fn installed(&self) -> Vec<ToolHint> {
        let folders = std::env::split_paths(self.environment.get("PATH").unwrap_or_default());
        let terraform = folders.map(|folder| folder.join("terraform")).find(|file| file.is_file());
        // For the sake of scripts, `terraform` is often a symlink to `tofu`.
        let real = terraform.and_then(|file| file.canonicalize().ok());
        let is_link_to_tofu = real.is_some_and(|file| file.ends_with("tofu"));
        let has_terraform = is_installed(&self.environment, "terraform") && !is_link_to_tofu;
        let has_tofu = is_installed(&self.environment, "tofu") || is_link_to_tofu;
        let terraform =
            has_terraform.then(|| ToolHint::of_terraform("`terraform` is the tool on PATH"));
        let opentofu = has_tofu.then(|| ToolHint::of_opentofu("`tofu` is the tool on PATH"));
        terraform.into_iter().chain(opentofu).collect()
    }

    /// Whether the context serves the other tool's registry, but not the hinted tool's.
    fn is_unserved(&self, hint: &ToolHint) -> bool {
        self.default_host.is_none()
            && self.unserved_hosts == [Tool::new(hint.is_opentofu, None).default_host]
    }

    /// The tools that the hints suggest, each with its first reason.
    pub fn tools_from_hints(&self, mut hints: Vec<ToolHint>) -> Vec<Tool> {
        hints.sort_by_key(|hint| hint.is_opentofu);
        hints.dedup_by_key(|hint| hint.is_opentofu);
        let host = self.default_host.as_deref();
        if hints.len() > 1 {
            // If the user chose one tool's public registry, that decides between the tools.
            hints.retain(|hint| match host.filter(|host| PUBLIC_HOSTS.contains(host)) {
                Some(host) => host == Tool::new(hint.is_opentofu, None).default_host,
                None => !self.is_unserved(hint),
            });
        }
        hints.into_iter().map(|hint| Tool::from_hint(hint, host)).collect()
    }
}

/// A lock file's first line names the tool that wrote it. The providers' hosts are a weaker hint,
/// since either tool may name the other's registry explicitly.
fn hints_in_lock_file(folder: &VfsPath) -> Vec<ToolHint> {
    let Some(text) = lock_file_in(folder).and_then(|file| file.text()) else { return Vec::new() };
    let locked = parse_lock_file(&text).unwrap_or_default();
    let [of_terraform, of_opentofu] = PUBLIC_HOSTS.map(|host| {
        let there = locked.iter().filter(|entry| entry.reference.scope.as_deref() == Some(host));
        there.map(|entry| entry.reference.name.to_lowercase()).collect::<BTreeSet<_>>()
    });
    let header = text.trim_start().lines().next().filter(|line| line.starts_with('#'));
    let is_written_by = |command| header.is_some_and(|line| line.contains(command));
    let by_terraform = is_written_by("terraform init");
    let by_tofu = is_written_by("tofu init");
    let is_for_both = !of_terraform.is_disjoint(&of_opentofu);
    let mut hints = Vec::new();
    if by_tofu
        || !of_opentofu.is_empty() && (is_for_both || !by_terraform || of_terraform.is_empty())
    {
        hints.push(ToolHint::of_opentofu("its lock file is OpenTofu's"));
    }
    if by_terraform || is_for_both || !of_terraform.is_empty() && !by_tofu {
        hints.push(ToolHint::of_terraform("its lock file is Terraform's"));
    }
    hints
}

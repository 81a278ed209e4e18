//! Which of Terraform and OpenTofu a project is run with. They take an address without a host from
//! different registries, so the wrong guess fetches files that the project never asks for.
//! Everything here blocks, and must run inside `on_large_stack`.

mod version_managers;

use std::collections::BTreeSet;
use std::path::Path;

use super::terraform::{Files, Place, Sign, Tool, lock_file_in, parse_lock_file};
use crate::client::shim::is_installed;
use crate::config::Environment;
use crate::ecosystems::terraform::address::PUBLIC_HOSTS;

pub const NO_SIGN: &str = "nothing shows which tool runs it";

/// What the command knows about every project.
#[derive(Clone, Default)]
pub struct Circumstances {
    pub environment: Environment,
    /// The host of addresses that name none, if the user chose one.
    pub default_host: Option<String>,
    /// The public registries that no upstream of the context serves.
    pub unserved_hosts: Vec<&'static str>,
}

impl Circumstances {
    /// The one or two tools for the project in `folder`, before its configuration has been read.
    pub fn tools_of(&self, folder: &Place) -> Vec<Tool> {
        let mut signs = self.signs_in_project(folder);
        if signs.is_empty() {
            signs.push(self.guess(folder));
        }
        self.tools_shown_by(signs)
    }

    /// What the lock file, the version managers' files and the `.tofu` files show.
    pub fn signs_in_project(&self, folder: &Place) -> Vec<Sign> {
        let mut signs =
            lock_file_in(folder).map(|file| signs_in_lock_file(&file)).unwrap_or_default();
        signs.extend(version_managers::in_project(folder, &self.environment));
        let Some(files) = Files::configuration(folder).ok().filter(Files::has_opentofus) else {
            return signs;
        };
        // A twin is written for the sake of both tools. Other `.tofu` files may be too, which counts
        // only if nothing else tells.
        let may_serve_both =
            files.has_twins() || (signs.is_empty() && !self.guess(folder).is_opentofu);
        signs.push(Sign::of_opentofu("it has a .tofu file"));
        if may_serve_both && super::terraform::is_whole_without_opentofus(&files) {
            signs.push(Sign::of_terraform("its .tf files can do without its .tofu files"));
        }
        signs
    }

    /// Goes by what the user has set up on this machine.
    fn guess(&self, folder: &Place) -> Sign {
        let is_alone = |signs: &Vec<Sign>| signs.len() == 1;
        let signs = Some(version_managers::of_user(folder, &self.environment)).filter(is_alone);
        let signs = signs.or_else(|| Some(self.installed()).filter(is_alone));
        let sign = signs.into_iter().flatten().find(|sign| !self.is_passed_over(sign));
        sign.unwrap_or_else(|| Sign::of_terraform(NO_SIGN))
    }

    pub fn installed(&self) -> Vec<Sign> {
        let folders = std::env::split_paths(self.environment.get("PATH").unwrap_or_default());
        let terraform = folders.map(|folder| folder.join("terraform")).find(|file| file.is_file());
        // OpenTofu is often linked under Terraform's name, for the sake of scripts.
        let real = terraform.and_then(|file| file.canonicalize().ok());
        let is_link_to_tofu = real.is_some_and(|file| file.ends_with(Path::new("tofu")));
        let has_terraform = is_installed(&self.environment, "terraform") && !is_link_to_tofu;
        let has_tofu = is_installed(&self.environment, "tofu") || is_link_to_tofu;
        let terraform =
            has_terraform.then(|| Sign::of_terraform("`terraform` is the tool on PATH"));
        let opentofu = has_tofu.then(|| Sign::of_opentofu("`tofu` is the tool on PATH"));
        terraform.into_iter().chain(opentofu).collect()
    }

    /// Whether the context serves the other tool's registry, and not this one's.
    fn is_passed_over(&self, sign: &Sign) -> bool {
        self.default_host.is_none()
            && self.unserved_hosts == [Tool::new(sign.is_opentofu, None).default_host]
    }

    /// One tool for each that the signs show, with the first reason for it.
    pub fn tools_shown_by(&self, mut signs: Vec<Sign>) -> Vec<Tool> {
        signs.sort_by_key(|sign| sign.is_opentofu);
        signs.dedup_by_key(|sign| sign.is_opentofu);
        let host = self.default_host.as_deref();
        if signs.len() > 1 {
            // To choose one tool's registry is to choose that tool.
            let is_chosen = |sign: &Sign| match host.filter(|host| PUBLIC_HOSTS.contains(host)) {
                Some(host) => host == Tool::new(sign.is_opentofu, None).default_host,
                None => !self.is_passed_over(sign),
            };
            signs.retain(is_chosen);
        }
        signs.into_iter().map(|sign| Tool::shown_by(sign, host)).collect()
    }
}

/// The first line names the tool that wrote the file. The hosts tell less, since either tool may use
/// the other's registry by name.
fn signs_in_lock_file(file: &Place) -> Vec<Sign> {
    let text = file.text().unwrap_or_default();
    let locked = parse_lock_file(&text).unwrap_or_default();
    let [of_terraform, of_opentofu] = PUBLIC_HOSTS.map(|host| {
        let there = locked.iter().filter(|entry| entry.reference.scope.as_deref() == Some(host));
        there.map(|entry| entry.reference.name.to_lowercase()).collect::<BTreeSet<_>>()
    });
    let header = text.trim_start().lines().next().filter(|line| line.starts_with('#'));
    let is_written_by = |command| header.is_some_and(|line| line.contains(command));
    let (by_terraform, by_tofu) = (is_written_by("terraform init"), is_written_by("tofu init"));
    let is_for_both = !of_terraform.is_disjoint(&of_opentofu);
    let mut signs = Vec::new();
    if by_tofu
        || !of_opentofu.is_empty() && (is_for_both || !by_terraform || of_terraform.is_empty())
    {
        signs.push(Sign::of_opentofu("its lock file is OpenTofu's"));
    }
    if by_terraform || is_for_both || !of_terraform.is_empty() && !by_tofu {
        signs.push(Sign::of_terraform("its lock file is Terraform's"));
    }
    signs
}

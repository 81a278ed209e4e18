//! Finds which tool a repository's CI pipelines install.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use super::version_managers::nearest_in_project;
use crate::client::project::terraform::{ToolHint, VfsPath};
use crate::config::Environment;

const WORKFLOW_FOLDERS: [&str; 4] =
    [".github/workflows", ".forgejo/workflows", ".gitea/workflows", ".circleci"];
const ACTIONS_FOLDER: &str = ".github/actions";
const FILES: [&str; 4] =
    [".gitlab-ci.yml", "azure-pipelines.yml", "bitbucket-pipelines.yml", "atlantis.yaml"];

/// The actions, images and settings that install a tool, each with whether that is OpenTofu.
const INSTALLERS: [(&str, bool); 11] = [
    ("opentofu/setup-opentofu", true),
    ("ghcr.io/opentofu/opentofu", true),
    ("components/opentofu", true),
    ("get.opentofu.org", true),
    ("dflook/tofu-", true),
    ("tofu_version:", true),
    ("terraform_distribution: opentofu", true),
    ("hashicorp/setup-terraform", false),
    ("hashicorp/terraform:", false),
    ("releases.hashicorp.com/terraform/", false),
    ("dflook/terraform-", false),
];

/// The hints of each folder that has been read. Every project of a repository asks for the same.
#[derive(Clone, Default)]
pub struct Pipelines(Arc<Mutex<HashMap<PathBuf, Vec<ToolHint>>>>);

impl Pipelines {
    /// The tool that the pipelines of the project in `folder` install, if they install only one.
    pub fn only_tool(&self, folder: &VfsPath, environment: &Environment) -> Option<ToolHint> {
        let hints = nearest_in_project(folder, environment, |folder| {
            let mut known = self.0.lock();
            known.entry(folder.path().to_owned()).or_insert_with(|| in_folder(folder)).clone()
        });
        let first = hints.first()?;
        hints.iter().all(|hint| hint.is_opentofu == first.is_opentofu).then(|| first.clone())
    }
}

fn in_folder(folder: &VfsPath) -> Vec<ToolHint> {
    let children = |inner: &VfsPath| inner.children().unwrap_or_default();
    let mut folders = children(&folder.join(ACTIONS_FOLDER));
    folders.extend(WORKFLOW_FOLDERS.map(|name| folder.join(name)));
    let files = folders.iter().flat_map(children).chain(FILES.map(|name| folder.join(name)));
    let mut hints = Vec::new();
    for file in files.filter(|file| [".yml", ".yaml"].iter().any(|end| file.name().ends_with(end)))
    {
        let text = file.text().unwrap_or_default().to_lowercase();
        let code = Vec::from_iter(text.lines().filter_map(|line| line.split('#').next()));
        for (marker, is_opentofu) in INSTALLERS {
            if code.iter().any(|line| line.contains(marker)) {
                hints.push(ToolHint { is_opentofu, reason: format!("{file} installs its tool") });
            }
        }
    }
    hints
}

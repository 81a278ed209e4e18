//! A root module, with its variable files, its lock file and its vendored providers.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::files::is_auto_tfvars;
use super::lock_file::{LockEntry, lock_file_in, read_lock_file};
use super::{Needs, Tool, VfsPath, variables};
use crate::hcl::Value;

/// A root module, which `init` would be run in, as one tool reads it.
#[derive(Default)]
pub struct Project {
    /// The project's name in messages.
    pub name: String,
    /// The folder on disk that the user runs the project from, if it has one.
    pub folder: Option<PathBuf>,
    pub needs: Needs,
    pub locked: Vec<LockEntry>,
    pub tool: Tool,
    /// The lower-case addresses of the providers in the project's `terraform.d/plugins`.
    pub vendored: BTreeSet<String>,
}

impl Project {
    /// `inputs` and `overrides` are maps of variable values. From lowest to highest precedence,
    /// values come from `inputs`, the `.tfvars` files that load automatically, and `overrides`.
    pub fn read(
        folder: &VfsPath,
        mut inputs: Vec<Value>,
        overrides: Vec<Value>,
        tool: Tool,
    ) -> Project {
        let mut tfvars = folder.children().unwrap_or_default();
        tfvars.retain(|file| is_auto_tfvars(&file.name()));
        tfvars.sort_by_key(|file| file.name().contains(".auto."));
        inputs.extend(tfvars.iter().map(|file| Value::deferred(variables::from_tfvars(file))));
        inputs.extend(overrides);
        Project::with_needs(folder, Needs::of_project(folder, inputs, &tool), tool)
    }

    /// Reads the Terraform stack in `folder`.
    pub fn read_stack(folder: &VfsPath, tool: Tool) -> Project {
        Project::with_needs(folder, Needs::of_stack(folder, &tool), tool)
    }

    fn with_needs(folder: &VfsPath, mut needs: Needs, tool: Tool) -> Project {
        let locked = lock_file_in(folder).map_or(Ok(Vec::new()), |file| read_lock_file(&file));
        let locked = needs.problems.record(locked).unwrap_or_default();
        Project {
            name: folder.to_string(),
            folder: folder.disk_paths().pop(),
            needs,
            locked,
            tool,
            vendored: vendored_in(folder),
        }
    }
}

/// The providers in `terraform.d/plugins/HOST/NAMESPACE/NAME`. The tools ask no registry for them.
fn vendored_in(root: &VfsPath) -> BTreeSet<String> {
    let children = |folder: &VfsPath| folder.children().unwrap_or_default();
    let hosts = children(&root.join("terraform.d/plugins"));
    let namespaces: Vec<VfsPath> = hosts.iter().flat_map(children).collect();
    let providers = namespaces.iter().flat_map(children).filter(|path| !children(path).is_empty());
    let address = |provider: VfsPath| {
        let parts = [provider.parent().parent(), provider.parent(), provider];
        parts.map(|part| part.name().to_lowercase()).join("/")
    };
    providers.map(address).collect()
}

//! Recognises Terragrunt's files by name.

use crate::client::project::terraform::{VfsPath, is_project_file};

/// Where a folder has both, Terragrunt takes the first.
pub const UNIT_FILES: [&str; 2] = ["terragrunt.hcl.json", "terragrunt.hcl"];
pub const STACK_FILE: &str = "terragrunt.stack.hcl";

pub fn unit_file_in(folder: &VfsPath) -> Option<VfsPath> {
    UNIT_FILES.iter().map(|name| folder.join(name)).find(VfsPath::exists)
}

pub fn is_unit(folder: &VfsPath) -> bool {
    unit_file_in(folder).is_some()
}

pub fn is_stack(folder: &VfsPath) -> bool {
    folder.join(STACK_FILE).exists()
}

pub fn is_unit_or_stack_file(name: &str) -> bool {
    UNIT_FILES.contains(&name) || name == STACK_FILE
}

/// Whether to load this file from a stack's remote source. Includes what `file()` commonly reads.
pub fn is_catalog_file(path: &str) -> bool {
    let endings =
        [".hcl", ".json", ".yaml", ".yml", ".tfvars", ".tpl", ".tftpl", ".tmpl", ".txt", "version"];
    is_project_file(path)
        || endings.iter().any(|ending| path.to_ascii_lowercase().ends_with(ending))
}

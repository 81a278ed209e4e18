//! Works out from its files what a Terraform or OpenTofu configuration will fetch. Everything here
//! blocks, and whatever parses a configuration must run inside [`crate::hcl::on_large_stack`].

mod blocks;
pub mod constraints;
mod files;
pub mod generic_host;
mod lock_file;
mod module;
mod needs;
mod problems;
mod project;
mod source;
mod state;
mod tool;
mod tree;
pub mod variables;
mod vfs;

pub use files::{
    ModuleFiles, has_configuration, is_configuration, is_project_file, is_stack_file, stack_files,
};
pub use lock_file::{LOCK_FILE, LockEntry, address, lock_file_in, parse_lock_file};
pub use module::{generic_host_in, is_complete_for_terraform};
pub use needs::{Needs, SeenModules};
pub use problems::Problems;
pub use project::Project;
pub use source::{
    Dialect, GitSource, ModuleCall, ParsedSource, RemotePackage, SourceText, git_dir_in,
};
pub use tool::{Tool, ToolHint};
pub use tree::FetchedTree;
pub use vfs::{GeneratedFile, VfsPath};

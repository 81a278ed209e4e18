//! The tool that reads a project, Terraform or OpenTofu, and the settings that affect the reading.

use super::generic_host::HostSettings;
use super::vfs::VfsPath;
use crate::config::Environment;
use crate::ecosystems::terraform::address::PUBLIC_HOSTS;

pub const DEFAULT_WORKSPACE: &str = "default";

#[derive(Clone, Default)]
pub struct Tool {
    pub is_opentofu: bool,
    /// The registry for addresses without a host, such as `hashicorp/aws`.
    pub default_host: String,
    pub workspace: String,
    pub host_settings: HostSettings,
    /// Why this tool was chosen. `None` if the user named the tool or its registry.
    pub reason: Option<String>,
}

/// A finding that suggests which tool a project is run with.
#[derive(Clone)]
pub struct ToolHint {
    pub is_opentofu: bool,
    /// A clause that can follow "because".
    pub reason: String,
}

impl ToolHint {
    pub fn of_opentofu(reason: impl Into<String>) -> ToolHint {
        ToolHint { is_opentofu: true, reason: reason.into() }
    }

    pub fn of_terraform(reason: impl Into<String>) -> ToolHint {
        ToolHint { is_opentofu: false, reason: reason.into() }
    }
}

impl Tool {
    pub fn new(is_opentofu: bool, chosen_host: Option<&str>) -> Tool {
        let [terraform, opentofu] = PUBLIC_HOSTS;
        let default_host = chosen_host.unwrap_or(if is_opentofu { opentofu } else { terraform });
        Tool {
            is_opentofu: is_opentofu || default_host == opentofu,
            default_host: default_host.to_owned(),
            workspace: DEFAULT_WORKSPACE.to_owned(),
            host_settings: HostSettings::default(),
            reason: None,
        }
    }

    pub fn from_hint(hint: ToolHint, chosen_host: Option<&str>) -> Tool {
        let reason = chosen_host.is_none().then_some(hint.reason);
        Tool { reason, ..Tool::new(hint.is_opentofu, chosen_host) }
    }

    /// Sets the workspace from `TF_WORKSPACE`, or else to the one selected in `folder`, and reads
    /// what else names the backend's host. Blocks.
    pub fn in_workspace_of(self, folder: &VfsPath, environment: &Environment) -> Tool {
        let data = folder.join(environment.get("TF_DATA_DIR").unwrap_or(".terraform"));
        let selected = data.join("environment").text();
        let workspace = environment.get("TF_WORKSPACE").or(selected.as_deref()).map(str::trim);
        let workspace = workspace.filter(|name| !name.is_empty()).unwrap_or(DEFAULT_WORKSPACE);
        let host_settings = HostSettings::read(&data, environment);
        Tool { workspace: workspace.to_owned(), host_settings, ..self }
    }
}

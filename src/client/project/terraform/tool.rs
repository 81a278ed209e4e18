//! Terraform or OpenTofu, as it will read a project.

use super::place::Place;
use crate::config::Environment;
use crate::ecosystems::terraform::address::PUBLIC_HOSTS;

pub const DEFAULT_WORKSPACE: &str = "default";

#[derive(Clone, Default)]
pub struct Tool {
    pub is_opentofu: bool,
    /// The host of addresses that name none.
    pub default_host: String,
    pub workspace: String,
    /// Why this tool was taken, unless the user named it or its host.
    pub reason: Option<String>,
}

/// Something that shows which tool a project is run with.
#[derive(Clone)]
pub struct Sign {
    pub is_opentofu: bool,
    /// A clause that can follow "because".
    pub reason: String,
}

impl Sign {
    pub fn of_opentofu(reason: impl Into<String>) -> Sign {
        Sign { is_opentofu: true, reason: reason.into() }
    }

    pub fn of_terraform(reason: impl Into<String>) -> Sign {
        Sign { is_opentofu: false, reason: reason.into() }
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
            reason: None,
        }
    }

    pub fn shown_by(sign: Sign, chosen_host: Option<&str>) -> Tool {
        let reason = chosen_host.is_none().then_some(sign.reason);
        Tool { reason, ..Tool::new(sign.is_opentofu, chosen_host) }
    }

    /// The same, in the workspace that is selected for the project in `folder`. Blocks.
    pub fn in_workspace_of(self, folder: &Place, environment: &Environment) -> Tool {
        let data = folder.join(environment.get("TF_DATA_DIR").unwrap_or(".terraform"));
        let selected = data.join("environment").text();
        let workspace = environment.get("TF_WORKSPACE").or(selected.as_deref()).map(str::trim);
        let workspace = workspace.filter(|name| !name.is_empty()).unwrap_or(DEFAULT_WORKSPACE);
        Tool { workspace: workspace.to_owned(), ..self }
    }
}

//! `localterraform.com`, the generic host name. In a project that has a `cloud` block or a
//! `remote` backend, the tools take it for the host of that block.

use serde_json::Value;

use super::variables::text_of;
use super::vfs::VfsPath;
use crate::base::{Reference, normal_host};
use crate::config::Environment;
use crate::hcl::Block;

pub const GENERIC_HOST: &str = "localterraform.com";
pub const DEFAULT_CLOUD_HOST: &str = "app.terraform.io";

/// What names a project's host, apart from its configuration.
#[derive(Clone, Default)]
pub struct HostSettings {
    /// `TF_CLOUD_HOSTNAME`, for a `cloud` block that has no `hostname`.
    for_cloud: Option<String>,
    /// The `hostname` that an earlier `init` was given, for a backend that has none.
    saved: Option<String>,
    /// The `hostname` in `-backend-config`, which overrides a backend's own.
    pub from_flags: Option<String>,
}

impl HostSettings {
    /// `data` is the tool's own folder, which is usually `.terraform`. Blocks.
    pub fn read(data: &VfsPath, environment: &Environment) -> HostSettings {
        let saved = || {
            let state: Value =
                serde_json::from_str(&data.join("terraform.tfstate").text()?).ok()?;
            Some(state.pointer("/backend/config/hostname")?.as_str()?.to_owned())
        };
        let for_cloud = environment.get("TF_CLOUD_HOSTNAME").map(str::to_owned);
        HostSettings { for_cloud, saved: saved(), from_flags: None }
    }

    /// The host that the generic name stands for under a root module's `backend` or `cloud` block.
    pub fn host_for(&self, backend: &Block) -> Option<String> {
        let written = text_of(backend, "hostname").filter(|host| !host.is_empty());
        let host = match (backend.kind.as_str(), backend.label.as_str()) {
            ("cloud", _) => written.or(self.for_cloud.clone()),
            ("backend", "remote") => self.from_flags.clone().or(written).or(self.saved.clone()),
            _ => return None,
        };
        normal_host(host.as_deref().filter(|host| !host.is_empty()).unwrap_or(DEFAULT_CLOUD_HOST))
    }
}

/// Moves `reference` to `host` if it has the generic host name.
pub fn resolve(reference: &mut Reference, host: Option<&str>) {
    if let Some(host) = host.filter(|_| reference.scope.as_deref() == Some(GENERIC_HOST))
        && let Ok(moved) = Reference::of_kind(
            reference.kind,
            &format!("{host}/{}@{}", reference.name, reference.versions),
        )
    {
        *reference = moved;
    }
}

//! Reads the providers in a local state file. `init` installs them even when the configuration no
//! longer names them, since it takes a provider to destroy its resources.

use std::collections::BTreeSet;

use serde::Deserialize;

use super::module::is_built_in;
use super::problems::Problems;
use super::source::SourceText;
use super::tool::{DEFAULT_WORKSPACE, Tool};
use super::variables::text_of;
use super::vfs::VfsPath;
use crate::ecosystems::common::Wanted;
use crate::hcl::Block;

#[derive(Deserialize)]
struct StateFile {
    resources: Vec<Resource>,
}

#[derive(Deserialize)]
struct Resource {
    /// Such as `module.net.provider["registry.terraform.io/hashicorp/aws"].west`.
    provider: String,
}

/// A state that cannot be parsed may be encrypted, so it gives no providers and no error.
pub fn providers(
    root: &VfsPath,
    backend: &Block,
    tool: &Tool,
    problems: &mut Problems,
) -> Vec<Wanted> {
    // Under another backend, a state that has yet to be migrated is at the default path.
    let setting = |key| text_of(backend, key).filter(|_| backend.label == "local");
    let path = |key, default: &str| root.join(setting(key).unwrap_or(default.into()));
    let file = match tool.workspace.as_str() {
        DEFAULT_WORKSPACE => path("path", "terraform.tfstate"),
        other => path("workspace_dir", "terraform.tfstate.d").join(other).join("terraform.tfstate"),
    };
    if let Err(problem) = file.read()
        && file.exists()
    {
        let remedy = "name any provider that only the state has as another target";
        problems.cannot_mirror(&file.to_string(), "the state's providers", &problem, remedy);
    }
    let state = file.text().and_then(|text| serde_json::from_str::<StateFile>(&text).ok());
    let resources = state.iter().flat_map(|state| &state.resources);
    let addresses: BTreeSet<&str> =
        resources.filter_map(|resource| resource.provider.split('"').nth(1)).collect();
    let default_host = &tool.default_host;
    let wanted = |text| SourceText { text, version: None, file: "", default_host }.provider().ok();
    addresses.into_iter().filter(|text| !is_built_in(text)).filter_map(wanted).collect()
}

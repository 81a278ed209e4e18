//! What a project has without the mirror: what `init` has installed, and the providers in local
//! folders. An offline command that fails does not lack any of that. Everything here blocks.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::nearby::any_file;
use super::terraform::{ModuleCall, RemotePackage, address};
use crate::base::{normal_host, read_text_file};
use crate::config::Environment;
use crate::ecosystems::common::Wanted;
use crate::ecosystems::terraform::location::Parts;

#[derive(Default)]
pub struct Installed {
    /// `init` was given `-plugin-dir`, and so asks no registry for any provider.
    has_plugin_dir: bool,
    /// The address and the version of each provider.
    providers: BTreeSet<(String, String)>,
    modules: Vec<InstalledModule>,
}

/// An entry in `modules.json`.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct InstalledModule {
    source: String,
    #[serde(default)]
    version: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ModuleManifest {
    modules: Vec<InstalledModule>,
}

impl Installed {
    /// Reads the project or Terragrunt unit in `folder`. `mirrors` are the user's provider folders.
    pub fn read(folder: &Path, mirrors: &[PathBuf], environment: &Environment) -> Installed {
        let name = environment.get("TF_DATA_DIR").unwrap_or(".terraform");
        let mut data_folders = vec![folder.join(name)];
        any_file(&folder.join(".terragrunt-cache"), |found, path| {
            data_folders.extend((found == name).then_some(path));
            false
        });
        let mut installed = Installed::default();
        for data in data_folders {
            installed.has_plugin_dir |= data.join("plugin_path").is_file();
            installed.add_providers(&data.join("providers"));
            let text = read_text_file(&data.join("modules/modules.json")).unwrap_or_default();
            let manifest = serde_json::from_str::<ModuleManifest>(&text);
            installed.modules.extend(manifest.into_iter().flat_map(|manifest| manifest.modules));
        }
        mirrors.iter().for_each(|mirror| installed.add_providers(&folder.join(mirror)));
        installed
    }

    /// Adds each `HOST/NAMESPACE/TYPE/VERSION`, and each zip that stands in a version's place.
    fn add_providers(&mut self, top: &Path) {
        let inside = |folder: PathBuf| folder.read_dir().into_iter().flatten().flatten();
        let children = |folder: PathBuf| inside(folder).map(|entry| entry.path());
        for path in
            children(top.to_owned()).flat_map(children).flat_map(children).flat_map(children)
        {
            let inner = path.strip_prefix(top).unwrap_or(&path).to_string_lossy().to_lowercase();
            let [host, namespace, name, last] = Vec::from_iter(inner.split('/'))[..] else {
                continue;
            };
            let zipped = last.strip_prefix(&format!("terraform-provider-{name}_"));
            let version = zipped.and_then(|rest| rest.split('_').next()).unwrap_or(last);
            let host = normal_host(host).unwrap_or_default();
            self.providers.insert((format!("{host}/{namespace}/{name}"), version.to_owned()));
        }
    }

    pub fn has_provider(&self, wanted: &Wanted) -> bool {
        let own = address(&wanted.reference);
        let fits =
            |(address, version): &(String, String)| *address == own && wanted.allows(version);
        self.has_plugin_dir || self.providers.iter().any(fits)
    }

    pub fn has_module(&self, call: &ModuleCall) -> bool {
        self.modules.iter().any(|InstalledModule { source, version }| {
            let parts = Parts::of(source);
            match &call.package {
                RemotePackage::Registry(module) => {
                    parts.address.eq_ignore_ascii_case(&address(&module.reference))
                        && module.allows(version)
                }
                RemotePackage::Git(git) => {
                    parts.address == git.raw_url.reveal() && parts.non_empty("ref") == git.revision
                }
            }
        })
    }
}

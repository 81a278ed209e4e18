//! Where Terraform and OpenTofu look for the user's configuration and plugins. Everything blocks.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use crate::base::read_text_file;
use crate::client::shim::InstalledShim;
use crate::config::Environment;
use crate::verify::Digest;

pub const CONFIG_VARIABLE: &str = "TF_CLI_CONFIG_FILE";

/// The entries of a folder, sorted by name. An unreadable folder has none.
pub fn entries(folder: &Path) -> BTreeSet<PathBuf> {
    std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}

pub fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

/// The host, the name and the folder of each provider in `top/HOST/NAMESPACE/TYPE`.
pub fn providers_in(top: &Path) -> Vec<(String, String, PathBuf)> {
    let mut providers = Vec::new();
    for host in entries(top) {
        for folder in entries(&host).iter().flat_map(|namespace| entries(namespace)) {
            let name = folder.strip_prefix(&host).unwrap_or(&folder).display().to_string();
            providers.push((name_of(&host), name, folder));
        }
    }
    providers
}

/// The file that the tool would find in [`CONFIG_VARIABLE`].
pub fn named(environment: &Environment, tool: &str) -> Option<PathBuf> {
    // Inside another `exec`, the tool's own file is the one that its shim there would give it.
    let outer = InstalledShim::find(environment, Path::new(tool))
        .and_then(|outer| outer.value_of(environment, CONFIG_VARIABLE));
    outer.map(PathBuf::from).or_else(|| environment.path(CONFIG_VARIABLE))
}

/// The configuration files that the tool reads, in order, if [`CONFIG_VARIABLE`] is set to `named`.
pub fn configuration(
    environment: &Environment,
    tool: &str,
    named: Option<PathBuf>,
) -> Vec<PathBuf> {
    if let Some(chosen) = named.or_else(|| environment.path("TERRAFORM_CONFIG")) {
        return Vec::from_iter(chosen.exists().then_some(chosen));
    }
    let home = environment.home();
    let is_tofu = tool == "tofu";
    let xdg = environment.path("XDG_CONFIG_HOME").filter(|_| is_tofu);
    let xdg = xdg.map(|folder| folder.join("opentofu"));
    let candidates = [
        is_tofu.then(|| home.join(".tofurc")),
        Some(home.join(".terraformrc")),
        xdg.as_ref().map(|folder| folder.join("tofurc")),
    ];
    let main = candidates.into_iter().flatten().find(|path| path.exists());
    let folder = [Some(home.join(".terraform.d")), xdg].into_iter().flatten().find(|f| f.exists());
    let is_configuration = |path: &PathBuf| {
        path.is_file() && [".tfrc", ".tfrc.json"].iter().any(|end| name_of(path).ends_with(end))
    };
    let others = folder.iter().flat_map(|folder| entries(folder)).filter(is_configuration);
    main.into_iter().chain(others).collect()
}

/// A digest that changes when the files do. A pipe is not read, since that would empty it.
pub fn fingerprint(files: &[PathBuf]) -> Digest {
    let content = |file: &PathBuf| file.is_file().then(|| read_text_file(file));
    Digest::of(format!("{:?}", Vec::from_iter(files.iter().map(|file| (file, content(file))))))
}

/// The folders of the user's own plugins, which is where credentials helpers are.
pub fn plugin_folders(environment: &Environment, tool: &str) -> Vec<PathBuf> {
    let xdg = environment.path("XDG_DATA_HOME").filter(|_| tool == "tofu");
    let xdg = xdg.map(|folder| folder.join("opentofu/plugins"));
    [environment.home().join(".terraform.d/plugins")].into_iter().chain(xdg).collect()
}

/// The folders that a tool takes providers from, unless it has a `provider_installation` block.
pub fn implied_mirrors(environment: &Environment, tool: &str) -> Vec<PathBuf> {
    let data_home = environment.path("XDG_DATA_HOME");
    let data_home = data_home.unwrap_or_else(|| environment.home().join(".local/share"));
    let data_dirs = environment.get("XDG_DATA_DIRS").unwrap_or("/usr/local/share:/usr/share");
    let shared = [data_home].into_iter().chain(std::env::split_paths(data_dirs));
    let all = [PathBuf::from("terraform.d/plugins")]
        .into_iter()
        .chain(plugin_folders(environment, tool))
        .chain(shared.map(|folder| folder.join("terraform/plugins")));
    all.filter(|path| path.is_dir()).filter_map(|path| std::path::absolute(path).ok()).collect()
}

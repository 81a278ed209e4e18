//! Reads the project, lock file and CLI configuration before an `init`. Everything here blocks.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;

use super::arguments::{InitArguments, Variable, parse};
use super::lock_text;
use super::routes::Routes;
use crate::base::{Reference, normal_host};
use crate::client::exec::runs::ToolRun;
use crate::client::project::terraform::{
    LOCK_FILE, LockEntry, Project, Tool, VfsPath, generic_host_in, has_configuration, variables,
};
use crate::client::user::files::{entries, providers_in};
use crate::ecosystems::common::platforms;
use crate::ecosystems::terraform::setup::unicode_host;
use crate::hcl::{Value, on_large_stack};
use crate::store::files_in;

pub struct InitInputs {
    pub run: ToolRun,
    pub arguments: InitArguments,
    pub tool: Tool,
    pub routes: Arc<Routes>,
    pub folder: PathBuf,
    /// The tool's own folder, which is usually `.terraform`.
    pub data_folder: PathBuf,
    pub locked: Vec<LockEntry>,
    /// The lock file's text, if it is a regular file in exactly the format that the tools write.
    pub lock_text: Option<String>,
    /// Modules are already installed; `init` reuses them without `-upgrade`.
    pub has_modules: bool,
}

/// The values that a `-var`, a `-var-file` or a `-backend-config` gives the project in `place`.
fn as_map(flag: &Variable, place: &VfsPath) -> Value {
    match flag {
        Variable::Value(name, value) => Value::map([(name, value.as_str().into())]),
        Variable::File(path) => Value::deferred(variables::from_tfvars(&place.join(path))),
    }
}

/// The tool of `run`, with its settings for the project in `place`.
fn tool_of(run: &ToolRun, arguments: &InitArguments, place: &VfsPath) -> Tool {
    let mut tool = Tool::new(run.tool == "tofu", None).in_workspace_of(place, &run.environment);
    let hostname =
        |flag| Some(as_map(flag, place).select(Some("hostname")).ok()?.as_text().ok()?.to_string());
    tool.host_settings.from_flags = arguments.backend_config.iter().rev().find_map(hostname);
    tool
}

/// The host that `localterraform.com` stands for in `run`, if the run may install anything.
pub fn generic_host_of(run: &ToolRun) -> Option<String> {
    let installs = |word: &String| ["init", "get", "providers"].contains(&word.as_str());
    run.arguments.iter().find(|word| !word.starts_with('-')).filter(|word| installs(word))?;
    // The host is needed even where the other flags are too unusual to prepare the run.
    let arguments = parse(&run.arguments, &run.environment).unwrap_or_default();
    let folder = run.arguments.iter().find_map(|word| word.strip_prefix("-chdir="));
    let place = VfsPath::on_disk(&run.working_folder.join(folder.unwrap_or("."))).ok()?;
    on_large_stack(|| generic_host_in(&place, &tool_of(run, &arguments, &place))).ok()?
}

impl InitInputs {
    /// Returns `None` if the project is missing or invalid, or the run's CLI configuration is.
    pub fn read(run: ToolRun, arguments: InitArguments) -> Option<(InitInputs, Project)> {
        let folder = run.working_folder.join(&arguments.folder).canonicalize().ok()?;
        let place = VfsPath::on_disk(&folder).ok()?;
        let environment = &run.environment;
        let tool = on_large_stack(|| tool_of(&run, &arguments, &place)).ok()?;
        let routes = Arc::new(Routes::read(&run, &folder, &tool.default_host)?);
        if !has_configuration(&place) {
            return None;
        }
        let read = || {
            let from_environment = vec![variables::from_environment(environment)];
            let from_flags = arguments.variables.iter().map(|flag| as_map(flag, &place)).collect();
            Project::read(&place, from_environment, from_flags, tool.clone())
        };
        let mut project = on_large_stack(read).ok()?;
        // The tool stops at a mistake in the project before it fetches anything.
        project.needs.problems.mistakes.is_empty().then_some(())?;
        let lock_file = folder.join(LOCK_FILE);
        // The tools know the file only by its exact name.
        let locked =
            if lock_file.exists() { std::mem::take(&mut project.locked) } else { Vec::new() };
        let is_regular_file = !locked.is_empty() && lock_file.is_file() && !lock_file.is_symlink();
        let lock_text = is_regular_file.then(|| std::fs::read_to_string(&lock_file).ok()).flatten();
        let lock_text = lock_text.filter(|text| lock_text::is_as_written(text, &locked));
        let data_folder = folder.join(environment.get("TF_DATA_DIR").unwrap_or(".terraform"));
        let has_modules = data_folder.join("modules/modules.json").exists();
        let inputs = InitInputs {
            run,
            arguments,
            tool,
            routes,
            folder,
            data_folder,
            locked,
            lock_text,
            has_modules,
        };
        Some((inputs, project))
    }

    /// The folder in which the tool looks for an installed version of a provider.
    pub fn install_folder(&self, provider: &Reference, version: &str) -> PathBuf {
        let host = unicode_host(provider.scope.as_deref().unwrap_or_default());
        let name = provider.name.to_lowercase();
        let versions = self.data_folder.join("providers").join(host).join(name);
        versions.join(version).join(platforms::of_this_machine())
    }

    /// Removes hard-linked providers that are no longer in the lock file. The tool would unpack
    /// over them, and so write to files that other projects may be running.
    pub fn remove_unlocked_links(&self) {
        let locked: BTreeSet<String> = self.locked.iter().map(LockEntry::address).collect();
        for (host, name, folder) in providers_in(&self.data_folder.join("providers")) {
            if locked.contains(&format!("{}/{name}", normal_host(&host).unwrap_or_default())) {
                continue;
            }
            let builds =
                entries(&folder).into_iter().map(|path| path.join(platforms::of_this_machine()));
            let is_linked =
                |file: &PathBuf| file.symlink_metadata().is_ok_and(|metadata| metadata.nlink() > 1);
            for build in builds.filter(|build| !build.is_symlink()) {
                if files_in(&build).is_ok_and(|files| files.iter().all(is_linked)) {
                    std::fs::remove_dir_all(build).ok();
                }
            }
        }
    }
}

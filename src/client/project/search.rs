//! Finds the projects of Terraform, OpenTofu and Terragrunt on disk. Everything here blocks.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::command::{is_tofu, program_contains, working_folder};
use super::exclusion::Exclusion;
use super::terraform::{
    LOCK_FILE, ModuleCall, ModuleFiles, Problems, Project, Tool, ToolHint, VfsPath,
    has_configuration, is_configuration, is_stack_file, lock_file_in, parse_lock_file, stack_files,
    variables,
};
use super::terragrunt::{self, Catalogs, Invocation, Unit};
use super::tools::NO_HINT;
use crate::base::read_text_file;
use crate::config::Environment;
use crate::hcl::on_large_stack;

/// Where to look for projects, and how they will be run.
#[derive(Clone)]
pub struct Search {
    path: PathBuf,
    is_recursive: bool,
    /// Set if the command is Terraform or OpenTofu itself, which ignores Terragrunt's files.
    tool: Option<Tool>,
    invocation: Invocation,
    /// The patterns of the folders that are not searched.
    exclude: Vec<String>,
}

#[derive(Default)]
pub struct SearchResult {
    pub projects: Vec<Project>,
    /// The units whose sources have to be fetched before they can be read in full.
    pub remote_units: Vec<Unit>,
    /// The remote sources of the stacks' components.
    pub components: Vec<ModuleCall>,
    pub problems: Problems,
    /// The patterns that have left a folder out.
    pub excluded_by: BTreeSet<String>,
}

impl Search {
    /// Searches a path that the user names. A folder gives every project in or below it, and a
    /// configuration file gives its folder's project. Any other file is read as a lock file.
    pub fn at(path: &Path, default_host: Option<&str>, environment: &Environment) -> Search {
        let invocation = Invocation::new(environment, default_host, &[]);
        Search {
            path: path.to_owned(),
            is_recursive: true,
            tool: None,
            invocation,
            exclude: Vec::new(),
        }
    }

    /// Searches where a command line works. An unrecognised program may run any of the tools.
    pub fn of_command(command: &[OsString], environment: &Environment) -> Search {
        if program_contains(command, "terragrunt") {
            let invocation = Invocation::new(environment, None, command);
            let path = invocation.working_folder();
            let is_recursive = invocation.is_recursive();
            return Search { path, is_recursive, tool: None, invocation, exclude: Vec::new() };
        }
        let is_tool = is_tofu(command) || program_contains(command, "terraform");
        let tool = is_tool.then(|| Tool::new(is_tofu(command), None));
        let search = Search::at(&working_folder(command), None, environment);
        Search { is_recursive: false, tool, ..search }
    }

    /// Names the public registries that no upstream serves, which helps to choose a project's tool.
    pub fn with_unserved_hosts(mut self, unserved_hosts: Vec<&'static str>) -> Search {
        self.invocation.detector.unserved_hosts = unserved_hosts;
        self
    }

    /// Leaves out the folders that these patterns match. A project may still call modules in them.
    pub fn excluding(self, exclude: &[String]) -> Search {
        Search { exclude: exclude.to_vec(), ..self }
    }

    /// Runs the search. A stack's remote component is followed only if its source is in `catalogs`.
    pub fn run(&self, catalogs: &Catalogs) -> Result<SearchResult, String> {
        on_large_stack(|| {
            if self.path.is_dir() {
                let folder = VfsPath::on_disk(&self.path)?;
                return self.search_folder(&folder, self.is_recursive, catalogs);
            }
            let parent = self.path.parent().filter(|folder| folder.is_dir());
            let folder = VfsPath::on_disk(parent.unwrap_or(Path::new(".")))?;
            let file = folder.join(self.path.file_name().unwrap_or_default());
            let name = &file.name();
            if is_configuration(name)
                || is_stack_file(name)
                || terragrunt::is_unit_or_stack_file(name)
            {
                return self.search_folder(&folder, false, catalogs);
            }
            let locked = parse_lock_file(&read_text_file(&self.path)?)
                .map_err(|problem| format!("cannot parse {}: {problem}", self.path.display()))?;
            let project = Project { locked, ..Project::default() };
            Ok(SearchResult { projects: vec![project], ..SearchResult::default() })
        })?
    }

    fn search_folder(
        &self,
        top: &VfsPath,
        is_recursive: bool,
        catalogs: &Catalogs,
    ) -> Result<SearchResult, String> {
        let mut problems = Problems::default();
        let exclusions = Vec::from_iter(self.exclude.iter().map(|text| Exclusion::new(text)));
        let mut excluded_by = BTreeSet::new();
        let is_excluded = |folder: &VfsPath| {
            let matching = exclusions.iter().filter(|exclusion| exclusion.matches(folder, top));
            let patterns = Vec::from_iter(matching.map(|exclusion| exclusion.text.clone()));
            excluded_by.extend(patterns.iter().cloned());
            !patterns.is_empty()
        };
        let folders = if is_recursive {
            folders_under(top, is_excluded, &mut problems)
        } else {
            vec![top.clone()]
        };
        let is_unit = |folder: &VfsPath| self.tool.is_none() && terragrunt::is_unit(folder);
        let is_stack = |folder: &VfsPath| self.tool.is_none() && terragrunt::is_stack(folder);
        let terragrunt_folders: Vec<VfsPath> =
            folders.iter().filter(|folder| is_unit(folder) || is_stack(folder)).cloned().collect();
        let mut plain = Vec::from_iter(folders.iter().filter(|folder| !is_unit(folder)));
        plain.retain(|folder| {
            lock_file_in(folder).is_some() || has_configuration(folder) || self.has_stack(folder)
        });
        let is_empty = terragrunt_folders.is_empty() && plain.is_empty();
        if is_recursive && is_empty && problems.mistakes.is_empty() && excluded_by.is_empty() {
            return Err(format!(
                "{top} has no {LOCK_FILE}, and no configuration of Terraform or Terragrunt"
            ));
        }

        let scan = terragrunt::read(&terragrunt_folders, &self.invocation, catalogs);
        problems.append(scan.problems);
        let mut found = SearchResult {
            components: scan.components,
            problems,
            excluded_by,
            ..Default::default()
        };
        let mut called = BTreeSet::new();
        for unit in scan.units {
            let project = unit.project(None);
            called.extend(project.needs.folders.iter().cloned());
            match unit.call {
                Some(_) => found.remote_units.push(unit),
                None => found.projects.push(project),
            }
        }
        let mut projects = Vec::new();
        for folder in plain.into_iter().filter(|folder| !scan.parts.contains(folder.path())) {
            for project in self.projects(folder) {
                // Record the folders that this project calls as modules, except its ancestors: a
                // folder is still a project if an example inside it calls it.
                let modules = project.needs.folders.iter();
                called.extend(modules.filter(|other| !folder.path().starts_with(other)).cloned());
                projects.push((folder, project));
            }
        }
        // A folder that another project calls is skipped, unless a lock file or tests show that
        // `init` runs there too. Resolved alone, it would ask for newer providers than its caller.
        let is_root = |folder: &VfsPath| {
            !called.contains(folder.path())
                || lock_file_in(folder).is_some()
                || ModuleFiles::tests(folder).iter().any(|tests| !tests.is_empty())
        };
        let roots = projects.into_iter().filter(|(folder, _)| is_root(folder));
        found.projects.extend(roots.map(|(_, project)| project));
        Ok(found)
    }

    /// Whether `folder` has a Terraform stack, which a plain `init` ignores.
    fn has_stack(&self, folder: &VfsPath) -> bool {
        self.tool.is_none() && !stack_files(folder).is_empty()
    }

    /// Reads the Terraform stack in `folder`, its root module, or both.
    fn projects(&self, folder: &VfsPath) -> Vec<Project> {
        if !self.has_stack(folder) {
            return self.root_modules(folder);
        }
        let hint = ToolHint::of_terraform("it is a Terraform stack");
        let tool = Tool::from_hint(hint, self.invocation.detector.default_host.as_deref());
        let mut projects = vec![Project::read_stack(folder, tool)];
        if has_configuration(folder) {
            projects.extend(self.root_modules(folder));
        }
        projects
    }

    /// Reads the root module in `folder` once for each tool that is likely to run it.
    fn root_modules(&self, folder: &VfsPath) -> Vec<Project> {
        let detector = &self.invocation.detector;
        let read = |tool: Tool| {
            let inputs = vec![variables::from_environment(&detector.environment)];
            let tool = tool.in_workspace_of(folder, &detector.environment);
            Project::read(folder, inputs, Vec::new(), tool)
        };
        if let Some(tool) = &self.tool {
            return vec![read(tool.clone())];
        }
        let mut projects: Vec<Project> = detector.tools_of(folder).into_iter().map(read).collect();
        // If Terraform was only a guess and parsing found a hint of OpenTofu, read it as both.
        if let [only] = &projects[..]
            && let Some(hint) = only.needs.opentofu_hint.clone().filter(|_| !only.tool.is_opentofu)
            && detector.hints_in_project(folder).is_empty()
        {
            let tools = detector.tools_from_hints(vec![ToolHint::of_terraform(NO_HINT), hint]);
            projects.extend(tools.into_iter().filter(|tool| tool.is_opentofu).map(read));
        }
        // If the chosen tool refuses some syntax and the other tool accepts it all, use the other.
        if let [only] = &projects[..]
            && let Some(unsupported) = only.needs.unsupported.clone()
        {
            let other = read(Tool::from_hint(unsupported, detector.default_host.as_deref()));
            projects.extend(other.needs.unsupported.is_none().then_some(other));
        }
        if projects.iter().any(|project| project.needs.unsupported.is_none()) {
            projects.retain(|project| project.needs.unsupported.is_none());
        }
        projects
    }
}

/// `top` and the folders below it, except excluded and hidden ones, `node_modules` and symlinks.
fn folders_under(
    top: &VfsPath,
    mut is_excluded: impl FnMut(&VfsPath) -> bool,
    problems: &mut Problems,
) -> Vec<VfsPath> {
    let mut folders = Vec::new();
    let mut pending = vec![top.clone()];
    while let Some(folder) = pending.pop() {
        if is_excluded(&folder) {
            continue;
        }
        let is_searched = |child: &VfsPath| {
            !child.name().starts_with('.')
                && child.name() != "node_modules"
                && child.path().symlink_metadata().is_ok_and(|found| found.is_dir())
        };
        let children = problems.record(folder.children()).unwrap_or_default();
        pending.extend(children.into_iter().rev().filter(is_searched));
        folders.push(folder);
    }
    folders
}

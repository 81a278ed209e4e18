//! Finding the projects of Terraform, OpenTofu and Terragrunt on the disk. Everything here blocks.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::command::folder_of;
use super::terraform::{
    Call, Files, LOCK_FILE, Place, Problems, Project, Sign, Tool, is_configuration, lock_file_in,
    parse_lock_file, variables,
};
use super::terragrunt::{self, Catalogs, Invocation, Unit};
use super::tools::NO_SIGN;
use crate::base::text;
use crate::config::Environment;
use crate::hcl::on_large_stack;

/// Where to look for projects, and how they will be run.
#[derive(Clone)]
pub struct Search {
    path: PathBuf,
    is_recursive: bool,
    /// The tool, if the command is one. It reads no file of Terragrunt's.
    tool: Option<Tool>,
    invocation: Invocation,
}

#[derive(Default)]
pub struct Found {
    pub projects: Vec<Project>,
    /// The units whose sources have to be fetched before they can be read in full.
    pub remote_units: Vec<Unit>,
    /// The remote sources of the stacks' components.
    pub components: Vec<Call>,
    pub problems: Problems,
}

impl Search {
    /// A lock file alone, the project of any other file, or every project in a folder and below it.
    pub fn at(path: &Path, default_host: Option<&str>, environment: &Environment) -> Search {
        let invocation = Invocation::new(environment, default_host, &[]);
        Search { path: path.to_owned(), is_recursive: true, tool: None, invocation }
    }

    /// What a command line works on. A program of another name may run any of the clients.
    pub fn of_command(command: &[OsString], environment: &Environment) -> Search {
        let program = command.first().and_then(|program| Path::new(program).file_name());
        let is_named =
            |name| program.is_some_and(|program| program.to_string_lossy().contains(name));
        if is_named("terragrunt") {
            let invocation = Invocation::new(environment, None, command);
            let (path, is_recursive) = (invocation.working_folder(), invocation.is_recursive());
            return Search { path, is_recursive, tool: None, invocation };
        }
        let tool =
            (is_named("tofu") || is_named("terraform")).then(|| Tool::new(is_named("tofu"), None));
        Search { is_recursive: false, tool, ..Search::at(&folder_of(command), None, environment) }
    }

    /// The same, in a context in which no upstream serves these public registries.
    pub fn without(mut self, unserved_hosts: Vec<&'static str>) -> Search {
        self.invocation.circumstances.unserved_hosts = unserved_hosts;
        self
    }

    /// A stack's component from a remote source is followed only if that is among the `catalogs`.
    pub fn run(&self, catalogs: &Catalogs) -> Result<Found, String> {
        on_large_stack(|| {
            if self.path.is_dir() {
                return self.in_folder(&Place::on_disk(&self.path)?, self.is_recursive, catalogs);
            }
            let parent = self.path.parent().filter(|folder| folder.is_dir());
            let folder = Place::on_disk(parent.unwrap_or(Path::new(".")))?;
            let file = folder.join(self.path.file_name().unwrap_or_default());
            if is_configuration(&file.name()) || terragrunt::is_unit_or_stack_file(&file.name()) {
                return self.in_folder(&folder, false, catalogs);
            }
            let locked = parse_lock_file(&text::read_file(&self.path)?)
                .map_err(|problem| format!("cannot parse {}: {problem}", self.path.display()))?;
            let project = Project { locked, ..Project::default() };
            Ok(Found { projects: vec![project], ..Found::default() })
        })?
    }

    fn in_folder(
        &self,
        top: &Place,
        is_recursive: bool,
        catalogs: &Catalogs,
    ) -> Result<Found, String> {
        let mut problems = Problems::default();
        let folders =
            if is_recursive { folders_under(top, &mut problems) } else { vec![top.clone()] };
        let is_unit = |folder: &Place| self.tool.is_none() && terragrunt::is_unit(folder);
        let is_stack = |folder: &Place| self.tool.is_none() && terragrunt::is_stack(folder);
        let has_configuration =
            |folder| Files::configuration(folder).is_ok_and(|files| !files.is_empty());
        let of_terragrunt: Vec<Place> =
            folders.iter().filter(|folder| is_unit(folder) || is_stack(folder)).cloned().collect();
        let plain: Vec<&Place> = (folders.iter())
            .filter(|folder| {
                !is_unit(folder) && (lock_file_in(folder).is_some() || has_configuration(folder))
            })
            .collect();
        let is_empty = of_terragrunt.is_empty() && plain.is_empty();
        if is_recursive && is_empty && problems.mistakes.is_empty() {
            return Err(format!(
                "{top} has no {LOCK_FILE}, and no configuration of Terraform or Terragrunt"
            ));
        }

        let reading = terragrunt::read(&of_terragrunt, &self.invocation, catalogs);
        problems.append(reading.problems);
        let mut found = Found { components: reading.components, problems, ..Found::default() };
        let mut called = BTreeSet::new();
        for unit in reading.units {
            let project = unit.project(None);
            called.extend(project.needs.folders.iter().cloned());
            match unit.call {
                Some(_) => found.remote_units.push(unit),
                None => found.projects.push(project),
            }
        }
        let mut projects = Vec::new();
        for folder in plain.into_iter().filter(|folder| !reading.parts.contains(folder.path())) {
            projects.extend(self.projects(folder).into_iter().map(|project| (folder, project)));
        }
        for (folder, project) in &projects {
            // Note the folders that this project calls as modules, but not those above it: a folder
            // is still a project if an example inside it calls it.
            let others =
                project.needs.folders.iter().filter(|other| !folder.path().starts_with(other));
            called.extend(others.cloned());
        }
        // A folder that another project calls is left out, unless a lock file or tests show that `init`
        // runs there too. Resolved alone, it would ask for newer providers than the project that calls it.
        let is_root = |folder: &Place| {
            !called.contains(folder.path())
                || lock_file_in(folder).is_some()
                || Files::tests(folder).iter().any(|tests| !tests.is_empty())
        };
        let roots = projects.into_iter().filter(|(folder, _)| is_root(folder));
        found.projects.extend(roots.map(|(_, project)| project));
        Ok(found)
    }

    /// The project in `folder`, as each tool that it is run with reads it.
    fn projects(&self, folder: &Place) -> Vec<Project> {
        let circumstances = &self.invocation.circumstances;
        let read = |tool: Tool| {
            let given = vec![variables::in_environment(&circumstances.environment)];
            let tool = tool.in_workspace_of(folder, &circumstances.environment);
            Project::read(folder, given, Vec::new(), tool)
        };
        if let Some(tool) = &self.tool {
            return vec![read(tool.clone())];
        }
        let mut projects: Vec<Project> =
            circumstances.tools_of(folder).into_iter().map(read).collect();
        // What only reading shows of OpenTofu counts against a guess, but not against a sign.
        if let [only] = &projects[..]
            && let Some(hint) = only.needs.hint.clone().filter(|_| !only.tool.is_opentofu)
            && circumstances.signs_in_project(folder).is_empty()
        {
            let tools = circumstances.tools_shown_by(vec![Sign::of_terraform(NO_SIGN), hint]);
            projects.extend(tools.into_iter().filter(|tool| tool.is_opentofu).map(read));
        }
        // Syntax that one tool refuses outweighs every sign for that tool, if the other can run it.
        if let [only] = &projects[..]
            && let Some(obstacle) = only.needs.obstacle.clone()
        {
            projects.push(read(Tool::shown_by(obstacle, circumstances.default_host.as_deref())));
            if projects.iter().all(|project| project.needs.obstacle.is_some()) {
                projects.pop();
            }
        }
        if projects.iter().any(|project| project.needs.obstacle.is_none()) {
            projects.retain(|project| project.needs.obstacle.is_none());
        }
        projects
    }
}

/// `top` and the folders below it, but for hidden ones, `node_modules` and links.
fn folders_under(top: &Place, problems: &mut Problems) -> Vec<Place> {
    let (mut folders, mut pending) = (Vec::new(), vec![top.clone()]);
    while let Some(folder) = pending.pop() {
        let is_searched = |child: &Place| {
            !child.name().starts_with('.')
                && child.name() != "node_modules"
                && child.path().symlink_metadata().is_ok_and(|found| found.is_dir())
        };
        let children = problems.note(folder.children()).unwrap_or_default();
        pending.extend(children.into_iter().rev().filter(is_searched));
        folders.push(folder);
    }
    folders
}

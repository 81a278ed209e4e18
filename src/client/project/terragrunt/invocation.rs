//! How Terragrunt is run: where, with which tool, and with which feature flags.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use crate::client::project::terraform::{Tool, ToolHint, VfsPath};
use crate::client::project::tools::{NO_HINT, ToolDetector};
use crate::config::Environment;

#[derive(Clone, Default)]
pub struct Invocation {
    pub detector: ToolDetector,
    /// Terragrunt's arguments, if a command line is known.
    arguments: Vec<String>,
}

impl Invocation {
    /// `command` is the program and its arguments, or empty.
    pub fn new(
        environment: &Environment,
        default_host: Option<&str>,
        command: &[OsString],
    ) -> Invocation {
        let environment = environment.clone();
        let default_host = default_host.map(str::to_owned);
        let detector = ToolDetector { environment, default_host, ..ToolDetector::default() };
        // What follows `--` is for the tool.
        let own = command.iter().skip(1).take_while(|word| *word != "--");
        Invocation { detector, arguments: own.map(|word| word.display().to_string()).collect() }
    }

    pub fn environment(&self) -> &Environment {
        &self.detector.environment
    }

    /// The values that the command line gives a flag, which may start with one dash or two.
    fn flags<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.arguments.iter().enumerate().filter_map(move |(position, argument)| {
            match argument.strip_prefix('-')?.trim_start_matches('-').strip_prefix(name)? {
                "" => self.arguments.get(position + 1).map(String::as_str),
                rest => rest.strip_prefix('='),
            }
        })
    }

    /// An option's value from its flags, or else its variables. Each has a new and an old name.
    fn option(&self, flags: [&'static str; 2], variables: [&str; 2]) -> Option<&str> {
        (flags.iter().find_map(|name| self.flags(name).last()))
            .or_else(|| variables.iter().find_map(|name| self.environment().get(name)))
    }

    pub fn working_folder(&self) -> PathBuf {
        let flags = ["working-dir", "terragrunt-working-dir"];
        self.option(flags, ["TG_WORKING_DIR", "TERRAGRUNT_WORKING_DIR"]).unwrap_or(".").into()
    }

    /// Whether the command also works on the folders below its working folder.
    pub fn is_recursive(&self) -> bool {
        let words = ["--all", "-all", "--all=true", "-a", "--filter", "run-all", "stack"];
        let recurses = |word: &String| words.contains(&&**word) || word.starts_with("--filter=");
        self.arguments.iter().any(recurses)
            || self.environment().get("TG_ALL").is_some_and(|flag| matches!(flag, "true" | "1"))
    }

    /// The value that the user gives a feature flag.
    pub fn feature(&self, name: &str) -> Option<&str> {
        let lists = self.environment().get("TG_FEATURE").into_iter().chain(self.flags("feature"));
        let pairs = lists.flat_map(|list| list.split(','));
        pairs.filter_map(|pair| pair.strip_prefix(name)?.strip_prefix('=')).last()
    }

    /// The one or two tools for the unit in `folder`, whose `terraform_binary` is `binary`.
    /// Terragrunt would run the program to identify it. Nothing is run here, so a program with an
    /// unrecognised name is assumed to be the tool on `PATH`. Blocks.
    pub fn tools(&self, binary: Option<&str>, folder: &VfsPath) -> Vec<Tool> {
        let chosen =
            self.option(["tf-path", "terragrunt-tfpath"], ["TG_TF_PATH", "TERRAGRUNT_TFPATH"]);
        let name = chosen.or(binary).and_then(|program| Path::new(program).file_name()?.to_str());
        let told = "Terragrunt is told which tool to run";
        let hints = match name {
            Some(name) if name.contains("tofu") => vec![ToolHint::of_opentofu(told)],
            Some(name) if name.contains("terraform") => vec![ToolHint::of_terraform(told)],
            _ => self.hints_for(folder),
        };
        self.detector.tools_from_hints(hints)
    }

    /// Terragrunt runs `tofu` if it is installed. Without a command line, as in `prefetch`, the run
    /// may be on another machine, so the hints in the unit's files count as well.
    fn hints_for(&self, folder: &VfsPath) -> Vec<ToolHint> {
        let mut hints = Vec::new();
        if self.arguments.is_empty() {
            hints = self.detector.hints_in_project(folder);
            if hints.is_empty() {
                hints.extend(self.detector.hint_in_pipelines(folder));
            }
        }
        hints.extend(self.detector.installed().into_iter().max_by_key(|hint| hint.is_opentofu));
        if hints.is_empty() {
            hints.push(ToolHint::of_terraform(NO_HINT));
        }
        hints
    }

    /// The registry of `tfr:///` sources, which name no host. Only Terragrunt reads
    /// `TG_TF_DEFAULT_REGISTRY_HOST`, so the variable does not apply to addresses inside a module.
    pub fn registry_host<'a>(&'a self, tool: &'a Tool) -> &'a str {
        let named = self.environment().get("TG_TF_DEFAULT_REGISTRY_HOST");
        named.filter(|_| self.detector.default_host.is_none()).unwrap_or(&tool.default_host)
    }
}

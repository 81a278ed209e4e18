//! How Terragrunt is run: where, with which tool, and with which feature flags.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use crate::client::project::terraform::{Place, Sign, Tool};
use crate::client::project::tools::{Circumstances, NO_SIGN};
use crate::config::Environment;

#[derive(Clone, Default)]
pub struct Invocation {
    pub circumstances: Circumstances,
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
        let arguments =
            command.iter().skip(1).map(|argument| argument.to_string_lossy().into_owned());
        Invocation {
            circumstances: Circumstances {
                environment: environment.clone(),
                default_host: default_host.map(str::to_owned),
                unserved_hosts: Vec::new(),
            },
            // What follows `--` is for the tool.
            arguments: arguments.take_while(|argument| argument != "--").collect(),
        }
    }

    pub fn environment(&self) -> &Environment {
        &self.circumstances.environment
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

    /// An option by its flags and then its variables, each under today's name and the older one.
    fn option(&self, flags: [&'static str; 2], variables: [&str; 2]) -> Option<&str> {
        (flags.iter().find_map(|name| self.flags(name).last()))
            .or_else(|| variables.iter().find_map(|name| self.environment().get(name)))
    }

    pub fn working_folder(&self) -> PathBuf {
        let flags = ["working-dir", "terragrunt-working-dir"];
        self.option(flags, ["TG_WORKING_DIR", "TERRAGRUNT_WORKING_DIR"]).unwrap_or(".").into()
    }

    /// Whether the command works on the folders below its own too.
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

    /// The one or two tools for the unit in `folder`, whose `terraform_binary` is `binary`. Terragrunt
    /// asks a program what it is, but nothing is run here, so a wrapper of another name is taken for
    /// the tool on `PATH`. Blocks.
    pub fn tools(&self, binary: Option<&str>, folder: &Place) -> Vec<Tool> {
        let chosen =
            self.option(["tf-path", "terragrunt-tfpath"], ["TG_TF_PATH", "TERRAGRUNT_TFPATH"]);
        let name = chosen.or(binary).and_then(|program| Path::new(program).file_name()?.to_str());
        let told = "Terragrunt is told which tool to run";
        let signs = match name {
            Some(name) if name.contains("tofu") => vec![Sign::of_opentofu(told)],
            Some(name) if name.contains("terraform") => vec![Sign::of_terraform(told)],
            _ => self.signs_of(folder),
        };
        self.circumstances.tools_shown_by(signs)
    }

    /// Terragrunt runs `tofu` if that is installed. Without a command line the run may be on another
    /// machine, so the tool that the unit's files show counts as well.
    fn signs_of(&self, folder: &Place) -> Vec<Sign> {
        let mut signs = match self.arguments.is_empty() {
            true => self.circumstances.signs_in_project(folder),
            false => Vec::new(),
        };
        signs
            .extend(self.circumstances.installed().into_iter().max_by_key(|sign| sign.is_opentofu));
        if signs.is_empty() {
            signs.push(Sign::of_terraform(NO_SIGN));
        }
        signs
    }

    /// The host of `tfr:///` sources. Terragrunt's variable means nothing to the tool, and so does
    /// not apply to the addresses inside a module.
    pub fn registry_host<'a>(&'a self, tool: &'a Tool) -> &'a str {
        let named = self.environment().get("TG_TF_DEFAULT_REGISTRY_HOST");
        named.filter(|_| self.circumstances.default_host.is_none()).unwrap_or(&tool.default_host)
    }
}

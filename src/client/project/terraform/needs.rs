//! Collects the providers and remote modules that a configuration and its local modules need.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::hash::BuildHasher;
use std::path::PathBuf;

use super::files::{ModuleFiles, has_configuration, stack_files};
use super::module::{Module, ModuleBlock, Requirement};
use super::problems::{Problems, find_placeholder};
use super::source::{Dialect, ModuleCall, ParsedSource, SourceText};
use super::state;
use super::tool::{Tool, ToolHint};
use super::variables::{ModuleLocation, ModuleScope};
use super::vfs::VfsPath;
use crate::ecosystems::common::Wanted;
use crate::ecosystems::terraform::address::PUBLIC_HOSTS;
use crate::hcl::{EvalResult, NoValue, Value, evaluate};

const MAX_MODULE_FOLDERS: usize = 10_000;
/// One module is read with at most this many different sets of arguments.
const MAX_ARGUMENT_SETS: usize = 200;
const MAX_ARGUMENTS_SIZE: usize = 256 << 10;

#[derive(Default)]
pub struct Needs {
    pub providers: Vec<Wanted>,
    /// The providers in the project's state, with the hosts that the state records.
    pub in_state: Vec<Wanted>,
    /// The calls of remote modules, which have to be fetched before their own needs are known.
    pub calls: Vec<ModuleCall>,
    /// The first feature found that this tool refuses and the other tool accepts.
    pub unsupported: Option<ToolHint>,
    /// The first feature found that suggests OpenTofu, although Terraform accepts it too.
    pub opentofu_hint: Option<ToolHint>,
    /// For a root module, the host that `localterraform.com` stands for.
    pub generic_host: Option<String>,
    pub problems: Problems,
    /// The folders on disk that were read as modules, including the root.
    pub folders: BTreeSet<PathBuf>,
}

/// The modules read so far, each with the hashes of its sets of arguments. A module's sources may
/// depend on its arguments, so the module is read again for each new set.
#[derive(Default)]
pub struct SeenModules(HashMap<String, HashSet<u64>>);

impl SeenModules {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Returns the arguments to read `module` with, or `None` if it has been read with them. Past a
    /// limit the arguments become unknown, which stops a module that calls itself with new ones.
    pub fn visit(&mut self, module: String, mut arguments: Value) -> Option<Value> {
        let seen = self.0.entry(module).or_default();
        if seen.len() >= MAX_ARGUMENT_SETS {
            arguments = Value::Unknown(NoValue::unknown("its module is called in too many ways"));
        }
        let hash = seen.hasher().hash_one(format!("{arguments:?}"));
        seen.insert(hash).then_some(arguments)
    }
}

impl Needs {
    /// Reads a root module. `inputs` are maps of variable values; a later map overrides an earlier.
    pub fn of_project(root: &VfsPath, inputs: Vec<Value>, tool: &Tool) -> Needs {
        let mut needs = Needs::default();
        let mut module = needs.parse(root, tool);
        for tests in ModuleFiles::tests(root) {
            needs.hint_if(tests.has_tofu_files(), "it has a test file of OpenTofu's");
            for file in tests.read_by(tool.is_opentofu) {
                module.add_test(&file, tool.is_opentofu, &mut needs.problems);
            }
        }
        needs.in_state = state::providers(root, &module.backend, tool, &mut needs.problems);
        needs.generic_host = tool.host_settings.host_for(&module.backend);
        let [_, opentofu] = PUBLIC_HOSTS;
        let is_from_opentofu =
            |provider: &Wanted| provider.reference.scope.as_deref() == Some(opentofu);
        needs.hint_if(needs.in_state.iter().any(is_from_opentofu), "its state is OpenTofu's");
        needs.follow(root, module, inputs, tool)
    }

    /// Reads a fetched module. Unlike a root module's, its tests and state do not count.
    pub fn of_module(folder: &VfsPath, arguments: Value, tool: &Tool) -> Needs {
        let mut needs = Needs::default();
        let module = needs.parse(folder, tool);
        needs.follow(folder, module, vec![arguments], tool)
    }

    /// Reads a Terraform stack, with the stacks that it embeds and the modules of its components.
    pub fn of_stack(root: &VfsPath, tool: &Tool) -> Needs {
        let mut needs = Needs::default();
        let mut seen = HashSet::new();
        let mut pending = vec![(root.resolved(), true)];
        while let Some((folder, is_stack)) = pending.pop() {
            if !seen.insert((folder.path().to_owned(), is_stack)) {
                continue;
            }
            if !is_stack {
                // A stack gives its components their inputs only as it runs.
                let inputs = Value::Unknown(NoValue::unknown("it is an input of a component"));
                needs.append(Needs::of_module(&folder, inputs, tool));
                continue;
            }
            needs.folders.extend(folder.disk_paths());
            let files = stack_files(&folder);
            if files.is_empty() {
                needs.problems.mistakes.push(format!("{folder} has no .tfcomponent.hcl file"));
            }
            let stack = Module::parse_stack(&files, &mut needs.problems);
            stack.requirements().iter().for_each(|provider| needs.require(provider, tool));
            let scope = ModuleScope::new(&stack.declared, &[], None);
            for (name, block) in &stack.calls {
                let is_stack = name.starts_with("stack.");
                match needs.source(name, block, &scope, &folder, tool) {
                    Some(ParsedSource::Local(path)) => {
                        pending.push((folder.join(path).resolved(), is_stack));
                    }
                    Some(ParsedSource::Remote(_)) if is_stack => {
                        let reason = "a stack that is embedded from a remote source is not read";
                        let remedy =
                            "copy that stack into the project, or prefetch a checkout of it";
                        needs.problems.cannot_mirror(&block.file, name, reason, remedy);
                    }
                    Some(ParsedSource::Remote(call)) => needs.calls.push(*call),
                    None => {}
                }
            }
        }
        needs
    }

    fn append(&mut self, other: Needs) {
        self.providers.extend(other.providers);
        self.calls.extend(other.calls);
        self.problems.append(other.problems);
        self.folders.extend(other.folders);
    }

    fn parse(&mut self, folder: &VfsPath, tool: &Tool) -> Module {
        self.folders.extend(folder.disk_paths());
        let Some(files) = self.problems.record(ModuleFiles::configuration(folder)) else {
            return Module::default();
        };
        self.hint_if(files.has_tofu_files(), "a module of it has a .tofu file");
        // A module is never meant to be empty, so if it has only `.tofu` files, always read them.
        let is_opentofu = tool.is_opentofu || files.has_only_tofu_files();
        if is_opentofu {
            self.check_support(ToolHint::of_opentofu("a module of it has only .tofu files"), tool);
        }
        let module = Module::parse(&files.read_by(is_opentofu), is_opentofu, &mut self.problems);
        module.hints.iter().for_each(|hint| self.check_support(hint.clone(), tool));
        module
    }

    fn hint_if(&mut self, condition: bool, reason: &str) {
        if condition {
            self.opentofu_hint.get_or_insert_with(|| ToolHint::of_opentofu(reason));
        }
    }

    /// Records a feature that only the tool in `hint` accepts, unless that is the tool in use.
    fn check_support(&mut self, hint: ToolHint, tool: &Tool) {
        if hint.is_opentofu != tool.is_opentofu {
            self.unsupported.get_or_insert(hint);
        }
    }

    /// Adds the needs of `first`, the module in `root`, and of every local module that it calls.
    fn follow(mut self, root: &VfsPath, first: Module, inputs: Vec<Value>, tool: &Tool) -> Needs {
        let mut first = Some(first);
        let mut pending = vec![(root.clone(), inputs)];
        let mut modules = HashMap::new();
        let mut seen = SeenModules::default();
        while let Some((folder, inputs)) = pending.pop() {
            if modules.len() >= MAX_MODULE_FOLDERS {
                let mistake = format!("{root} calls more than {MAX_MODULE_FOLDERS} folders");
                self.problems.mistakes.push(mistake);
                break;
            }
            let module = modules.entry(folder.path().to_owned()).or_insert_with(|| {
                let module = first.take().unwrap_or_else(|| self.parse(&folder, tool));
                module.requirements().iter().for_each(|provider| self.require(provider, tool));
                module
            });
            let location = ModuleLocation { root, folder: &folder, workspace: &tool.workspace };
            let scope = ModuleScope::new(&module.declared, &inputs, Some(location));
            // Evaluate the sources first, so that a costly argument cannot use up the budget.
            let source = |(name, block)| {
                self.source(&format!("module.{name}"), block, &scope, &folder, tool)
            };
            let sources = Vec::from_iter(module.calls.iter().map(source));
            if scope.used_non_const() {
                let reason = "a module's source or version uses a variable that is not `const`";
                self.check_support(ToolHint::of_opentofu(reason), tool);
            }
            for (block, source) in module.calls.values().zip(sources) {
                let Some(source) = source else { continue };
                let arguments = arguments(block, &scope);
                match source {
                    ParsedSource::Remote(call) => {
                        self.calls.push(ModuleCall { arguments, ..*call })
                    }
                    ParsedSource::Local(path) => {
                        // In a symlinked module, `../` is relative to the link's target.
                        let called = folder.join(path).resolved();
                        let unseen = seen.visit(called.path().display().to_string(), arguments);
                        pending.extend(unseen.map(|arguments| (called, vec![arguments])));
                    }
                }
            }
        }
        self
    }

    fn require(&mut self, Requirement { source, version, file }: &Requirement, tool: &Tool) {
        let source =
            if source.contains('/') { source.clone() } else { format!("hashicorp/{source}") };
        if let Some(cause) = version.iter().chain([&source]).find_map(|text| find_placeholder(text))
        {
            return self.problems.cannot_evaluate(file, &source, &cause);
        }
        let default_host = &tool.default_host;
        let text = SourceText { text: &source, version: version.as_deref(), file, default_host };
        self.providers.extend(self.problems.record(text.provider()));
    }

    fn source(
        &mut self,
        name: &str,
        block: &ModuleBlock,
        scope: &ModuleScope<'_>,
        folder: &VfsPath,
        tool: &Tool,
    ) -> Option<ParsedSource> {
        let setting = |key: &str| -> EvalResult<_> {
            let value = block.attributes.get(key).map(|value| evaluate(scope, value));
            let value = value.transpose()?.filter(|value| *value != Value::Null);
            let text = value.as_ref().map(Value::as_text).transpose()?;
            match text.as_deref().and_then(find_placeholder) {
                Some(cause) => Err(NoValue { partial: text, ..cause }),
                None => Ok(text),
            }
        };
        let file = &block.file;
        let missing = || NoValue::error("it has no `source`");
        let text = setting("source").and_then(|text| Ok(text.ok_or_else(missing)?.to_string()));
        let text = self.problems.evaluated_source(file, name, text)?;
        let version = setting("version").map_err(|cause| cause.propagated());
        let version = self.problems.evaluated(file, &text, version)?;
        if text.starts_with("oci://") {
            self.check_support(ToolHint::of_opentofu("it has an oci:// source"), tool);
        }
        // The tools symlink a module that has an absolute path, so it needs no mirror.
        let path = text.strip_prefix("file://").unwrap_or(&text);
        if path.starts_with('/') && has_configuration(&folder.join(path)) {
            return Some(ParsedSource::Local(path.to_owned()));
        }
        let dialect = if tool.is_opentofu { Dialect::OpenTofu } else { Dialect::Terraform };
        let default_host = &tool.default_host;
        let source = SourceText { text: &text, version: version.as_deref(), file, default_host };
        source.classify_in(folder, dialect, &mut self.problems)
    }
}

/// Evaluates a module call's arguments. Those that exceed the total size limit become unknown.
fn arguments(block: &ModuleBlock, scope: &ModuleScope<'_>) -> Value {
    let mut capacity = MAX_ARGUMENTS_SIZE;
    Value::map(block.attributes.iter().map(|(name, expression)| {
        let value = Value::deferred(evaluate(scope, expression));
        let Some(left) = capacity.checked_sub(value.size()) else {
            let cause = NoValue::unknown("its module's arguments are too large");
            return (name, Value::Unknown(cause));
        };
        capacity = left;
        (name, value)
    }))
}

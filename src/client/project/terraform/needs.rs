//! What a configuration needs, with its local modules followed.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;

use super::files::Files;
use super::module::{Module, ModuleBlock, Requirement};
use super::place::Place;
use super::problems::{Problems, gap_in_draft};
use super::source::{Call, Dialect, Source, SourceText};
use super::state;
use super::tool::{Sign, Tool};
use super::variables::{ModuleScope, Run};
use crate::ecosystems::common::Wanted;
use crate::ecosystems::terraform::address::PUBLIC_HOSTS;
use crate::hcl::{Gap, Outcome, Value, evaluate};

const MAX_FOLDERS: usize = 10_000;
/// How many different sets of arguments one module is read with.
const MAX_VARIANTS: usize = 200;
const MAX_ARGUMENTS_SIZE: usize = 256 << 10;

#[derive(Default)]
pub struct Needs {
    pub providers: Vec<Wanted>,
    /// The providers that a project's state names, at the hosts that it has for them.
    pub in_state: Vec<Wanted>,
    pub calls: Vec<Call>,
    /// Something that was met which only the other tool accepts.
    pub obstacle: Option<Sign>,
    /// Something that was met which suggests OpenTofu, though Terraform accepts it.
    pub hint: Option<Sign>,
    pub problems: Problems,
    /// The folders on the disk that were reached, the root included.
    pub folders: BTreeSet<PathBuf>,
}

/// The modules that have been read. A source may depend on a module's arguments, so a module is read
/// again for other arguments.
#[derive(Default)]
pub struct Visits(HashMap<String, HashSet<u64>>);

impl Visits {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// The arguments to read `module` with, or `None` if that has been done. Past a limit they are
    /// taken for unknown, which ends a module that calls itself with ever new ones.
    pub fn admit(&mut self, module: String, arguments: Value) -> Option<Value> {
        let variants = self.0.entry(module).or_default();
        let arguments = match variants.len() < MAX_VARIANTS {
            true => arguments,
            false => Value::Unknown(Gap::unknown("its module is called in too many ways")),
        };
        let mut hasher = DefaultHasher::new();
        format!("{arguments:?}").hash(&mut hasher);
        variants.insert(hasher.finish()).then_some(arguments)
    }
}

impl Needs {
    /// `given` are maps of values for the root module's variables, of which the later win.
    pub fn of_project(root: &Place, given: Vec<Value>, tool: &Tool) -> Needs {
        let mut needs = Needs::default();
        let mut module = needs.parse(root, tool);
        for tests in Files::tests(root) {
            needs.hint_if(tests.has_opentofus(), "it has a test file of OpenTofu's");
            for file in tests.read_by(tool.is_opentofu) {
                module.add_test(&file, tool.is_opentofu, &mut needs.problems);
            }
        }
        needs.in_state = state::providers(root, &module.backend, tool, &mut needs.problems);
        let [_, opentofu] = PUBLIC_HOSTS;
        let is_opentofus =
            |provider: &Wanted| provider.reference.scope.as_deref() == Some(opentofu);
        needs.hint_if(needs.in_state.iter().any(is_opentofus), "its state is OpenTofu's");
        needs.follow(root, module, given, tool)
    }

    /// The same for a module that was fetched, whose tests do not count.
    pub fn of_module(folder: &Place, arguments: Value, tool: &Tool) -> Needs {
        let mut needs = Needs::default();
        let module = needs.parse(folder, tool);
        needs.follow(folder, module, vec![arguments], tool)
    }

    fn parse(&mut self, folder: &Place, tool: &Tool) -> Module {
        self.folders.extend(folder.disk_paths());
        let Some(files) = self.problems.note(Files::configuration(folder)) else {
            return Module::default();
        };
        self.hint_if(files.has_opentofus(), "a module of it has a .tofu file");
        // Nobody means Terraform to find an empty module, so these files are read in any case.
        let is_opentofu = tool.is_opentofu || files.has_only_opentofus();
        if is_opentofu {
            self.meet(Sign::of_opentofu("a module of it has only .tofu files"), tool);
        }
        let module = Module::parse(&files.read_by(is_opentofu), is_opentofu, &mut self.problems);
        module.signs.iter().for_each(|sign| self.meet(sign.clone(), tool));
        module
    }

    fn hint_if(&mut self, is_so: bool, reason: &str) {
        if is_so {
            self.hint.get_or_insert_with(|| Sign::of_opentofu(reason));
        }
    }

    fn meet(&mut self, sign: Sign, tool: &Tool) {
        if sign.is_opentofu != tool.is_opentofu {
            self.obstacle.get_or_insert(sign);
        }
    }

    /// Adds what the module `first` in the folder `root` needs, and follows its local calls.
    fn follow(self, root: &Place, first: Module, given: Vec<Value>, tool: &Tool) -> Needs {
        let (mut needs, mut first, mut pending) = (self, Some(first), vec![(root.clone(), given)]);
        let (mut modules, mut visits) = (HashMap::new(), Visits::default());
        while let Some((folder, given)) = pending.pop() {
            if modules.len() >= MAX_FOLDERS {
                let mistake = format!("{root} calls more than {MAX_FOLDERS} folders");
                needs.problems.mistakes.push(mistake);
                break;
            }
            let module = modules.entry(folder.path().to_owned()).or_insert_with(|| {
                let module = first.take().unwrap_or_else(|| needs.parse(&folder, tool));
                module.requirements().iter().for_each(|provider| needs.require(provider, tool));
                module
            });
            let run = Run { root, folder: &folder, workspace: &tool.workspace };
            let scope = ModuleScope::new(&module.declared, &given, Some(run));
            // The sources come first, so that no costly argument can use up their budget.
            let sources: Vec<_> = (module.calls.iter())
                .filter_map(|(name, block)| {
                    Some((block, needs.source(name, block, &scope, &folder, tool)?))
                })
                .collect();
            if scope.has_used_a_late_variable() {
                let reason = "a module's source or version uses a variable that is not `const`";
                needs.meet(Sign::of_opentofu(reason), tool);
            }
            for (block, source) in sources {
                let arguments = arguments(block, &scope);
                match source {
                    Source::Remote(call) => needs.calls.push(Call { arguments, ..*call }),
                    Source::Local(path) => {
                        // A linked folder's own `../` starts from where the link leads.
                        let called = folder.join(path).resolved();
                        let admitted = visits.admit(called.path().display().to_string(), arguments);
                        pending.extend(admitted.map(|arguments| (called, vec![arguments])));
                    }
                }
            }
        }
        needs
    }

    fn require(&mut self, Requirement { source, version, file }: &Requirement, tool: &Tool) {
        let source =
            if source.contains('/') { source.clone() } else { format!("hashicorp/{source}") };
        if let Some(gap) = gap_in_draft(&source).or_else(|| gap_in_draft(version.as_ref()?)) {
            return self.problems.cannot_evaluate(file, &source, &gap);
        }
        let written = SourceText { text: &source, version: version.as_deref(), file };
        self.providers.extend(self.problems.note(written.provider(&tool.default_host)));
    }

    fn source(
        &mut self,
        name: &str,
        block: &ModuleBlock,
        scope: &ModuleScope<'_>,
        folder: &Place,
        tool: &Tool,
    ) -> Option<Source> {
        let setting = |key: &str| -> Outcome<_> {
            let value =
                block.attributes.get(key).map(|value| evaluate(scope, value)).transpose()?;
            let value = value.filter(|value| *value != Value::Null);
            let text = value.as_ref().map(Value::as_text).transpose()?;
            match text.as_deref().and_then(gap_in_draft) {
                Some(gap) => Err(Gap { draft: text, ..gap }),
                None => Ok(text),
            }
        };
        let (file, problems) = (&block.file, &mut self.problems);
        let text = setting("source")
            .and_then(|text| text.ok_or_else(|| Gap::error("it has no `source`")))
            .map_err(|gap| problems.cannot_evaluate(file, &format!("module.{name}"), &gap))
            .ok()?;
        let version = setting("version")
            .map_err(|gap| problems.cannot_evaluate(file, &text, &gap.passed_on()))
            .ok()?;
        if text.starts_with("oci://") {
            self.meet(Sign::of_opentofu("it has an oci:// source"), tool);
        }
        // The tools link to a folder that is named by its whole path, so it needs no mirror.
        let path = text.strip_prefix("file://").unwrap_or(&text);
        if path.starts_with('/')
            && Files::configuration(&folder.join(path)).is_ok_and(|files| !files.is_empty())
        {
            return Some(Source::Local(path.to_owned()));
        }
        let dialect = if tool.is_opentofu { Dialect::OpenTofu } else { Dialect::Terraform };
        let written = SourceText { text: &text, version: version.as_deref(), file };
        written.classify(dialect, &tool.default_host, &mut self.problems)
    }
}

fn arguments(block: &ModuleBlock, scope: &ModuleScope<'_>) -> Value {
    let mut room = MAX_ARGUMENTS_SIZE;
    Value::map(block.attributes.iter().map(|(name, expression)| {
        let value = Value::deferred(evaluate(scope, expression));
        let Some(left) = room.checked_sub(value.size()) else {
            return (name, Value::Unknown(Gap::unknown("its module's arguments are too large")));
        };
        room = left;
        (name, value)
    }))
}

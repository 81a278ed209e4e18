//! What a configuration needs, with its local modules followed.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;

use super::is_configuration;
use super::module::{Module, ModuleBlock, Requirement};
use super::place::Place;
use super::source::{Call, Dialect, Problems, Source, SourceText, gap_in_draft};
use super::variables::ModuleScope;
use crate::ecosystems::common::Wanted;
use crate::ecosystems::terraform::address::PUBLIC_HOSTS;
use crate::ecosystems::terraform::language::{Gap, Outcome, Value, evaluate};

const MOST_FOLDERS: usize = 10_000;
/// How many different sets of arguments one module is read with.
const MOST_VARIANTS: usize = 200;
const LARGEST_ARGUMENTS: usize = 256 << 10;

/// Terraform or OpenTofu, as it will read a project.
#[derive(Clone, Default)]
pub struct Tool {
    pub is_opentofu: bool,
    /// The host of addresses that name none.
    pub default_host: String,
}

impl Tool {
    pub fn new(is_opentofu: bool, chosen_host: Option<&str>) -> Tool {
        let [terraform, opentofu] = PUBLIC_HOSTS;
        let default_host = chosen_host.unwrap_or(if is_opentofu { opentofu } else { terraform });
        let is_opentofu = is_opentofu || default_host == opentofu;
        Tool { is_opentofu, default_host: default_host.to_owned() }
    }
}

#[derive(Default)]
pub struct Needs {
    pub providers: Vec<Wanted>,
    pub calls: Vec<Call>,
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
        let arguments = match variants.len() < MOST_VARIANTS {
            true => arguments,
            false => Value::Unknown(Gap::unknown("its module is called in too many ways")),
        };
        let mut hasher = DefaultHasher::new();
        format!("{arguments:?}").hash(&mut hasher);
        variants.insert(hasher.finish()).then_some(arguments)
    }
}

pub fn configuration_files(folder: &Place) -> Result<Vec<Place>, String> {
    Ok(folder.children()?.into_iter().filter(|file| is_configuration(&file.name())).collect())
}

impl Needs {
    /// Follows local module calls from `root`, which also has the files `tests`. `given` are maps of
    /// values for its variables, of which the later win.
    pub fn gather(root: &Place, mut tests: Vec<Place>, given: Vec<Value>, tool: &Tool) -> Needs {
        let (mut needs, mut pending) = (Needs::default(), vec![(root.resolved(), given)]);
        let (mut modules, mut visits) = (HashMap::new(), Visits::default());
        while let Some((folder, given)) = pending.pop() {
            if modules.len() >= MOST_FOLDERS {
                needs
                    .problems
                    .mistakes
                    .push(format!("{root} calls more than {MOST_FOLDERS} folders"));
                break;
            }
            let module = modules.entry(folder.path().to_owned()).or_insert_with(|| {
                needs.folders.extend(folder.disk_paths());
                let mut files =
                    needs.problems.note(configuration_files(&folder)).unwrap_or_default();
                files.append(&mut tests);
                let module = Module::parse(files, &tool.default_host, &mut needs.problems);
                module
                    .providers
                    .iter()
                    .for_each(|(name, provider)| needs.require(name, provider, tool));
                module
            });
            let scope = ModuleScope::new(module, &given);
            // The sources come first, so that no costly argument can use up their budget.
            let sources: Vec<_> = (module.calls.iter())
                .filter_map(|(name, block)| Some((block, needs.source(name, block, &scope, tool)?)))
                .collect();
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

    fn require(
        &mut self,
        name: &str,
        Requirement { source, version, file }: &Requirement,
        tool: &Tool,
    ) {
        let source = source.as_deref().unwrap_or(name);
        let source =
            if source.contains('/') { source.to_owned() } else { format!("hashicorp/{source}") };
        if source == "hashicorp/terraform" || source.starts_with("terraform.io/builtin/") {
            return;
        }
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
        tool: &Tool,
    ) -> Option<Source> {
        let setting = |key: &str| -> Outcome<_> {
            let value =
                block.attributes.get(key).map(|value| evaluate(scope, value)).transpose()?;
            let text = value
                .filter(|value| *value != Value::Null)
                .map(|value| value.as_text())
                .transpose()?;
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
        let dialect = if tool.is_opentofu { Dialect::OpenTofu } else { Dialect::Terraform };
        SourceText { text: &text, version: version.as_deref(), file }.classify(
            dialect,
            &tool.default_host,
            problems,
        )
    }
}

fn arguments(block: &ModuleBlock, scope: &ModuleScope<'_>) -> Value {
    let mut room = LARGEST_ARGUMENTS;
    Value::map(block.attributes.iter().map(|(name, expression)| {
        let value = Value::deferred(evaluate(scope, expression));
        let Some(left) = room.checked_sub(value.size()) else {
            return (name, Value::Unknown(Gap::unknown("its module's arguments are too large")));
        };
        room = left;
        (name, value)
    }))
}

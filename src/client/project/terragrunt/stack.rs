//! Reads units and stacks. A stack's components (its `unit` and `stack` blocks) are read as if
//! `terragrunt stack generate` had put them in place.

use std::collections::{BTreeMap, HashSet};

use super::config::{ConfigFile, Evaluation, ParseCache};
use super::files::STACK_FILE;
use super::invocation::Invocation;
use super::settings::{SourceSetting, UnitSettings};
use super::unit::{UnitScan, read_unit};
use crate::client::project::terraform::{Dialect, ParsedSource, SourceText, VfsPath};
use crate::hcl::{Block, Budget, NoValue, Value};

const GENERATED_FOLDER: &str = ".terragrunt-stack";
const AUTOINCLUDE_FILE: &str = "terragrunt.autoinclude.stack.hcl";
/// A stack can contain itself, and a remote one can be endless.
const MAX_STACK_DEPTH: usize = 10;
const MAX_COMPONENTS: usize = 20_000;

/// The fetched packages that stacks copy components from, by package key. `None` is a failed fetch.
pub type Catalogs = BTreeMap<String, Option<VfsPath>>;

/// The state of one call of [`read`].
struct Scanner<'a> {
    invocation: &'a Invocation,
    catalogs: &'a Catalogs,
    parsed: &'a ParseCache,
    components_read: usize,
    /// What has been found in the current top-level unit or stack.
    scan: UnitScan,
}

/// What a stack passes to one of its components.
#[derive(Default)]
struct Inherited {
    /// Replaces the folder's `terragrunt.values.hcl`.
    values: Option<Value>,
    /// What a unit's `autoinclude` block sets.
    settings: UnitSettings,
    /// What a stack's `autoinclude` block adds.
    components: Vec<Component>,
    /// The number of enclosing stacks.
    depth: usize,
}

/// Reads the unit or the stack in each of `folders`. A folder that another uses as a template or an
/// include is left out, because on its own it would lack its values.
pub fn read(folders: &[VfsPath], invocation: &Invocation, catalogs: &Catalogs) -> UnitScan {
    let parsed = &ParseCache::default();
    let scan = UnitScan::default();
    let mut scanner = Scanner { invocation, catalogs, parsed, components_read: 0, scan };
    let mut scans = Vec::new();
    for folder in folders {
        for read_one in [Scanner::stack, Scanner::unit] {
            if let Some(file) = read_one(&mut scanner, folder, Inherited::default()) {
                scans.push((file.resolved().path().to_owned(), std::mem::take(&mut scanner.scan)));
            }
        }
    }
    let parts = scans.iter().flat_map(|(_, scan)| scan.parts.clone()).collect();
    let mut all = UnitScan { parts, ..UnitScan::default() };
    for (file, scan) in scans {
        // A stack that contains itself is kept, so that the cycle is reported.
        if all.parts.contains(&file) && !scan.parts.contains(&file) {
            continue;
        }
        all.units.extend(scan.units);
        all.components.extend(scan.components);
        all.problems.append(scan.problems);
    }
    all
}

/// A `unit` or `stack` block.
struct Component {
    /// Such as `unit.app`.
    name: String,
    is_stack: bool,
    source: SourceSetting,
    /// The folder that the component is generated in, relative to the stack's folder.
    path: String,
    inherited: Inherited,
}

/// The components in `body`, a block of `file`, evaluated in the scope of `config`.
fn components(config: &ConfigFile<'_>, body: &Block, file: &VfsPath) -> Vec<Component> {
    let component = |block: &Block| {
        let source = SourceSetting { file: file.clone(), ..SourceSetting::of(config, block)? };
        // A path rarely decides what is fetched, so the label will do for one that is unknown.
        let path =
            config.text(block, "path").and_then(Result::ok).unwrap_or_else(|| block.label.clone());
        let parent =
            if config.is_set(block, "no_dot_terragrunt_stack") { "." } else { GENERATED_FOLDER };
        let mut inherited = Inherited::default();
        for autoinclude in block.blocks_of("autoinclude") {
            inherited.settings.fill_in(config, autoinclude);
            inherited.components.extend(components(config, autoinclude, file));
        }
        inherited.values = config.value(block, "values").map(Value::deferred);
        let name = format!("{}.{}", block.kind, block.label);
        let path = format!("{parent}/{path}");
        Some(Component { name, is_stack: block.kind == "stack", source, path, inherited })
    };
    body.blocks_of("unit").chain(body.blocks_of("stack")).filter_map(component).collect()
}

impl<'a> Scanner<'a> {
    fn evaluation(&self, folder: &VfsPath, values: Option<Value>) -> Evaluation<'a> {
        let Scanner { invocation, parsed, .. } = *self;
        Evaluation { invocation, parsed, budget: Budget::default(), folder: folder.clone(), values }
    }

    fn unit(&mut self, folder: &VfsPath, inherited: Inherited) -> Option<VfsPath> {
        read_unit(&self.evaluation(folder, inherited.values), inherited.settings, &mut self.scan)
    }

    /// Adds everything that a stack generates to the scan. Returns the stack's file, if it has one.
    fn stack(&mut self, folder: &VfsPath, inherited: Inherited) -> Option<VfsPath> {
        let depth = inherited.depth;
        let file = Some(folder.join(STACK_FILE)).filter(VfsPath::exists)?;
        for mut component in self.components_of(&file, inherited) {
            self.components_read += 1;
            if depth >= MAX_STACK_DEPTH || self.components_read > MAX_COMPONENTS {
                self.scan.problems.mistakes.push(format!(
                    "in {file}: stacks nest more than {MAX_STACK_DEPTH} deep or have more than \
                     {MAX_COMPONENTS} components; see whether one contains itself"
                ));
                break;
            }
            component.inherited.depth = depth + 1;
            self.generate(component, folder);
        }
        Some(file)
    }

    fn components_of(&mut self, file: &VfsPath, inherited: Inherited) -> Vec<Component> {
        let evaluation = self.evaluation(&file.parent(), inherited.values);
        let UnitScan { problems, parts, .. } = &mut self.scan;
        let opened = ConfigFile::open(&evaluation, file).map_err(|cause| cause.reason.to_string());
        let Some(config) = problems.record(opened) else { return Vec::new() };
        let mut all = components(&config, &config.body, file);
        // Unlike a unit's includes, a stack's includes see the including file's locals and values.
        for include in &config.includes {
            let included = include.config.as_ref().map_err(NoValue::propagated);
            if let Some(included) = problems.evaluated(&file.to_string(), "include", included) {
                parts.extend(included.file.disk_paths());
                all.extend(components(&config, &included.body, &included.file));
            }
        }
        let autoinclude = evaluation.folder.join(AUTOINCLUDE_FILE);
        let mut overriding = inherited.components;
        if overriding.is_empty()
            && let Ok(body) = evaluation.parse(&autoinclude)
        {
            overriding = components(&config, &body, &autoinclude);
        }
        let overridden: HashSet<&String> = overriding.iter().map(|each| &each.name).collect();
        all.retain(|component| !overridden.contains(&component.name));
        all.extend(overriding);
        all
    }

    fn generate(&mut self, component: Component, stack: &VfsPath) {
        let Some(template) = self.template(&component, stack) else { return };
        let Component { name, is_stack, source, path, inherited } = component;
        let folder = stack.join(path).with_copy_of(&template);
        self.scan.parts.extend(folder.disk_paths());
        let read_one = if is_stack { Scanner::stack } else { Scanner::unit };
        match read_one(self, &folder, inherited) {
            Some(file) => self.scan.parts.extend(file.disk_paths()),
            None if template.exists() => {}
            None => self.scan.problems.mistakes.push(format!(
                "in {}: the source of {name}, {template}, is empty or missing",
                source.file
            )),
        }
    }

    /// The folder that a component is copied from, if it is local or has been fetched.
    fn template(&mut self, component: &Component, stack: &VfsPath) -> Option<VfsPath> {
        let Component { name, source, .. } = component;
        let problems = &mut self.scan.problems;
        let file = &source.file.to_string();
        let text = &problems.evaluated_source(file, name, source.text.clone())?;
        let source_text = SourceText { text, version: None, file, default_host: "" };
        match source_text.classify_in(&source.locate(stack, "."), Dialect::Component, problems)? {
            ParsedSource::Local(path) => Some(source.locate(stack, &path)),
            ParsedSource::Remote(call) => {
                self.scan.components.push((*call).clone());
                Some(self.catalogs.get(&call.package.key())?.as_ref()?.join(&call.subdir))
            }
        }
    }
}

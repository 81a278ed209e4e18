//! Reads units and stacks. A stack's components (its `unit` and `stack` blocks) are read as if
//! `terragrunt stack generate` had put them in place.

use std::collections::{BTreeMap, HashSet};

use super::config::{ConfigFile, Evaluation, ParseCache};
use super::files::STACK_FILE;
use super::invocation::Invocation;
use super::settings::{SourceSetting, UnitSettings};
use super::unit::{UnitScan, read_unit};
use crate::client::project::terraform::{Dialect, ParsedSource, SourceText, VfsPath};
use crate::hcl::{Block, Value};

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
    parsed: ParseCache,
    components_read: usize,
}

/// A unit or a stack to read, with whatever the enclosing stack passes to it.
struct Instance {
    folder: VfsPath,
    /// Replaces the folder's `terragrunt.values.hcl`.
    values: Option<Value>,
    /// What a unit's `autoinclude` block sets.
    settings: UnitSettings,
    /// What a stack's `autoinclude` block adds.
    components: Vec<Component>,
    /// The number of enclosing stacks.
    depth: usize,
}

impl Instance {
    fn on_disk(folder: VfsPath) -> Instance {
        let settings = UnitSettings::default();
        Instance { folder, values: None, settings, components: Vec::new(), depth: 0 }
    }
}

/// Reads the unit or the stack in each of `folders`. A folder that another uses as a template or an
/// include is left out, because on its own it would lack its values.
pub fn read(folders: &[VfsPath], invocation: &Invocation, catalogs: &Catalogs) -> UnitScan {
    let mut scanner =
        Scanner { invocation, catalogs, parsed: ParseCache::default(), components_read: 0 };
    let mut scans = Vec::new();
    for folder in folders {
        for read_one in [Scanner::stack, Scanner::unit] {
            let instance = Instance::on_disk(folder.clone());
            let mut scan = UnitScan::default();
            if let Some(file) = read_one(&mut scanner, instance, &mut scan) {
                scans.push((file.resolved().path().to_owned(), scan));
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
    values: Option<Value>,
    settings: UnitSettings,
    components: Vec<Component>,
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
        let mut settings = UnitSettings::default();
        let mut inner = Vec::new();
        for autoinclude in block.blocks_of("autoinclude") {
            settings.fill_in(config, autoinclude);
            inner.extend(components(config, autoinclude, file));
        }
        Some(Component {
            name: format!("{}.{}", block.kind, block.label),
            is_stack: block.kind == "stack",
            source,
            path: format!("{parent}/{path}"),
            values: config.value(block, "values").map(Value::deferred),
            settings,
            components: inner,
        })
    };
    body.blocks_of("unit").chain(body.blocks_of("stack")).filter_map(component).collect()
}

impl Scanner<'_> {
    fn unit(&mut self, instance: Instance, scan: &mut UnitScan) -> Option<VfsPath> {
        let Instance { folder, values, settings, .. } = instance;
        read_unit(&Evaluation::new(self.invocation, &self.parsed, &folder, values), settings, scan)
    }

    /// Adds everything that a stack generates to `scan`. Returns the stack's file, if there is one.
    fn stack(&mut self, instance: Instance, scan: &mut UnitScan) -> Option<VfsPath> {
        let folder = instance.folder.clone();
        let depth = instance.depth;
        let file = Some(folder.join(STACK_FILE)).filter(VfsPath::exists)?;
        for component in self.components_of(&file, instance, scan) {
            self.components_read += 1;
            if depth >= MAX_STACK_DEPTH || self.components_read > MAX_COMPONENTS {
                scan.problems.mistakes.push(format!(
                    "in {file}: stacks nest more than {MAX_STACK_DEPTH} deep or have more than \
                     {MAX_COMPONENTS} components; see whether one contains itself"
                ));
                break;
            }
            self.generate(component, &folder, depth + 1, scan);
        }
        Some(file)
    }

    fn components_of(
        &self,
        file: &VfsPath,
        instance: Instance,
        scan: &mut UnitScan,
    ) -> Vec<Component> {
        let evaluation =
            Evaluation::new(self.invocation, &self.parsed, &instance.folder, instance.values);
        let opened = ConfigFile::open(&evaluation, file).map_err(|cause| cause.reason.to_string());
        let Some(config) = scan.problems.note(opened) else { return Vec::new() };
        let mut all = components(&config, &config.body, file);
        // Unlike a unit's includes, a stack's includes see the including file's locals and values.
        for include in &config.includes {
            match &include.config {
                Ok(included) => {
                    scan.parts.extend(included.file.disk_paths());
                    all.extend(components(&config, &included.body, &included.file));
                }
                Err(cause) => {
                    scan.problems.cannot_evaluate(&file.to_string(), "include", &cause.propagated())
                }
            }
        }
        let autoinclude = instance.folder.join(AUTOINCLUDE_FILE);
        let mut overriding = instance.components;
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

    fn generate(
        &mut self,
        component: Component,
        stack: &VfsPath,
        depth: usize,
        scan: &mut UnitScan,
    ) {
        let Some(template) = self.template(&component, stack, scan) else { return };
        let Component { name, is_stack, source, path, values, settings, components } = component;
        let folder = stack.join(path).with_copy_of(&template);
        scan.parts.extend(folder.disk_paths());
        let instance = Instance { folder, values, settings, components, depth };
        match if is_stack { self.stack(instance, scan) } else { self.unit(instance, scan) } {
            Some(file) => scan.parts.extend(file.disk_paths()),
            None if template.exists() => {}
            None => scan.problems.mistakes.push(format!(
                "in {}: the source of {name}, {template}, is empty or missing",
                source.file
            )),
        }
    }

    /// The folder that a component is copied from, if it is local or has been fetched.
    fn template(
        &self,
        component: &Component,
        stack: &VfsPath,
        scan: &mut UnitScan,
    ) -> Option<VfsPath> {
        let source = &component.source;
        let problems = &mut scan.problems;
        let file = &source.file.to_string();
        let text = source.text.as_ref();
        let text =
            text.map_err(|cause| problems.cannot_evaluate(file, &component.name, cause)).ok()?;
        let source_text = SourceText { text, version: None, file };
        match source_text.classify(Dialect::Component, "", problems)? {
            ParsedSource::Local(path) => Some(source.locate(stack, &path)),
            ParsedSource::Remote(call) => {
                let catalog = self.catalogs.get(&call.package.key()).and_then(Option::as_ref);
                let template = catalog.map(|catalog| catalog.join(&call.subdir));
                scan.components.push(*call);
                template
            }
        }
    }
}

//! A stack, whose components are read as if `terragrunt stack generate` had put them in place.

use std::collections::{BTreeMap, HashSet};

use super::config::{Config, Evaluation, Parsed};
use super::files::STACK_FILE;
use super::invocation::Invocation;
use super::settings::{Settings, SourceSetting};
use super::unit::{Reading, read_unit};
use crate::client::project::terraform::{Dialect, Place, Source, SourceText};
use crate::hcl::{Block, Value};

const GENERATED_FOLDER: &str = ".terragrunt-stack";
const AUTOINCLUDE_FILE: &str = "terragrunt.autoinclude.stack.hcl";
/// A stack can contain itself, and a remote one can be endless.
const MAX_STACK_DEPTH: usize = 10;
const MAX_COMPONENTS: usize = 20_000;

/// The remote sources of stacks by their packages' keys, each `None` if it could not be fetched.
pub type Catalogs = BTreeMap<String, Option<Place>>;

/// One pass over a project.
struct Reader<'a> {
    invocation: &'a Invocation,
    catalogs: &'a Catalogs,
    parsed: Parsed,
    components_read: usize,
}

/// A unit or a stack, with what the stack that generates it adds.
struct Instance {
    folder: Place,
    /// Stands in for the folder's `terragrunt.values.hcl`.
    values: Option<Value>,
    /// What a unit's `autoinclude` block sets.
    settings: Settings,
    /// What a stack's `autoinclude` block adds.
    components: Vec<Component>,
    /// How many stacks are around it.
    depth: usize,
}

impl Instance {
    fn on_disk(folder: Place) -> Instance {
        let settings = Settings::default();
        Instance { folder, values: None, settings, components: Vec::new(), depth: 0 }
    }
}

/// Reads the unit or the stack in each of `folders`, but for those that only serve another as a
/// template or an include. Alone, they would lack their values.
pub fn read(folders: &[Place], invocation: &Invocation, catalogs: &Catalogs) -> Reading {
    let mut reader = Reader { invocation, catalogs, parsed: Parsed::default(), components_read: 0 };
    let mut readings = Vec::new();
    for folder in folders {
        for read_one in [Reader::stack, Reader::unit] {
            let instance = Instance::on_disk(folder.clone());
            let mut reading = Reading::default();
            if let Some(file) = read_one(&mut reader, instance, &mut reading) {
                readings.push((file.resolved().path().to_owned(), reading));
            }
        }
    }
    let parts = readings.iter().flat_map(|(_, reading)| reading.parts.clone()).collect();
    let mut all = Reading { parts, ..Reading::default() };
    for (file, reading) in readings {
        // What is a part of itself is kept, or a circle of stacks would vanish with its mistake.
        if all.parts.contains(&file) && !reading.parts.contains(&file) {
            continue;
        }
        all.units.extend(reading.units);
        all.components.extend(reading.components);
        all.problems.append(reading.problems);
    }
    all
}

/// A `unit` or `stack` block.
struct Component {
    /// Such as `unit.app`.
    name: String,
    is_stack: bool,
    source: SourceSetting,
    /// Where it is generated, from the folder of its stack.
    path: String,
    values: Option<Value>,
    settings: Settings,
    components: Vec<Component>,
}

/// The components in `body`, which is evaluated in the scope of `config` and stands in `file`.
fn components(config: &Config<'_>, body: &Block, file: &Place) -> Vec<Component> {
    let component = |block: &Block| {
        let source = SourceSetting { file: file.clone(), ..SourceSetting::of(config, block)? };
        // A path rarely decides what is fetched, so the label will do for one that is unknown.
        let path =
            config.text(block, "path").and_then(Result::ok).unwrap_or_else(|| block.label.clone());
        let parent =
            if config.is_set(block, "no_dot_terragrunt_stack") { "." } else { GENERATED_FOLDER };
        let (mut settings, mut inner) = (Settings::default(), Vec::new());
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

impl Reader<'_> {
    fn unit(&mut self, instance: Instance, reading: &mut Reading) -> Option<Place> {
        let Instance { folder, values, settings, .. } = instance;
        read_unit(
            &Evaluation::new(self.invocation, &self.parsed, &folder, values),
            settings,
            reading,
        )
    }

    /// Adds all that the stack in the instance's folder generates to `reading`, and gives its file, if
    /// there is one.
    fn stack(&mut self, instance: Instance, reading: &mut Reading) -> Option<Place> {
        let (folder, depth) = (instance.folder.clone(), instance.depth);
        let file = Some(folder.join(STACK_FILE)).filter(Place::exists)?;
        for component in self.components_of(&file, instance, reading) {
            self.components_read += 1;
            if depth >= MAX_STACK_DEPTH || self.components_read > MAX_COMPONENTS {
                reading.problems.mistakes.push(format!(
                    "in {file}: stacks nest more than {MAX_STACK_DEPTH} deep or have more than \
                     {MAX_COMPONENTS} components; see whether one contains itself"
                ));
                break;
            }
            self.generate(component, &folder, depth + 1, reading);
        }
        Some(file)
    }

    fn components_of(
        &self,
        file: &Place,
        instance: Instance,
        reading: &mut Reading,
    ) -> Vec<Component> {
        let evaluation =
            Evaluation::new(self.invocation, &self.parsed, &instance.folder, instance.values);
        let opened = Config::open(&evaluation, file).map_err(|gap| gap.reason.to_string());
        let Some(config) = reading.problems.note(opened) else { return Vec::new() };
        let mut all = components(&config, &config.body, file);
        // Unlike a unit's includes, a stack's see the locals and values of the file that has them.
        for include in &config.includes {
            match &include.config {
                Ok(included) => {
                    reading.parts.extend(included.file.disk_paths());
                    all.extend(components(&config, &included.body, &included.file));
                }
                Err(gap) => {
                    reading.problems.cannot_evaluate(&file.to_string(), "include", &gap.passed_on())
                }
            }
        }
        let (beside, mut overriding) =
            (instance.folder.join(AUTOINCLUDE_FILE), instance.components);
        if overriding.is_empty()
            && let Ok(body) = evaluation.parse(&beside)
        {
            overriding = components(&config, &body, &beside);
        }
        let overridden: HashSet<&String> = overriding.iter().map(|one| &one.name).collect();
        all.retain(|component| !overridden.contains(&component.name));
        all.extend(overriding);
        all
    }

    fn generate(
        &mut self,
        component: Component,
        stack: &Place,
        depth: usize,
        reading: &mut Reading,
    ) {
        let Some(template) = self.template(&component, stack, reading) else { return };
        let Component { name, is_stack, source, path, values, settings, components } = component;
        let folder = stack.join(path).with_copy_of(&template);
        reading.parts.extend(folder.disk_paths());
        let instance = Instance { folder, values, settings, components, depth };
        match if is_stack { self.stack(instance, reading) } else { self.unit(instance, reading) } {
            Some(file) => reading.parts.extend(file.disk_paths()),
            None if template.exists() => {}
            None => reading.problems.mistakes.push(format!(
                "in {}: the source of {name}, {template}, is empty or missing",
                source.file
            )),
        }
    }

    /// The folder that a component is copied from, if it is at hand.
    fn template(
        &self,
        component: &Component,
        stack: &Place,
        reading: &mut Reading,
    ) -> Option<Place> {
        let (source, problems) = (&component.source, &mut reading.problems);
        let file = &source.file.to_string();
        let text = source.text.as_ref();
        let text = text.map_err(|gap| problems.cannot_evaluate(file, &component.name, gap)).ok()?;
        let source_text = SourceText { text, version: None, file };
        match source_text.classify(Dialect::Component, "", problems)? {
            Source::Local(path) => Some(source.locate(stack, &path)),
            Source::Remote(call) => {
                let catalog = self.catalogs.get(&call.package.key()).and_then(Option::as_ref);
                let template = catalog.map(|catalog| catalog.join(&call.subdir));
                reading.components.push(*call);
                template
            }
        }
    }
}

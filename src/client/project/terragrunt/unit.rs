//! A unit, and the folder that Terragrunt makes of it to run the tool in.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::config::{Config, Evaluation, Strategy};
use super::files::unit_file_in;
use super::settings::{Generate, Settings};
use crate::client::project::terraform::{
    Call, Dialect, Place, Problems, Project, Source, SourceText, Tool, Tree, Written,
    is_project_file, variables,
};
use crate::hcl::{Outcome, UNKNOWN, Value};

const AUTOINCLUDE_FILE: &str = "terragrunt.autoinclude.hcl";

/// What some folders with units and stacks come to.
#[derive(Default)]
pub struct Reading {
    pub units: Vec<Unit>,
    /// The remote sources of the stacks' components. Those in no catalog have not been followed.
    pub components: Vec<Call>,
    pub problems: Problems,
    /// What on the disk is read as a part of something else: included files, the files that stacks
    /// copy or generate, and the folders of local sources.
    pub parts: BTreeSet<PathBuf>,
}

pub struct Unit {
    pub folder: Place,
    /// Its source, if that has to be fetched.
    pub call: Option<Call>,
    /// Its source, if that is at hand.
    local_source: Option<Place>,
    generated: Vec<Generated>,
    /// The values for the variables of its root module, of which the later win.
    given: Vec<Value>,
    pub tool: Tool,
}

/// What a `generate` block does to a file that the tool reads.
#[derive(Clone)]
struct Generated {
    label: String,
    path: String,
    contents: String,
    keeps_existing: bool,
}

/// Adds the unit in the evaluation's folder to `reading`. Returns the unit's file, if there is one.
pub fn read_unit(
    evaluation: &Evaluation<'_>,
    mut settings: Settings,
    reading: &mut Reading,
) -> Option<Place> {
    let Evaluation { folder, invocation, .. } = evaluation;
    let (file, problems) = (unit_file_in(folder)?, &mut reading.problems);
    let opened = Config::open(evaluation, &file).map_err(|gap| gap.reason.to_string());
    let Some(config) = problems.note(opened) else { return Some(file) };
    if let Ok(autoinclude) = Config::open(evaluation, &folder.join(AUTOINCLUDE_FILE)) {
        settings.fill_in(&autoinclude, &autoinclude.body);
    }
    settings.fill_in(&config, &config.body);
    config.merged().rev().for_each(|(included, _)| settings.fill_in(included, &included.body));
    for include in &config.includes {
        match &include.config {
            Ok(included) => reading.parts.extend(included.file.disk_paths()),
            Err(gap) if include.strategy != Strategy::NoMerge => {
                problems.cannot_evaluate(&file.to_string(), "include", &gap.passed_on());
            }
            Err(_) => {}
        }
    }

    let binary = settings.binary.take().transpose().unwrap_or_else(|gap| {
        problems.cannot_evaluate(&file.to_string(), "terraform_binary", &gap.passed_on());
        None
    });
    let environment = invocation.environment();
    let generated =
        settings.generate.iter().filter_map(|(label, block)| generated(label, block, problems));
    let generated: Vec<Generated> = generated.collect();
    let given = vec![config.inputs(), variables::in_environment(environment)];
    for tool in invocation.tools(binary.as_deref(), folder) {
        let (mut call, mut local_source) = (None, None);
        match (source(&settings, invocation.registry_host(&tool), problems), &settings.source) {
            (Some(Source::Remote(remote)), _) => call = Some(*remote),
            (Some(Source::Local(path)), Some(setting)) => {
                let source = setting.locate(folder, &path);
                if !source.exists() {
                    let mistake = format!("in {}: there is no folder {source}", setting.file);
                    problems.mistakes.push(mistake);
                }
                reading.parts.extend(source.disk_paths());
                local_source = Some(source);
            }
            (_, None) => local_source = Some(folder.clone()),
            _ => {}
        }
        let tool = tool.in_workspace_of(folder, environment);
        let (folder, generated, given) = (folder.clone(), generated.clone(), given.clone());
        reading.units.push(Unit { folder, call, local_source, generated, given, tool });
    }
    Some(file)
}

fn source(settings: &Settings, registry_host: &str, problems: &mut Problems) -> Option<Source> {
    let source = settings.source.as_ref()?;
    let file = &source.file.to_string();
    let text = source.text.as_ref();
    let text = text.map_err(|gap| problems.cannot_evaluate(file, "terraform.source", gap)).ok()?;
    let version = settings.version.clone().transpose();
    let version =
        version.map_err(|gap| problems.cannot_evaluate(file, text, &gap.passed_on())).ok()?;
    let source_text = SourceText { text, version: version.as_deref(), file };
    source_text.classify(Dialect::Unit, registry_host, problems)
}

/// Gives `None` if the block does nothing to what the tool reads, or if that cannot be told.
fn generated(
    label: &str,
    Generate { attributes, file }: &Generate,
    problems: &mut Problems,
) -> Option<Generated> {
    let attribute = |name| attributes.select(Some(name));
    let is = |name, value: Value| attribute(name) == Ok(value);
    let read = || -> Outcome<Option<Generated>> {
        let is_disabled = is("disable", true.into());
        let is_removed = is("if_disabled", "remove".into());
        if is_disabled && !is_removed {
            return Ok(None);
        }
        let path = text_or_draft(attribute("path"))?;
        if !is_project_file(&path) {
            return Ok(None);
        }
        let contents =
            if is_disabled { String::new() } else { text_or_draft(attribute("contents"))? };
        // An unknown part that has a line to itself stands for whole settings or blocks, if anything.
        let lines = contents
            .lines()
            .filter(|line| !line.contains(UNKNOWN) || !line.replace(UNKNOWN, "").trim().is_empty());
        let known: String = lines.flat_map(|line| [line, "\n"]).collect();
        if known.trim().is_empty() && contents.contains(UNKNOWN) {
            attribute("contents")?;
        }
        let keeps_existing = !is_disabled && is("if_exists", "skip".into());
        let label = format!("{file}, generate \"{label}\"");
        Ok(Some(Generated { label, path, contents: known, keeps_existing }))
    };
    let failed =
        |gap| problems.cannot_evaluate(&file.to_string(), &format!("generate.{label}"), &gap);
    read().map_err(|gap| gap.passed_on()).map_err(failed).ok()?
}

fn text_or_draft(outcome: Outcome) -> Outcome<String> {
    let text = outcome.and_then(|value| value.as_text());
    Ok(text.or_else(|gap| gap.draft.clone().ok_or(gap))?.to_string())
}

impl Unit {
    /// The project that the tool will find: the source, the unit's own files over that, and the
    /// generated ones over those. `package` is what its `call` comes to. Without it, the rest is read.
    pub fn project(&self, package: Option<&Place>) -> Project {
        let fetched =
            package.zip(self.call.as_ref()).map(|(package, call)| package.join(&call.subdir));
        let source = fetched.or_else(|| self.local_source.clone().filter(Place::exists));
        let source = source.unwrap_or_else(|| Tree::new(self.folder.to_string(), |_| true).into());
        let copied = source.resolved().with_copy_of(&self.folder);
        let mut written = BTreeMap::new();
        for Generated { label, path, contents, keeps_existing } in &self.generated {
            let target = copied.join(path);
            if !(*keeps_existing && target.exists()) {
                let file = Written { label: label.clone(), content: contents.clone().into() };
                written.insert(target.path().to_owned(), file);
            }
        }
        let root = copied.with_written(written);
        let project = Project::read(&root, self.given.clone(), Vec::new(), self.tool.clone());
        Project { name: self.folder.to_string(), ..project }
    }
}

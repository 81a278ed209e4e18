//! Reads a unit, and models the working folder that Terragrunt builds to run the tool in.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::config::{ConfigFile, Evaluation, Strategy};
use super::files::unit_file_in;
use super::settings::{Generate, UnitSettings};
use crate::client::project::terraform::{
    Dialect, FetchedTree, GeneratedFile, ModuleCall, ParsedSource, Problems, Project, SourceText,
    Tool, VfsPath, is_project_file, variables,
};
use crate::hcl::{EvalResult, UNKNOWN, Value};

const AUTOINCLUDE_FILE: &str = "terragrunt.autoinclude.hcl";

/// The result of reading folders with units and stacks.
#[derive(Default)]
pub struct UnitScan {
    pub units: Vec<Unit>,
    /// The remote sources of the stacks' components, whether or not they could be followed.
    pub components: Vec<ModuleCall>,
    pub problems: Problems,
    /// The paths that are only part of another unit or stack, and so are no projects of their own:
    /// included files, the files that stacks copy or generate, and the folders of local sources.
    pub parts: BTreeSet<PathBuf>,
}

pub struct Unit {
    pub folder: VfsPath,
    /// The unit's source, if it is remote.
    pub call: Option<ModuleCall>,
    /// The unit's source if it is local, or the unit's own folder if it has no source.
    local_source: Option<VfsPath>,
    generated: Vec<GeneratedFile>,
    /// Maps of values for the root module's variables. A later map overrides an earlier one.
    inputs: Vec<Value>,
    pub tool: Tool,
}

/// Adds the unit in the evaluation's folder to `scan`. Returns the unit's file, if there is one.
pub fn read_unit(
    evaluation: &Evaluation<'_>,
    mut settings: UnitSettings,
    scan: &mut UnitScan,
) -> Option<VfsPath> {
    let Evaluation { folder, invocation, .. } = evaluation;
    let file = unit_file_in(folder)?;
    let problems = &mut scan.problems;
    let opened = ConfigFile::open(evaluation, &file).map_err(|cause| cause.reason.to_string());
    let Some(config) = problems.record(opened) else { return Some(file) };
    if let Ok(autoinclude) = ConfigFile::open(evaluation, &folder.join(AUTOINCLUDE_FILE)) {
        settings.fill_in(&autoinclude, &autoinclude.body);
    }
    config.with_merged().rev().for_each(|each| settings.fill_in(each, &each.body));
    for include in &config.includes {
        match &include.config {
            Ok(included) => scan.parts.extend(included.file.disk_paths()),
            Err(cause) if include.strategy != Strategy::NoMerge => {
                problems.cannot_evaluate(&file.to_string(), "include", &cause.propagated());
            }
            Err(_) => {}
        }
    }

    let binary = settings.binary.take().transpose().map_err(|cause| cause.propagated());
    let binary = problems.evaluated(&file.to_string(), "terraform_binary", binary).flatten();
    let environment = invocation.environment();
    let generate = |(label, block): (&String, _)| generated(label, block, problems);
    let generated = Vec::from_iter(settings.generate.iter().filter_map(generate));
    let inputs = vec![config.inputs(), variables::from_environment(environment)];
    for tool in invocation.tools(binary.as_deref(), folder) {
        let mut call = None;
        let mut local_source = settings.source.is_none().then(|| folder.clone());
        match (
            source(&settings, folder, invocation.registry_host(&tool), problems),
            &settings.source,
        ) {
            (Some(ParsedSource::Remote(remote)), _) => call = Some(*remote),
            (Some(ParsedSource::Local(path)), Some(setting)) => {
                let source = setting.locate(folder, &path);
                if !source.exists() {
                    let mistake = format!("in {}: there is no folder {source}", setting.file);
                    problems.mistakes.push(mistake);
                }
                scan.parts.extend(source.disk_paths());
                local_source = Some(source);
            }
            _ => {}
        }
        let tool = tool.in_workspace_of(folder, environment);
        let (folder, generated, inputs) = (folder.clone(), generated.clone(), inputs.clone());
        scan.units.push(Unit { folder, call, local_source, generated, inputs, tool });
    }
    Some(file)
}

fn source(
    settings: &UnitSettings,
    folder: &VfsPath,
    default_host: &str,
    problems: &mut Problems,
) -> Option<ParsedSource> {
    let source = settings.source.as_ref()?;
    let file = &source.file.to_string();
    let text = &problems.evaluated_source(file, "terraform.source", source.text.clone())?;
    let version = settings.version.clone().transpose().map_err(|cause| cause.propagated());
    let version = problems.evaluated(file, text, version)?;
    let source_text = SourceText { text, version: version.as_deref(), file, default_host };
    source_text.classify_in(&source.locate(folder, "."), Dialect::Unit, problems)
}

/// Returns `None` if the block changes no file that the tool reads, or cannot be evaluated.
fn generated(
    label: &str,
    Generate { attributes, file }: &Generate,
    problems: &mut Problems,
) -> Option<GeneratedFile> {
    let attribute = |name| attributes.select(Some(name));
    let is = |name, value: Value| attribute(name) == Ok(value);
    let read = || -> EvalResult<_> {
        let is_disabled = is("disable", true.into());
        if is_disabled && !is("if_disabled", "remove".into()) {
            return Ok(None);
        }
        let path = text_or_partial(attribute("path"))?;
        if !is_project_file(&path) {
            return Ok(None);
        }
        let contents =
            if is_disabled { String::new() } else { text_or_partial(attribute("contents"))? };
        // A placeholder on a line of its own stands for whole settings or blocks, so drop the line.
        let lines = contents
            .lines()
            .filter(|line| !line.contains(UNKNOWN) || !line.replace(UNKNOWN, "").trim().is_empty());
        let known: String = lines.flat_map(|line| [line, "\n"]).collect();
        if known.trim().is_empty() && contents.contains(UNKNOWN) {
            // Nothing of the contents is known, so fail with the reason.
            attribute("contents")?;
        }
        let keeps_existing = !is_disabled && is("if_exists", "skip".into());
        let label = format!("{file}, generate \"{label}\"");
        Ok(Some(GeneratedFile { label, path, content: known.into(), keeps_existing }))
    };
    let result = read().map_err(|cause| cause.propagated());
    problems.evaluated(&file.to_string(), &format!("generate.{label}"), result)?
}

fn text_or_partial(result: EvalResult) -> EvalResult<String> {
    let text = result.and_then(|value| value.as_text());
    Ok(text.or_else(|cause| cause.partial.clone().ok_or(cause))?.to_string())
}

impl Unit {
    /// Reads the project that the tool will find: the source, overlaid with the unit's own files
    /// and then the generated files. `package` is the remote source, if that has been fetched.
    pub fn project(&self, package: Option<&VfsPath>) -> Project {
        let fetched =
            package.zip(self.call.as_ref()).map(|(package, call)| package.join(&call.subdir));
        let source = fetched.or_else(|| self.local_source.clone().filter(VfsPath::exists));
        let source =
            source.unwrap_or_else(|| FetchedTree::new(self.folder.to_string(), |_| true).into());
        let root = source.resolved().with_copy_of(&self.folder).with_generated(&self.generated);
        let project = Project::read(&root, self.inputs.clone(), Vec::new(), self.tool.clone());
        Project { name: self.folder.to_string(), folder: self.folder.disk_paths().pop(), ..project }
    }
}

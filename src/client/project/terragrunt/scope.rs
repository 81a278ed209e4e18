//! The variables and functions in a Terragrunt file. Functions that run a command or call a cloud
//! API are not implemented, so their results stay unknown.

use std::path::{Component, Path, PathBuf};

use super::config::{ConfigFile, VALUES_FILE};
use super::files::{UNIT_FILES, unit_file_in};
use crate::base::decode_text;
use crate::base::version::Constraint;
use crate::client::project::terraform::{VfsPath, variables};
use crate::hcl::{Budget, EvalResult, EvalScope, NoValue, Value, render};

impl EvalScope for ConfigFile<'_> {
    fn budget(&self) -> &Budget {
        &self.evaluation.budget
    }

    fn variable(&self, name: &str, member: Option<&str>) -> EvalResult {
        match (name, member) {
            ("local", _) => self.locals.get(self, member),
            ("include", _) => self.exposed(member),
            ("values", _) => self.values()?.select(member),
            ("feature", Some(member)) => self.feature(member),
            _ => Err(NoValue::unknown(format!("it uses `{name}`, which only a real run knows"))),
        }
    }

    fn call(&self, name: &str, arguments: &[Value]) -> EvalResult<Option<Value>> {
        call(self, name, arguments)
    }
}

/// Returns `None` if no function in this file has this name and number of arguments.
fn call(config: &ConfigFile<'_>, name: &str, arguments: &[Value]) -> EvalResult<Option<Value>> {
    let folder = &config.folder;
    let environment = config.evaluation.invocation.environment();
    // Terraform's file functions are relative to the file that calls them, even an included file.
    let sibling = |path: &Value| Ok::<_, NoValue>(config.file.parent().join(&*path.as_text()?));
    Ok(Some(match (name, arguments) {
        ("get_env", [variable, default @ ..]) => {
            let variable = variable.as_text()?;
            let found = environment.iter().find(|(name, _)| *name == &*variable);
            match (found, default) {
                (Some((_, value)), _) => value.into(),
                (None, [default]) => Value::Text(default.as_text()?),
                (None, _) => {
                    return Err(NoValue::error(format!("the environment has no {variable}")));
                }
            }
        }
        ("get_platform", []) => std::env::consts::OS.replace("macos", "darwin").into(),
        ("get_terragrunt_dir", []) => path_value(folder.path()),
        ("get_original_terragrunt_dir", []) => path_value(config.evaluation.folder.path()),
        ("get_parent_terragrunt_dir", label) => path_value(included_folder(config, label)?.path()),
        ("path_relative_to_include", label) => relative(&included_folder(config, label)?, folder),
        ("path_relative_from_include", label) => relative(folder, &included_folder(config, label)?),
        ("get_repo_root", []) => path_value(repository_root(folder)?.path()),
        ("get_path_from_repo_root", []) => relative(&repository_root(folder)?, folder),
        ("get_path_to_repo_root", []) => relative(folder, &repository_root(folder)?),
        ("find_in_parent_folders", _) => find_in_parent_folders(folder, arguments)?,
        ("read_terragrunt_config", [path, default @ ..]) => {
            let named = folder.join(&*path.as_text()?);
            let file = unit_file_in(&named).unwrap_or(named);
            match default {
                [default] if !file.exists() => default.clone(),
                _ if file.name() == VALUES_FILE => {
                    ConfigFile::alone(config.evaluation, &file, folder)?.values()?
                }
                _ => ConfigFile::open(config.evaluation, &file)?.as_value(),
            }
        }
        ("read_tfvars_file", [path]) => {
            let file = folder.join(&*path.as_text()?);
            config.evaluation.read(&file)?;
            let values = variables::from_tfvars(&file)?;
            values.check_known()?;
            serde_json::Value::from(&values).to_string().into()
        }
        ("file", [path]) => text_of(config, &sibling(path)?)?.into(),
        ("fileexists", [path]) => match config.evaluation.read(&sibling(path)?) {
            Err(cause) if !cause.is_error => return Err(cause),
            result => result.is_ok().into(),
        },
        ("templatefile", [path, variables]) => {
            render(config, &text_of(config, &sibling(path)?)?, variables.as_map()?)?
        }
        // A relative path would start from wherever Terragrunt is run.
        ("abspath", [path]) if path.as_text()?.starts_with('/') => {
            path_value(sibling(path)?.path())
        }
        ("pathexpand", [path]) => match path.as_text()?.strip_prefix("~/") {
            Some(rest) if let Some(home) = environment.path("HOME") => path_value(&home.join(rest)),
            _ => path.clone(),
        },
        ("mark_as_read", [path]) => path.clone(),
        ("constraint_check", [version, constraint]) => {
            let constraint: Constraint = (constraint.as_text()?.parse())
                .map_err(|_| NoValue::error("`constraint_check` is given no constraint"))?;
            constraint.selects(&version.as_text()?).into()
        }
        _ => return Ok(None),
    }))
}

fn path_value(path: &Path) -> Value {
    path.display().to_string().into()
}

fn text_of(config: &ConfigFile<'_>, file: &VfsPath) -> EvalResult<String> {
    let bytes = config.evaluation.read(file)?;
    let text = decode_text(&bytes).map(String::from);
    text.map_err(|cause| NoValue::error(format!("cannot read {file}: {cause}")))
}

/// The path that leads from one folder to another.
fn relative(from: &VfsPath, to: &VfsPath) -> Value {
    let from = from.path().components();
    let to = to.path().components();
    let shared = from.clone().zip(to.clone()).take_while(|(a, b)| a == b).count();
    let path: PathBuf =
        from.skip(shared).map(|_| Component::ParentDir).chain(to.skip(shared)).collect();
    path_value(if path.as_os_str().is_empty() { Path::new(".") } else { &path })
}

/// The folder of the included file that a path function refers to. `label` chooses among several.
fn included_folder(config: &ConfigFile<'_>, label: &[Value]) -> EvalResult<VfsPath> {
    let include = match &config.includes[..] {
        _ if config.is_included => return Ok(config.file.parent()),
        [] => return Ok(config.folder.clone()),
        [only] => only,
        several => (several.iter().find(|include| label == [include.label.as_str().into()]))
            .ok_or_else(|| NoValue::error("it does not say which `include` it means"))?,
    };
    Ok(include.config.as_ref().map_err(NoValue::propagated)?.file.parent())
}

fn repository_root(folder: &VfsPath) -> EvalResult<VfsPath> {
    let root = folder.ancestors().find(|folder| folder.join(".git").exists());
    root.ok_or_else(|| NoValue::error("it is in no git repository"))
}

fn find_in_parent_folders(folder: &VfsPath, arguments: &[Value]) -> EvalResult {
    let name = arguments.first().map(Value::as_text).transpose()?.filter(|name| !name.is_empty());
    let found = folder.ancestors().skip(1).find_map(|above| match &name {
        Some(name) => Some(above.join(name.trim_start_matches('/'))).filter(VfsPath::exists),
        None => unit_file_in(&above),
    });
    let [_, default] = UNIT_FILES;
    let name = name.as_deref().unwrap_or(default);
    let found = found.map(|file| path_value(file.path())).or_else(|| arguments.get(1).cloned());
    found.ok_or_else(|| NoValue::error(format!("no folder above {folder} has {name}")))
}

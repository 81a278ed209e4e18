//! Terragrunt's functions that need only files and the environment. Those that run a command or ask a
//! cloud are not here, so what they give stays unknown.

use std::path::{Component, Path, PathBuf};

use super::config::{Config, VALUES_FILE};
use super::files::{UNIT_FILES, unit_file_in};
use crate::base::text;
use crate::base::version::Constraint;
use crate::client::project::terraform::{Place, variables};
use crate::hcl::{Budget, Gap, Outcome, Scope, Value, render};

impl Scope for Config<'_> {
    fn budget(&self) -> &Budget {
        &self.evaluation.budget
    }

    fn variable(&self, name: &str, member: Option<&str>) -> Outcome {
        match (name, member) {
            ("local", _) => self.locals.get(self, member),
            ("include", _) => self.exposed(member),
            ("values", _) => self.values()?.select(member),
            ("feature", Some(member)) => self.feature(member),
            _ => Err(Gap::unknown(format!("it uses `{name}`, which only a real run knows"))),
        }
    }

    fn call(&self, name: &str, arguments: &[Value]) -> Option<Outcome> {
        call_function(self, name, arguments).transpose()
    }
}

/// Gives `None` if no function here has this name and so many arguments.
fn call_function(config: &Config<'_>, name: &str, arguments: &[Value]) -> Outcome<Option<Value>> {
    let (folder, environment) = (&config.folder, config.evaluation.invocation.environment());
    // Terraform's own file functions start from the file that calls them, even an included one.
    let beside = |path: &Value| Ok::<_, Gap>(config.file.parent().join(&*path.as_text()?));
    Ok(Some(match (name, arguments) {
        ("get_env", [variable, default @ ..]) => {
            let variable = variable.as_text()?;
            let found = environment.iter().find(|(name, _)| *name == &*variable);
            match (found, default) {
                (Some((_, value)), _) => value.into(),
                (None, [default]) => Value::Text(default.as_text()?),
                (None, _) => return Err(Gap::error(format!("the environment has no {variable}"))),
            }
        }
        ("get_platform", []) => std::env::consts::OS.replace("macos", "darwin").into(),
        ("get_terragrunt_dir", []) => shown(folder.path()),
        ("get_original_terragrunt_dir", []) => shown(config.evaluation.folder.path()),
        ("get_parent_terragrunt_dir", label) => shown(included_folder(config, label)?.path()),
        ("path_relative_to_include", label) => relative(&included_folder(config, label)?, folder),
        ("path_relative_from_include", label) => relative(folder, &included_folder(config, label)?),
        ("get_repo_root", []) => shown(repository_root(folder)?.path()),
        ("get_path_from_repo_root", []) => relative(&repository_root(folder)?, folder),
        ("get_path_to_repo_root", []) => relative(folder, &repository_root(folder)?),
        ("find_in_parent_folders", _) => find_in_parent_folders(folder, arguments)?,
        ("read_terragrunt_config", [path, default @ ..]) => {
            let named = folder.join(&*path.as_text()?);
            let file = unit_file_in(&named).unwrap_or(named);
            match default {
                [default] if !file.exists() => default.clone(),
                _ if file.name() == VALUES_FILE => {
                    Config::alone(config.evaluation, &file, folder)?.values()?
                }
                _ => Config::open(config.evaluation, &file)?.as_value(),
            }
        }
        ("read_tfvars_file", [path]) => {
            let file = folder.join(&*path.as_text()?);
            config.evaluation.read(&file)?;
            let values = variables::in_file(&file)?;
            values.check_known()?;
            serde_json::Value::from(&values).to_string().into()
        }
        ("file", [path]) => text_of(config, &beside(path)?)?.into(),
        ("fileexists", [path]) => match config.evaluation.read(&beside(path)?) {
            Err(gap) if !gap.is_error => return Err(gap),
            outcome => outcome.is_ok().into(),
        },
        ("templatefile", [path, variables]) => {
            render(config, &text_of(config, &beside(path)?)?, variables.as_map()?)?
        }
        // A relative path would start from wherever Terragrunt is run.
        ("abspath", [path]) if path.as_text()?.starts_with('/') => shown(beside(path)?.path()),
        ("pathexpand", [path]) => {
            match (path.as_text()?.strip_prefix("~/"), environment.get("HOME")) {
                (Some(rest), Some(home)) => shown(&Path::new(home).join(rest)),
                _ => path.clone(),
            }
        }
        ("mark_as_read", [path]) => path.clone(),
        ("constraint_check", [version, constraint]) => {
            let constraint: Constraint = (constraint.as_text()?.parse())
                .map_err(|_| Gap::error("`constraint_check` is given no constraint"))?;
            constraint.selects(&version.as_text()?).into()
        }
        _ => return Ok(None),
    }))
}

fn shown(path: &Path) -> Value {
    path.display().to_string().into()
}

fn text_of(config: &Config<'_>, file: &Place) -> Outcome<String> {
    let bytes = config.evaluation.read(file)?;
    let text = text::decode(&bytes).map(String::from);
    text.map_err(|cause| Gap::error(format!("cannot read {file}: {cause}")))
}

/// The path that leads from one folder to another.
fn relative(from: &Place, to: &Place) -> Value {
    let (from, to) = (from.path().components(), to.path().components());
    let shared = from.clone().zip(to.clone()).take_while(|(a, b)| a == b).count();
    let path: PathBuf =
        from.skip(shared).map(|_| Component::ParentDir).chain(to.skip(shared)).collect();
    shown(if path.as_os_str().is_empty() { Path::new(".") } else { &path })
}

/// The folder of the included file that the path functions speak of. Among several, `label` chooses.
fn included_folder(config: &Config<'_>, label: &[Value]) -> Outcome<Place> {
    let include = match &config.includes[..] {
        _ if config.is_included => return Ok(config.file.parent()),
        [] => return Ok(config.folder.clone()),
        [only] => only,
        several => (several.iter().find(|include| label == [include.label.as_str().into()]))
            .ok_or_else(|| Gap::error("it does not say which `include` it means"))?,
    };
    Ok(include.config.as_ref().map_err(Gap::passed_on)?.file.parent())
}

fn repository_root(folder: &Place) -> Outcome<Place> {
    let mut folders = folder.path().ancestors().map(|path| folder.join(path));
    let root = folders.find(|folder| folder.join(".git").exists());
    root.ok_or_else(|| Gap::error("it is in no git repository"))
}

fn find_in_parent_folders(folder: &Place, arguments: &[Value]) -> Outcome {
    let name = arguments.first().map(Value::as_text).transpose()?.filter(|name| !name.is_empty());
    let found = folder.path().ancestors().skip(1).find_map(|above| match &name {
        Some(name) => {
            Some(folder.join(above).join(name.trim_start_matches('/'))).filter(Place::exists)
        }
        None => unit_file_in(&folder.join(above)),
    });
    found.map(|file| shown(file.path())).or_else(|| arguments.get(1).cloned()).ok_or_else(|| {
        let [_, usual] = UNIT_FILES;
        Gap::error(format!("no folder above {folder} has {}", name.as_deref().unwrap_or(usual)))
    })
}

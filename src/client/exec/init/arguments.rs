//! Parses the flags of an `init`, from the tool's command line and the `TF_CLI_ARGS` variables.

use std::path::PathBuf;

use crate::config::Environment;

/// The flags whose value may be the next word. Other flags take a value only after `=`.
const FLAGS_WITH_VALUE: [&str; 10] = [
    "backend-config",
    "from-module",
    "json-into",
    "lock-timeout",
    "lockfile",
    "plugin-dir",
    "target",
    "test-directory",
    "var",
    "var-file",
];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct InitArguments {
    /// The project's folder (`-chdir`), relative to the working folder.
    pub folder: PathBuf,
    pub gets_modules: bool,
    pub installs_providers: bool,
    pub upgrades: bool,
    /// `-lockfile=readonly`.
    pub is_read_only: bool,
    /// `-test-directory` names a folder that the mirror does not read, so needs may be missed.
    pub has_other_tests: bool,
    pub variables: Vec<Variable>,
    /// The settings and files that `-backend-config` names.
    pub backend_config: Vec<Variable>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Variable {
    Value(String, String),
    File(String),
}

/// Splits a variable into words. The tools split almost as a shell does, so this returns `None` for
/// text with shell characters on which the two might differ.
fn words_in(environment: &Environment, name: &str) -> Option<Vec<String>> {
    let text = environment.get(name).unwrap_or_default();
    shlex::split(text).filter(|_| !text.contains(['#', ';', '&', '|', '<', '>', '`', '(']))
}

/// Parses a boolean flag's value as Go does. A flag with no value is true.
fn parse_bool(value: Option<&str>) -> Option<bool> {
    match value {
        None | Some("1" | "t" | "T" | "true" | "TRUE" | "True") => Some(true),
        Some("0" | "f" | "F" | "false" | "FALSE" | "False") => Some(false),
        Some(_) => None,
    }
}

/// Returns `None` unless the run is certainly an `init` or a `get` of an existing project.
pub fn parse(words: &[String], environment: &Environment) -> Option<InitArguments> {
    let (before, rest) = words.split_at(words.iter().position(|word| !word.starts_with('-'))?);
    let (command, flags) = rest.split_first()?;
    let folder = match before {
        [] => ".",
        [only] => only.strip_prefix("-chdir=")?,
        _ => return None,
    };
    let mut parsed = InitArguments {
        folder: folder.into(),
        gets_modules: true,
        installs_providers: command == "init" && environment.get("TF_REATTACH_PROVIDERS").is_none(),
        ..InitArguments::default()
    };
    if command != "init" && command != "get" {
        return None;
    }
    let for_command = words_in(environment, &format!("TF_CLI_ARGS_{command}"))?;
    let all = [for_command, words_in(environment, "TF_CLI_ARGS")?, flags.to_vec()].concat();
    let mut all = all.iter().map(String::as_str);
    while let Some(word) = all.next() {
        let flag = word.strip_prefix("--").or(word.strip_prefix('-'))?;
        let (name, value) = match flag.split_once('=') {
            Some((name, value)) => (name, Some(value)),
            None if FLAGS_WITH_VALUE.contains(&flag) => (flag, Some(all.next()?)),
            None => (flag, None),
        };
        match name {
            "" | "h" | "help" | "v" | "version" => return None,
            "from-module" if value != Some("") => return None,
            "get" => parsed.gets_modules = parse_bool(value)?,
            "upgrade" | "update" => parsed.upgrades = parse_bool(value)?,
            "plugin-dir" => parsed.installs_providers = false,
            "test-directory" => parsed.has_other_tests = value != Some("tests"),
            "lockfile" => match value? {
                // Today's tools ignore an unknown mode, but a future version may not.
                mode @ ("" | "readonly") => parsed.is_read_only = !mode.is_empty(),
                _ => return None,
            },
            "var" => {
                let (name, value) = value?.split_once('=')?;
                parsed.variables.push(Variable::Value(name.to_owned(), value.to_owned()));
            }
            "backend-config" => parsed.backend_config.push(match value?.split_once('=') {
                Some((name, value)) => Variable::Value(name.trim().to_owned(), value.to_owned()),
                None => Variable::File(value?.to_owned()),
            }),
            "var-file" => parsed.variables.push(Variable::File(value?.to_owned())),
            _ => {}
        }
    }
    Some(parsed)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(line: &str, variables: &[(&str, &str)]) -> Option<InitArguments> {
        let mut environment = Environment::default();
        variables.iter().for_each(|(name, value)| environment.set(name, Some(value)));
        parse(&Vec::from_iter(line.split(' ').map(str::to_owned)), &environment)
    }

    #[test]
    fn a_read_only_lock_file_is_seen_in_every_spelling() {
        for (line, variables) in [
            ("init -lockfile=readonly", &[][..]),
            ("init --lockfile=readonly", &[]),
            ("-chdir=a init -input=false --lockfile readonly", &[]),
            ("init", &[("TF_CLI_ARGS", "-no-color -lockfile 'readonly'")]),
            ("init", &[("TF_CLI_ARGS_init", r#""-lock"file=read\only"#)]),
            ("init", &[("TF_CLI_ARGS_init", "-lockfile"), ("TF_CLI_ARGS", "readonly")]),
        ] {
            assert!(parsed(line, variables).unwrap().is_read_only, "{line} {variables:?}");
        }
        let overruled = parsed("init -lockfile=", &[("TF_CLI_ARGS", "-lockfile=readonly")]);
        assert!(!overruled.unwrap().is_read_only);
        assert!(!parsed("init -backend-config -lockfile=readonly", &[]).unwrap().is_read_only);
    }

    #[test]
    fn anything_but_a_plain_init_is_left_alone() {
        for line in [
            "plan",
            "workspace new init",
            "providers lock",
            "-help init",
            "init -help",
            "init -version",
            "init folder",
            "init -from-module=a",
            "init -upgrade=maybe",
            "init -lockfile=later",
            "init -lockfile",
        ] {
            assert_eq!(parsed(line, &[]), None, "{line}");
        }
        assert_eq!(parsed("init", &[("TF_CLI_ARGS", "'open")]), None);
        assert!(!parsed("get", &[]).unwrap().installs_providers);
        assert!(!parsed("init -plugin-dir a", &[]).unwrap().installs_providers);
    }
}

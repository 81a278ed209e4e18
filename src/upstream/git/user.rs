//! The user's own git set-up, for the commands that run as the user. A server never reads it.

use std::io;

use super::process::{Git, cannot_run};
use crate::base::{Error, Result, Secret, program};
use crate::config::Environment;

const LIST: [&str; 5] = ["config", "--list", "--null", "--show-scope", "--show-origin"];

/// The settings that decide how a remote is reached.
const TRANSPORT: [&str; 8] = [
    "credential.",
    "http.",
    "url.",
    "ssh.",
    "protocol.",
    "core.sshcommand",
    "core.askpass",
    "core.gitproxy",
];

/// The prefixes of variables that tie git to one repository, as they do inside a hook, or that hold
/// settings.
const NOT_PASSED_ON: [&str; 14] = [
    "GIT_DIR",
    "GIT_WORK_TREE",
    "GIT_COMMON_DIR",
    "GIT_INDEX_FILE",
    "GIT_OBJECT_DIRECTORY",
    "GIT_ALTERNATE_OBJECT_DIRECTORIES",
    "GIT_QUARANTINE_PATH",
    "GIT_SHALLOW_FILE",
    "GIT_NAMESPACE",
    "GIT_CONFIG_COUNT",
    "GIT_CONFIG_KEY_",
    "GIT_CONFIG_VALUE_",
    "GIT_CONFIG_PARAMETERS",
    "GIT_TRACE",
];

/// The settings that a new clone in the working folder would have, in the order that git reads
/// them. They hold secrets.
#[derive(Default)]
pub struct Settings {
    pairs: Vec<(String, String)>,
    /// The credentials in the configuration of the working folder's own repository.
    checkout_pairs: Vec<(String, String)>,
    /// The system's configuration file, if git reads one.
    pub system_file: Option<String>,
}

/// A rule by which git replaces the start of a URL.
#[derive(Clone, PartialEq)]
pub struct Rewrite {
    pub from: String,
    pub to: String,
}

/// Rewrites `url` by the rule with the longest matching prefix. In a tie, git takes the first.
pub fn rewritten(rules: &[Rewrite], url: &str) -> Option<String> {
    let fitting = rules.iter().rev().filter(|rule| url.starts_with(&rule.from));
    let rule = fitting.max_by_key(|rule| rule.from.len())?;
    Some(format!("{}{}", rule.to, url.strip_prefix(&rule.from)?))
}

async fn ask_git(environment: &Environment, arguments: &[&str]) -> io::Result<String> {
    let mut command = tokio::process::Command::new("git");
    command.args(arguments).env_clear().envs(environment.iter());
    Ok(String::from_utf8_lossy(&program::output(&mut command).await?).into_owned())
}

impl Settings {
    pub async fn read(environment: &Environment) -> Result<Settings> {
        let listing = ask_git(environment, &LIST).await.map_err(|cause| match cause.kind() {
            io::ErrorKind::Other => {
                Error::malformed(format!("cannot read your git configuration: {cause}"))
            }
            _ => cannot_run(&cause),
        })?;
        Ok(Settings::parse(&listing))
    }

    fn parse(listing: &str) -> Settings {
        let (fields, mut settings) = (listing.split('\0').collect::<Vec<_>>(), Settings::default());
        for [scope, origin, setting] in fields.as_chunks().0 {
            if *scope == "system" && settings.system_file.is_none() {
                settings.system_file = origin.strip_prefix("file:").map(str::to_owned);
            }
            let (key, value) = setting.split_once('\n').unwrap_or((setting, "true"));
            // The working folder's own repository has no say in a new clone. But a fetch into it
            // comes to the mirror too, and CI systems keep its credential there, for a named host.
            let is_credential = key.starts_with("credential.")
                || key.starts_with("http.http") && key.contains("://")
                || key == "core.sshcommand";
            let pairs = match *scope {
                "local" | "worktree" if is_credential => &mut settings.checkout_pairs,
                "local" | "worktree" => continue,
                _ => &mut settings.pairs,
            };
            if TRANSPORT.iter().any(|start| key.starts_with(start)) {
                pairs.push((key.to_owned(), value.to_owned()));
            }
        }
        settings
    }

    /// The settings that a fetch into the working folder's own repository would have, if they
    /// differ. A CI job's token there often reads only that repository, so they are tried last.
    pub fn with_checkouts(&self) -> Option<Settings> {
        let pairs = [&self.pairs[..], &self.checkout_pairs].concat();
        (!self.checkout_pairs.is_empty()).then(|| Settings { pairs, ..Settings::default() })
    }

    /// Whether a rewrite or a proxy may let the user's git reach a host that the mirror cannot.
    pub fn have_another_route(&self) -> bool {
        self.pairs.iter().any(|(key, _)| key.ends_with(".insteadof") || key.ends_with("proxy"))
    }

    /// Whether git may use plain HTTP, for a submodule too.
    pub fn allow_http(&self, environment: &Environment) -> bool {
        let last = |name: &str| self.pairs.iter().rfind(|(key, _)| key == name);
        match environment.get("GIT_ALLOW_PROTOCOL") {
            Some(allowed) => allowed.split(':').any(|protocol| protocol == "http"),
            None => last("protocol.http.allow")
                .or(last("protocol.allow"))
                .is_none_or(|(_, value)| value.eq_ignore_ascii_case("always")),
        }
    }

    /// The rules under `url.*.KEY`, where `key` is in lower case.
    pub fn rewrites(&self, key: &str) -> Vec<Rewrite> {
        let rule = |(name, from): &(String, String)| {
            let to = name.strip_prefix("url.")?.strip_suffix(key)?.strip_suffix('.')?;
            Some(Rewrite { from: from.clone(), to: to.to_owned() })
        };
        self.pairs.iter().filter_map(rule).collect()
    }
}

/// The major and minor version of the git on `PATH`.
pub async fn version(environment: &Environment) -> Result<(u32, u32)> {
    let text = ask_git(environment, &["--version"]).await.map_err(|cause| cannot_run(&cause))?;
    let numbers = text.trim().trim_start_matches("git version ").split('.');
    let mut numbers = numbers.map_while(|number| number.parse().ok());
    let unknown = || Error::upstream(format!("`git --version` gave no version: {text}"));
    numbers.next().zip(numbers.next()).ok_or_else(unknown)
}

/// The user name and password in a URL, and each on its own.
fn credentials_in(url: &str) -> Vec<String> {
    let authority = url.strip_prefix("https://").or(url.strip_prefix("http://"));
    let user = authority.and_then(|rest| Some(rest.split('/').next()?.rsplit_once('@')?.0));
    let forms = user.into_iter().flat_map(|user| [user].into_iter().chain(user.split(':')));
    forms.filter(|form| !form.is_empty()).map(str::to_owned).collect()
}

impl Git {
    /// This repository with `url` as its `origin`, reached as the user's own git would reach it.
    pub async fn with_users_remote(
        &self,
        environment: &Environment,
        users: &Settings,
        url: &Secret,
    ) -> Result<Git> {
        let mut git = self.clone();
        git.runs_as_user = true;
        let users_own = ["HOME", "GIT_ALLOW_PROTOCOL", "GIT_CONFIG_NOSYSTEM", "GIT_CONFIG_GLOBAL"];
        git.variables.retain(|(name, _)| !users_own.contains(&name.as_str()));
        let own = std::mem::take(&mut git.variables);
        for (name, value) in environment.iter() {
            if name != "GIT_CONFIG" && !NOT_PASSED_ON.iter().any(|prefix| name.starts_with(prefix))
            {
                git.set_variable(name, value);
            }
        }
        git.variables.extend(own);
        git.secrets.extend(credentials_in(url.reveal()));
        git.set("remote.origin.url", url.reveal());
        // git reads the user's files by itself, and would send a header twice if it got it twice.
        // So only the settings that are specific to the working folder are passed on.
        let known = Settings::parse(&String::from_utf8_lossy(&git.run(&LIST).await?)).pairs;
        for (key, value) in users.pairs.iter().filter(|pair| !known.contains(pair)) {
            git.set(key, value);
        }
        for (key, value) in users.pairs.iter().chain(&known) {
            git.secrets.extend(key.strip_prefix("url.").into_iter().flat_map(credentials_in));
            git.secrets.extend(credentials_in(value));
            if key.ends_with(".extraheader") {
                git.redact_header(value.split_once(": ").unwrap_or_default().1);
            }
        }
        Ok(git)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_rule_wins_and_then_the_first() {
        let listing = [
            "system\0file:/etc/gitconfig\0url.a:.insteadof\nhttps://host/\0",
            "global\0file:/home/.gitconfig\0url.b:.insteadof\nhttps://host/\0",
            "global\0file:/home/.gitconfig\0url.c:.insteadof\nhttps://host/team/\0",
            "local\0file:.git/config\0url.d:.insteadof\nhttps://host/team/x\0",
        ];
        let settings = Settings::parse(&listing.concat());
        let rules = settings.rewrites("insteadof");
        assert_eq!(rewritten(&rules, "https://host/x").unwrap(), "a:x");
        assert_eq!(rewritten(&rules, "https://host/team/x").unwrap(), "c:x");
        assert!(settings.rewrites("pushinsteadof").is_empty());
        assert_eq!(settings.system_file.unwrap(), "/etc/gitconfig");
    }
}

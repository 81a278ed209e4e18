//! Writes the git configuration that sends a command's fetches to the private mirror.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::Arc;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use tokio::sync::Mutex;

use super::launch::{Launch, Variables, write_private};
use super::runs::ToolRun;
use crate::base::{Error, Result, Secret, blocking, program, read_text_file};
use crate::client::plan::git::unserved;
use crate::client::project::terraform::{GitSource, RemotePackage};
use crate::config::Config;
use crate::ecosystems::common::Destination;
use crate::ecosystems::git::routes::{REDIRECT_SEPARATOR, USER};
use crate::ecosystems::git::rules::{self, Redirect, section};
use crate::git::url_map::UrlMap;
use crate::upstream::git::user::{self, Rewrite, Settings};

/// An older git does not let the environment name its system configuration.
const MIN_VERSION: (u32, u32) = (2, 32);
/// Each spelling of a host takes a rule, and a script may make up any number of logins.
const MAX_REDIRECTS: usize = 4096;
/// The git commands that reach a URL, which is among their arguments or in a setting.
const NETWORK_COMMANDS: [&str; 8] =
    ["clone", "fetch", "pull", "push", "ls-remote", "submodule", "subtree", "lfs"];
/// The same for the subcommands of `git remote`.
const REMOTE_SUBCOMMANDS: [&str; 5] = ["add", "update", "show", "prune", "set-head"];
const CA_VARIABLE: &str = "GIT_SSL_CAINFO";
const FILE: &str = "mirror.gitconfig";

/// The file of rules that a command's git reads.
///
/// git matches a rule letter for letter, so a URL with a user or a token needs a rule of its own.
/// Often only the command knows that URL. So git has a shim, and gets the rule just before it runs.
pub struct GitRules {
    config: Arc<Config>,
    url_map: UrlMap,
    /// The user's own `insteadOf` and `pushInsteadOf` rules.
    rewrites: Vec<Rewrite>,
    push_rewrites: Vec<Rewrite>,
    /// The context's URL on the private mirror, and the command's key for that mirror.
    base: String,
    key: Secret,
    path: PathBuf,
    /// The redirects in the file, and its text.
    written: Mutex<(Vec<Redirect>, String)>,
}

/// Returns the variables that make git read the mirror's rules beside the user's own, and the rules.
pub async fn prepare(launch: &Launch<'_>) -> Result<(Variables, Option<GitRules>)> {
    let Destination { mirror, lookup, mut base, .. } = launch.to;
    let url_map = mirror.repositories.url_map(lookup).await;
    let environment = &mirror.config.inputs.environment;
    let (settings, version) = tokio::join!(Settings::read(environment), user::version(environment));
    // If git cannot read its configuration, it will say so itself, should the command use it.
    let settings = settings.unwrap_or_default();
    let rewrites = settings.rewrites("insteadof");
    let push_rewrites = settings.rewrites("pushinsteadof");
    let mut urls = Vec::new();
    for call in &launch.sources.calls {
        if let RemotePackage::Git(GitSource { url, raw_url, .. }) = &call.package {
            urls.push(raw_url.reveal().to_owned());
            if rules::locate(&url_map, &rewrites, raw_url.reveal()).is_none() {
                tracing::warn!("{}", unserved(&call.file, url));
            }
        }
    }
    if url_map.served.hosts.is_empty() {
        return Ok((Vec::new(), None));
    }
    // A command need not use git, so a missing git is no error.
    if let Ok((major, minor)) = version
        && (major, minor) < MIN_VERSION
    {
        return Err(Error::malformed(format!(
            "git {major}.{minor} cannot be sent to the mirror; install git 2.32 or later, or pass --no-git"
        )));
    }
    let redirects = rules::for_user(&url_map, &rewrites, &urls);
    let overruled =
        |one: &Redirect| Some((one.host.clone(), rules::overruled(&url_map, &rewrites, one)?));
    for (host, other) in redirects.iter().filter_map(overruled).collect::<BTreeSet<_>>() {
        tracing::warn!(
            "your git rules send {host} to {other}, but the mirror takes it from its own upstream; add {other} to the context's `git` list, or pass --no-git"
        );
    }

    let key = mirror.users_contexts.add((*lookup.context).clone())?;
    let (mut text, mut variables) = (String::new(), Variables::new());
    if !settings.allow_http(environment) {
        let https = launch.https().await?;
        base = &https.base;
        let roots = https.roots.to_string_lossy();
        text += &section("http", Some(&format!("{base}/")), &[("sslCAInfo", &roots)]);
        // This variable beats every setting, so its roots get the mirror's added.
        if let Some(own) = environment.path(CA_VARIABLE) {
            let (files, both) = ([own, https.roots.clone()], launch.folder.join("git-roots.pem"));
            variables.push((CA_VARIABLE.to_owned(), both.clone().into()));
            let read = move || files.map(|file| read_text_file(&file).unwrap_or_default());
            blocking(move || write_private(&both, &read().join("\n"))).await?;
        }
    }
    text += &section("http", Some(&format!("{base}/")), &[("proxy", "")]);
    let (base, ours) = (base.to_owned(), launch.folder.join(FILE));
    let written = Mutex::new((Vec::new(), text));
    let rules = GitRules {
        config: Arc::clone(&mirror.config),
        url_map,
        rewrites,
        push_rewrites,
        base,
        key,
        path: ours.clone(),
        written,
    };
    rules.add(redirects).await?;

    // Of two equally long rules, git takes the one that it reads first, so the mirror's rules are
    // included from the system file. They are also included through GIT_CONFIG_COUNT, for a command
    // that tells git to ignore the system file.
    let system = launch.folder.join("system.gitconfig");
    let included = [ours.to_string_lossy().into_owned()].into_iter().chain(settings.system_file);
    let includes: String =
        included.map(|path| section("include", None, &[("path", &path)])).collect();
    let path = system.clone();
    blocking(move || write_private(&path, &includes)).await?;
    let count: usize =
        environment.get("GIT_CONFIG_COUNT").and_then(|count| count.parse().ok()).unwrap_or(0);
    variables.extend([
        ("GIT_CONFIG_SYSTEM".to_owned(), system.into()),
        ("GIT_CONFIG_NOSYSTEM".to_owned(), "0".into()),
        ("GIT_CONFIG_COUNT".to_owned(), count.saturating_add(1).to_string().into()),
        (format!("GIT_CONFIG_KEY_{count}"), "include.path".into()),
        (format!("GIT_CONFIG_VALUE_{count}"), ours.into()),
    ]);
    Ok((variables, Some(rules)))
}

/// The position of the git command in `arguments`, if that command may reach a remote.
pub fn network_command(arguments: &[impl AsRef<OsStr>]) -> Option<usize> {
    let words: Vec<&str> =
        arguments.iter().map(|word| word.as_ref().to_str().unwrap_or_default()).collect();
    let has_subcommand = words.iter().any(|word| REMOTE_SUBCOMMANDS.contains(word));
    words
        .iter()
        .position(|word| NETWORK_COMMANDS.contains(word) || (*word == "remote" && has_subcommand))
}

impl GitRules {
    /// Adds the rules that a run of git needs for the URLs that it may fetch from.
    pub async fn prepare_run(&self, run: &ToolRun) -> Result<()> {
        let mut urls = [run.arguments.clone(), configured_urls(run).await].concat();
        urls.retain(|url| self.url_map.locate(url).is_some());
        self.add(rules::for_user(&self.url_map, &self.rewrites, &urls)).await
    }

    /// Writes the file anew, with those of `redirects` that it lacks.
    async fn add(&self, redirects: Vec<Redirect>) -> Result<()> {
        let (known, text) = &mut *self.written.lock().await;
        let count = known.len();
        for redirect in redirects {
            if known.len() < MAX_REDIRECTS && !known.contains(&redirect) {
                *text += &self.sections(known.len(), &redirect);
                known.push(redirect);
            }
        }
        if known.len() == count {
            return Ok(());
        }
        // Other runs of git may be reading the file.
        let (path, staged, text) =
            (self.path.clone(), self.path.with_extension("new"), text.clone());
        blocking(move || {
            write_private(&staged, &text)?;
            std::fs::rename(&staged, &path)
                .map_err(|cause| Error::store(format!("cannot write {}: {cause}", path.display())))
        })
        .await
    }

    fn sections(&self, number: usize, redirect: &Redirect) -> String {
        let Redirect { from, host, path } = redirect;
        let at_mirror = format!("{}/git/{host}{REDIRECT_SEPARATOR}{number}/", self.base);
        let start = rules::users_url(&self.config, &self.rewrites, host, from);
        let header =
            format!("{USER}: {}.{}.{}", self.key.reveal(), BASE64.encode(start), path.len());
        let push = rules::push_target(redirect, &self.rewrites, &self.push_rewrites);
        [
            section("url", Some(&format!("{at_mirror}{path}")), &[("insteadOf", from)]),
            // The empty value drops the headers that the user has set for all hosts.
            section("http", Some(&at_mirror), &[("extraHeader", ""), ("extraHeader", &header)]),
            section("url", Some(&push), &[("pushInsteadOf", from)]),
        ]
        .concat()
    }
}

/// The URLs of the remotes and submodules of the repository that `run` works in.
async fn configured_urls(run: &ToolRun) -> Vec<String> {
    let position = network_command(&run.arguments).unwrap_or_default();
    let (options, command) = run.arguments.split_at(position);
    let is_clone = command.first().is_some_and(|name| name == "clone");
    let mut urls = Vec::new();
    for file in [&[][..], &["--file", ".gitmodules"]].into_iter().filter(|_| !is_clone) {
        let mut git = tokio::process::Command::new(&run.program);
        git.env_clear().envs(run.environment.iter()).current_dir(&run.working_folder);
        git.args(options).args(["config", "--null"]).args(file);
        git.args(["--get-regexp", r"^(remote|submodule)\..*\.url$"]);
        let listing = program::output(&mut git).await.unwrap_or_default();
        let listing = String::from_utf8_lossy(&listing);
        urls.extend(
            listing.split('\0').filter_map(|entry| Some(entry.split_once('\n')?.1.to_owned())),
        );
    }
    urls
}

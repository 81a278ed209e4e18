//! Writes the git configuration that sends a command's fetches to the private mirror.

use std::collections::BTreeSet;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};

use super::launch::{Launch, Variables, write_private};
use crate::base::{Error, Result, blocking};
use crate::client::plan::git::unserved;
use crate::client::project::terraform::{GitSource, RemotePackage};
use crate::ecosystems::common::Destination;
use crate::ecosystems::git::routes::{REDIRECT_SEPARATOR, USER};
use crate::ecosystems::git::rules::{self, Redirect, section};
use crate::upstream::git::user::{self, Settings};

/// An older git does not let the environment name its system configuration.
const MIN_VERSION: (u32, u32) = (2, 32);

/// Returns the variables that make git read this configuration beside the user's own.
pub async fn prepare(launch: &Launch<'_>) -> Result<Variables> {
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
        return Ok(Vec::new());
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
    let mut text = String::new();
    if !settings.allow_http(environment) {
        let https = launch.https().await?;
        base = &https.base;
        let roots = https.roots.to_string_lossy();
        text += &section("http", Some(&format!("{base}/")), &[("sslCAInfo", &roots)]);
    }
    text += &section("http", Some(&format!("{base}/")), &[("proxy", "")]);
    for (number, redirect) in redirects.iter().enumerate() {
        let Redirect { from, host, path } = redirect;
        let at_mirror = format!("{base}/git/{host}{REDIRECT_SEPARATOR}{number}/");
        let header = format!("{USER}: {}.{}.{}", key.reveal(), BASE64.encode(from), path.len());
        text += &section("url", Some(&format!("{at_mirror}{path}")), &[("insteadOf", from)]);
        // The empty value drops the headers that the user has set for all hosts.
        text +=
            &section("http", Some(&at_mirror), &[("extraHeader", ""), ("extraHeader", &header)]);
        let push = rules::push_target(redirect, &rewrites, &push_rewrites);
        text += &section("url", Some(&push), &[("pushInsteadOf", from)]);
    }

    // Of two equally long rules, git takes the one that it reads first, so the mirror's rules are
    // included from the system file. They are also included through GIT_CONFIG_COUNT, for a command
    // that tells git to ignore the system file.
    let ours = launch.folder.join("mirror.gitconfig");
    let system = launch.folder.join("system.gitconfig");
    let included = [ours.to_string_lossy().into_owned()].into_iter().chain(settings.system_file);
    let includes = included.map(|path| section("include", None, &[("path", &path)])).collect();
    let files = [(ours.clone(), text), (system.clone(), includes)];
    blocking(move || files.iter().try_for_each(|(path, text)| write_private(path, text))).await?;
    let count: usize =
        environment.get("GIT_CONFIG_COUNT").and_then(|count| count.parse().ok()).unwrap_or(0);
    Ok(vec![
        ("GIT_CONFIG_SYSTEM".to_owned(), system.into()),
        ("GIT_CONFIG_NOSYSTEM".to_owned(), "0".into()),
        ("GIT_CONFIG_COUNT".to_owned(), count.saturating_add(1).to_string().into()),
        (format!("GIT_CONFIG_KEY_{count}"), "include.path".into()),
        (format!("GIT_CONFIG_VALUE_{count}"), ours.into()),
    ])
}

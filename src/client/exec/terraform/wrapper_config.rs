//! Keeps a tool on the mirror when a wrapper script has pointed it at another CLI configuration, or
//! has edited the configuration files, since `exec` started.
//!
//! This runs in a shim, and blocks.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use url::Url;

use super::cli_config::render;
use super::installation::{is_private_mirror, is_remote_mirror_of};
use crate::base::json::Object;
use crate::base::proxy::is_loopback;
use crate::base::{Code, Error, Result, Secret, read_text_file};
use crate::client::exec::launch::{Variables, write_private};
use crate::client::shim::Shim;
use crate::client::user::files::{self, CONFIG_VARIABLE};
use crate::client::user::settings::CliSettings;
use crate::config::Environment;
use crate::ecosystems::terraform::routes::CACHE_KEY;
use crate::ecosystems::terraform::services::REGISTRY_SERVICES;
use crate::ecosystems::terraform::setup::HostBlocks;
use crate::verify::Digest;

/// The CLI configuration as `exec` saw it at start-up, from which a shim detects changes.
#[derive(Serialize, Deserialize)]
pub struct ConfigSnapshot {
    /// The private folder of the `exec`.
    pub folder: PathBuf,
    pub blocks: HostBlocks,
    /// Whether bypassing the mirror would evade a rule.
    pub is_strict: bool,
    /// The fingerprint of the generated file that `exec` named in the command's environment.
    pub given: Option<Digest>,
    /// The configuration file that the user had named before `exec` replaced it.
    pub users_file: Option<PathBuf>,
    /// The fingerprint of the user's files, as `exec` read them.
    pub users_files: Digest,
    /// The [`routing_digest`] of the user's files.
    pub users_routes: Digest,
}

impl ConfigSnapshot {
    pub fn generated_file(&self, tool: &str) -> PathBuf {
        self.folder.join(format!("{tool}.tfrc"))
    }
}

/// A digest of the settings that say where packages come from.
pub fn routing_digest(CliSettings { hosts, installation, .. }: &CliSettings) -> Digest {
    let (hosts, installation) = (hosts.clone(), installation.clone());
    let routing = CliSettings { hosts, installation, ..CliSettings::default() };
    Digest::of(render(&routing, &HostBlocks::new()))
}

pub(super) fn read(files: &[PathBuf]) -> Result<CliSettings> {
    let mut settings = CliSettings::default();
    files.iter().for_each(|path| settings.add(path, &read_text_file(path)));
    settings.error.take().map_or(Ok(settings), |fault| Err(Error::malformed(fault)))
}

/// Writes a new file in `folder`, and returns the variable that names it.
pub(super) fn write_config(
    folder: &Path,
    settings: &CliSettings,
    blocks: &HostBlocks,
) -> Result<Variables> {
    let file = folder.join(format!("{:.16}.tfrc", Secret::random()?.reveal()));
    write_private(&file, &render(settings, blocks))?;
    Ok(vec![(CONFIG_VARIABLE.into(), file.into())])
}

/// Returns no variables if nothing has changed, which is usual. Otherwise this writes a new file
/// with the current settings and the mirror's `host` blocks. An error stops the tool from running.
pub fn tool_overrides(
    environment: &Environment,
    Shim { tool, snapshot, .. }: &Shim,
    warnings: &mut Vec<String>,
) -> Result<Variables> {
    let Ok(mut snapshot) = ConfigSnapshot::deserialize(snapshot) else { return Ok(Vec::new()) };
    let named = environment.path(CONFIG_VARIABLE);
    let is_generated = named.as_ref().is_some_and(|file| file.starts_with(&snapshot.folder));
    if snapshot.blocks.is_empty() && !is_generated {
        return Ok(Vec::new());
    }
    let is_unchanged = is_generated && snapshot.given == Some(files::fingerprint(named.as_slice()));
    let named = if is_unchanged { snapshot.users_file.clone() } else { named };
    let files = files::configuration(environment, tool, named);
    if is_unchanged && files::fingerprint(&files) == snapshot.users_files {
        return Ok(Vec::new());
    }
    let mut settings = read(&files)?;
    // Only other settings changed, as after a login, so the generated methods are still right.
    if is_unchanged && routing_digest(&settings) == snapshot.users_routes {
        settings.installation = read(&[snapshot.generated_file(tool)])?.installation;
        return write_config(&snapshot.folder, &settings, &snapshot.blocks);
    }
    let hosts = snapshot.blocks.keys().cloned().collect();
    let methods = settings.installation.iter().flatten();
    for (kind, _) in methods.filter(|method| is_remote_mirror_of(method, &hosts)) {
        let problem = format!(
            "the `{kind}` in the wrapper's CLI configuration takes its providers past the mirror; set {CONFIG_VARIABLE} before `plugmirror exec`"
        );
        if snapshot.is_strict {
            return Err(Error::new(Code::Denied, problem));
        }
        warnings.push(problem);
    }
    // Terragrunt's provider cache and a nested `exec` each put their own server in front of this
    // mirror. The `host` blocks that point at such a server are kept.
    let is_cache_key =
        |(name, value): (&str, &str)| name.starts_with("TF_TOKEN_") && value.starts_with(CACHE_KEY);
    let has_cache = environment.iter().any(is_cache_key);
    let is_in_front = |url: &Url| is_private_mirror(url) || (has_cache && is_loopback(url));
    snapshot.blocks.retain(|host, _| {
        !settings.hosts.get(host).is_some_and(|block| points_at(block, is_in_front))
    });
    for host in snapshot.blocks.keys().filter(|host| settings.hosts.contains_key(*host)) {
        warnings.push(format!(
            "the mirror is asked in place of the wrapper's `host` block for {host}; set {CONFIG_VARIABLE} before `plugmirror exec` to use both"
        ));
    }
    // Reading has emptied any pipe among the files, so the tool then needs a copy regardless.
    if snapshot.blocks.is_empty() && !is_generated && files.iter().all(|file| file.is_file()) {
        return Ok(Vec::new());
    }
    write_config(&snapshot.folder, &settings, &snapshot.blocks)
}

/// Whether the block has registry services, and all of their URLs pass `is_match`.
pub(super) fn points_at(services: &Object, is_match: impl Fn(&Url) -> bool) -> bool {
    let urls = REGISTRY_SERVICES.iter().filter_map(|name| services.get(*name)?.as_str());
    let mut urls = urls.map(Url::parse).peekable();
    urls.peek().is_some() && urls.all(|url| url.is_ok_and(|url| is_match(&url)))
}

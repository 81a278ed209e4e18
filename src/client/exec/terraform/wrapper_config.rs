//! Keeps the mirror in between when a wrapper gives its tool another CLI configuration than `exec` did,
//! or changes one of the files before it runs the tool.
//!
//! This runs in a shim, and blocks.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use url::Url;

use super::cli_config::render;
use super::installation::{is_private_mirror, is_remote_mirror_of};
use crate::base::error::{Code, Error, Result};
use crate::base::json::Object;
use crate::base::proxy::is_loopback;
use crate::base::secret::Secret;
use crate::base::text;
use crate::client::exec::launch::{Variables, write_private};
use crate::client::user::files::{self, CONFIG_VARIABLE};
use crate::client::user::settings::Settings;
use crate::config::Environment;
use crate::ecosystems::terraform::routes::CACHE_KEY;
use crate::ecosystems::terraform::services::REGISTRY_SERVICES;
use crate::ecosystems::terraform::setup::HostBlocks;
use crate::verify::Digest;

/// What could not be known before the command had chosen the tool's environment.
#[derive(Default)]
pub struct ToolOverrides {
    pub variables: Variables,
    pub warnings: Vec<String>,
}

/// What `exec` leaves for its shims.
#[derive(Serialize, Deserialize)]
pub struct Note {
    pub folder: PathBuf,
    pub blocks: HostBlocks,
    /// Whether going past the mirror would evade a rule.
    pub is_strict: bool,
    /// The fingerprint of the file that the command was given.
    pub given: Option<Digest>,
    /// The file that the user had named.
    pub users_file: Option<PathBuf>,
    /// The fingerprint of the user's files, as `exec` read them.
    pub users_files: Digest,
    /// What [`routes_in`] gave for those.
    pub users_routes: Digest,
}

impl Note {
    pub fn own_file(&self, tool: &str) -> PathBuf {
        self.folder.join(format!("{tool}.tfrc"))
    }
}

/// A digest of the settings that say where packages come from.
pub fn routes_in(Settings { hosts, installation, .. }: &Settings) -> Digest {
    let (hosts, installation) = (hosts.clone(), installation.clone());
    Digest::of(render(&Settings { hosts, installation, ..Settings::default() }, &HostBlocks::new()))
}

fn read(files: &[PathBuf]) -> Result<Settings> {
    let mut settings = Settings::default();
    files.iter().for_each(|path| settings.add(path, &text::read_file(path)));
    settings.fault.take().map_or(Ok(settings), |fault| Err(Error::malformed(fault)))
}

fn with_file(note: &Note, settings: &Settings, warnings: Vec<String>) -> Result<ToolOverrides> {
    let file = note.folder.join(format!("{:.16}.tfrc", Secret::random()?.reveal()));
    write_private(&file, &render(settings, &note.blocks))?;
    Ok(ToolOverrides { variables: vec![(CONFIG_VARIABLE.into(), file.into())], warnings })
}

pub fn tool_overrides(
    environment: &Environment,
    tool: &str,
    note: &serde_json::Value,
) -> Result<ToolOverrides> {
    let Ok(mut note) = Note::deserialize(note) else { return Ok(ToolOverrides::default()) };
    let named = environment.path(CONFIG_VARIABLE);
    let is_ours = named.as_ref().is_some_and(|file| file.starts_with(&note.folder));
    if note.blocks.is_empty() && !is_ours {
        return Ok(ToolOverrides::default());
    }
    let is_as_given = is_ours && note.given == Some(files::fingerprint(named.as_slice()));
    let named = if is_as_given { note.users_file.clone() } else { named };
    let files = files::configuration(environment, tool, named);
    if is_as_given && files::fingerprint(&files) == note.users_files {
        return Ok(ToolOverrides::default());
    }
    let (mut settings, mut warnings) = (read(&files)?, Vec::new());
    // The private mirror already stands in front of these routes, as after a mere login.
    if is_as_given && routes_in(&settings) == note.users_routes {
        settings.installation = read(&[note.own_file(tool)])?.installation;
        return with_file(&note, &settings, warnings);
    }
    let hosts = note.blocks.keys().cloned().collect();
    let methods = settings.installation.iter().flatten();
    for (kind, _) in methods.filter(|method| is_remote_mirror_of(method, &hosts)) {
        let problem = format!(
            "the `{kind}` in the wrapper's CLI configuration takes its providers past the mirror; set {CONFIG_VARIABLE} before `plugmirror exec`"
        );
        if note.is_strict {
            return Err(Error::new(Code::Denied, problem));
        }
        warnings.push(problem);
    }
    // Terragrunt's provider cache, and an `exec` inside this one, put a server of their own in front.
    let is_cache_key =
        |(name, value): (&str, &str)| name.starts_with("TF_TOKEN_") && value.starts_with(CACHE_KEY);
    let has_cache = environment.iter().any(is_cache_key);
    let is_in_front = |url: &Url| is_private_mirror(url) || (has_cache && is_loopback(url));
    note.blocks.retain(|host, _| {
        !settings.hosts.get(host).is_some_and(|block| leads_to(block, is_in_front))
    });
    for host in note.blocks.keys().filter(|host| settings.hosts.contains_key(*host)) {
        warnings.push(format!(
            "the mirror is asked in place of the wrapper's `host` block for {host}; set {CONFIG_VARIABLE} before `plugmirror exec` to use both"
        ));
    }
    // A pipe has been emptied by now, so the tool needs a copy even if nothing is added.
    if note.blocks.is_empty() && !is_ours && files.iter().all(|file| file.is_file()) {
        return Ok(ToolOverrides { variables: Variables::new(), warnings });
    }
    with_file(&note, &settings, warnings)
}

/// Whether each of the block's registry services is at a URL that `fits`.
fn leads_to(services: &Object, fits: impl Fn(&Url) -> bool) -> bool {
    let urls = REGISTRY_SERVICES.iter().filter_map(|name| services.get(*name)?.as_str());
    let fit: Vec<bool> = urls.map(|url| Url::parse(url).is_ok_and(|url| fits(&url))).collect();
    !fit.is_empty() && !fit.contains(&false)
}

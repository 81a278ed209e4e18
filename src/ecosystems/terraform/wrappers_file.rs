//! Keeps the mirror in between when a wrapper gives its tool another CLI configuration than `exec` did.
//!
//! This runs in a stand-in, and blocks.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use url::Url;

use super::cli_config::render;
use super::installation::{is_private_mirror, is_remote_mirror_of};
use super::interception::CACHE_KEY;
use super::services::REGISTRY_SERVICES;
use super::setup::HostBlocks;
use super::user::files::{self, CONFIG_VARIABLE};
use super::user::settings::Settings;
use crate::base::error::{Code, Error, Result};
use crate::base::json::Object;
use crate::base::secret::Secret;
use crate::base::text;
use crate::config::Environment;
use crate::ecosystems::common::Variables;
use crate::ecosystems::common::launch::write_private;
use crate::ecosystems::common::stand_ins::LastWord;
use crate::upstream::users_proxy::is_loopback;

/// What `exec` leaves for its stand-ins.
#[derive(Serialize, Deserialize)]
pub struct Note {
    pub folder: PathBuf,
    pub blocks: HostBlocks,
    /// Whether going past the mirror would evade a rule.
    pub is_strict: bool,
}

pub fn last_word(
    environment: &Environment,
    tool: &str,
    note: &serde_json::Value,
) -> Result<LastWord> {
    let Ok(mut note) = Note::deserialize(note) else { return Ok(LastWord::default()) };
    let is_ours = |file: PathBuf| file.starts_with(&note.folder);
    if note.blocks.is_empty() || environment.path(CONFIG_VARIABLE).is_some_and(is_ours) {
        return Ok(LastWord::default());
    }
    let (mut settings, mut warnings) = (Settings::default(), Vec::new());
    let files = files::configuration(environment, tool);
    files.iter().for_each(|path| settings.add(path, &text::read_file(path)));
    if let Some(fault) = settings.fault {
        return Err(Error::malformed(fault));
    }
    let hosts = note.blocks.keys().cloned().collect();
    for (kind, _) in
        settings.installation.iter().flatten().filter(|method| is_remote_mirror_of(method, &hosts))
    {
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
    if note.blocks.is_empty() && files.iter().all(|file| file.is_file()) {
        return Ok(LastWord { variables: Variables::new(), warnings });
    }
    let file = note.folder.join(format!("{:.16}.tfrc", Secret::random()?.reveal()));
    write_private(&file, &render(&settings, &note.blocks))?;
    Ok(LastWord { variables: vec![(CONFIG_VARIABLE.into(), file.into())], warnings })
}

/// Whether each of the block's registry services is at a URL that `fits`.
fn leads_to(services: &Object, fits: impl Fn(&Url) -> bool) -> bool {
    let urls = REGISTRY_SERVICES.iter().filter_map(|name| services.get(*name)?.as_str());
    let fit: Vec<bool> = urls.map(|url| Url::parse(url).is_ok_and(|url| fits(&url))).collect();
    !fit.is_empty() && !fit.contains(&false)
}

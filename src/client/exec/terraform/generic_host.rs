//! Sends `localterraform.com` to the mirror.
//!
//! A tool looks for a `host` block under the name in the address. Only if it finds none does it
//! turn to the host that the name stands for, and then it asks that host directly, whatever block
//! the host has. So the generic name needs a block of its own, which depends on the project.

use std::path::Path;

use url::Url;

use super::installation::is_private_mirror;
use super::wrapper_config::{points_at, read, write_config};
use crate::base::Result;
use crate::client::exec::launch::Variables;
use crate::client::project::terraform::generic_host::GENERIC_HOST;
use crate::client::user::files::CONFIG_VARIABLE;
use crate::config::Environment;
use crate::ecosystems::terraform::setup::HostBlocks;

/// The mirror's `blocks`, and a copy of the block of `host` for the generic name. A block that the
/// mirror or the user already has for that name stays.
pub fn with_block(blocks: &HostBlocks, users: &HostBlocks, host: Option<&String>) -> HostBlocks {
    let mut all = blocks.clone();
    if let Some(block) = host.and_then(|host| blocks.get(host))
        && !users.contains_key(GENERIC_HOST)
    {
        all.entry(GENERIC_HOST.to_owned()).or_insert_with(|| block.clone());
    }
    all
}

/// Returns the variables for a run in which the generic name stands for `host`. There are none if
/// the run's CLI configuration is right already. A new file goes in the private `folder`. Blocks.
pub fn overrides(host: &str, environment: &Environment, folder: &Path) -> Result<Variables> {
    let file = environment.path(CONFIG_VARIABLE).filter(|file| file.starts_with(folder));
    let Some(file) = file else { return Ok(Variables::new()) };
    let mut settings = read(&[file])?;
    let current = settings.hosts.remove(GENERIC_HOST);
    // `exec` may have copied another host's block, for the project that it started in.
    let own_path = format!("/{GENERIC_HOST}/");
    let is_copy = |url: &Url| is_private_mirror(url) && !url.path().ends_with(&own_path);
    let wanted = settings.hosts.get(host).filter(|block| points_at(block, is_private_mirror));
    if current.as_ref() == wanted || current.is_some_and(|block| !points_at(&block, is_copy)) {
        return Ok(Variables::new());
    }
    let blocks =
        HostBlocks::from_iter(wanted.map(|block| (GENERIC_HOST.to_owned(), block.clone())));
    write_config(folder, &settings, &blocks)
}

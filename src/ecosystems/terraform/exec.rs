//! Points the command of an `exec` at the private mirror, by a CLI configuration of its own.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::cli_config::{self, Additions};
use super::hosts::hosts;
use super::setup::host_blocks;
use crate::base::blocking;
use crate::base::error::Result;
use crate::ecosystems::common::{Destination, Launch, Variables};

pub fn is_tofu(command: &[OsString]) -> bool {
    let program = command.first().and_then(|program| Path::new(program).file_name());
    program.is_some_and(|name| name.to_string_lossy().contains("tofu"))
}

/// The folder that the command works in.
pub fn folder_of(command: &[OsString]) -> PathBuf {
    let mut arguments = command.iter().skip(1);
    arguments.find_map(|argument| argument.to_str()?.strip_prefix("-chdir=")).unwrap_or(".").into()
}

pub async fn prepare(launch: &Launch<'_>) -> Result<Variables> {
    let Destination { mirror, lookup, base } = launch.to;
    let (served, is_tofu) = (hosts(mirror, lookup).await, is_tofu(launch.command));
    let is_terra = |program: &OsString| program.to_string_lossy().contains("terra");
    if served.hosts.is_empty() && (is_tofu || launch.command.first().is_some_and(is_terra)) {
        tracing::warn!(
            context = lookup.context.name,
            "this context has no Terraform upstream, so the command goes past the mirror; see --context"
        );
    }
    let path = launch.folder.join("cli.tfrc");
    let mut variables: Variables = vec![("TF_CLI_CONFIG_FILE".into(), path.clone().into())];
    let mut additions = Additions {
        hosts: host_blocks(mirror, lookup, served.hosts, base).await,
        unsigned: served.unsigned,
        network_mirror: String::new(),
    };
    // Terraform takes an unsigned provider only from a network mirror, and that only over https.
    if !additions.unsigned.is_empty() {
        let https = launch.https.clone().await?;
        additions.network_mirror = format!("{}/terraform/mirror/", https.base);
        variables.push(("SSL_CERT_FILE".into(), https.roots.into()));
    }
    let environment = mirror.config.inputs.environment.clone();
    blocking(move || cli_config::write(&path, &environment, is_tofu, additions)).await?;
    Ok(variables)
}

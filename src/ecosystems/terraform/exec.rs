//! Points the command of an `exec` at the private mirror, by a CLI configuration of its own.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::cli_config::{self, Additions, CONFIG_VARIABLE};
use super::hosts::hosts;
use super::interception;
use super::setup::host_blocks;
use crate::base::blocking;
use crate::base::error::Result;
use crate::config::Environment;
use crate::ecosystems::common::launch::RemoteSource;
use crate::ecosystems::common::stand_ins::{self, StandIn, Swap};
use crate::ecosystems::common::{Destination, Launch, NotMirrored, Variables};

const TOOLS: [&str; 2] = ["terraform", "tofu"];

pub fn is_tofu(command: &[OsString]) -> bool {
    let program = command.first().and_then(|program| Path::new(program).file_name());
    program.is_some_and(|name| name.to_string_lossy().contains("tofu"))
}

/// The tool that the command is, unless it is a wrapper.
pub fn tool_of(command: &[OsString]) -> Option<&'static str> {
    let program = Path::new(command.first()?);
    TOOLS.into_iter().find(|tool| program.ends_with(tool))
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
            "this context has no Terraform upstream, so providers and registry modules go past the mirror; see --context"
        );
    }
    name_what_goes_past(launch.sources, &served.hosts);
    let mut variables = Variables::new();
    let mut additions = Additions {
        hosts: host_blocks(mirror, lookup, served.hosts, base).await,
        unsigned: served.unsigned,
        network_mirror: String::new(),
    };
    let mut roots = None;
    // Terraform takes an unsigned provider only from a network mirror, and that only over https.
    if !additions.unsigned.is_empty() {
        let https = launch.https.clone().await?;
        additions.network_mirror = format!("{}/terraform/mirror/", https.base);
        variables.push(("SSL_CERT_FILE".into(), https.roots.clone().into()));
        roots = Some(https.roots);
    }
    let is_certain = tool_of(launch.command).is_some();
    let for_wrapper = match is_certain {
        true => Variables::new(),
        false => interception::prepare(launch, &additions.hosts, roots).await?,
    };
    // The tools obey `host` blocks, so their providers and backends can do without the proxy.
    let give_back = |(name, given): &(String, OsString)| {
        let own =
            variables.iter().find(|(own, _)| own == name).and_then(|(_, value)| value.to_str());
        let instead = own.or(launch.usual_value(name)).map(str::to_owned);
        Swap { name: name.clone(), given: given.display().to_string(), instead }
    };
    let given_back = for_wrapper.iter().map(give_back).collect();
    variables.extend(for_wrapper);
    let tools = Tools {
        folder: launch.folder.to_owned(),
        environment: mirror.config.inputs.environment.clone(),
        likely: if is_tofu { "tofu" } else { "terraform" },
        is_certain,
        additions,
        given_back,
    };
    variables.extend(blocking(move || tools.set_up()).await?);
    Ok(variables)
}

fn name_what_goes_past(sources: &[RemoteSource], served: &BTreeSet<String>) {
    let goes_past = |source: &RemoteSource| match source {
        RemoteSource::NotMirrored(source) => Some(source.clone()),
        RemoteSource::Registry { file, module, is_tfr } => {
            let host = module.scope.as_ref().filter(|host| !served.contains(*host))?;
            Some(NotMirrored {
                file: file.clone(),
                source: format!("{}{host}/{}", if *is_tfr { "tfr://" } else { "" }, module.name),
                reason: format!("no Terraform upstream of this context serves {host}"),
                remedy: format!("add https://{host} to the context's `terraform` list"),
            })
        }
        RemoteSource::Git { .. } => None,
    };
    let named: BTreeSet<NotMirrored> = sources.iter().filter_map(goes_past).collect();
    named.iter().for_each(|source| tracing::warn!("{source}"));
}

/// What is needed to set up each tool that the command may run.
struct Tools {
    folder: PathBuf,
    environment: Environment,
    /// The tool whose configuration goes in the environment, for runs that no stand-in sees.
    likely: &'static str,
    /// Whether the command is that tool itself, so that no other needs setting up.
    is_certain: bool,
    additions: Additions,
    /// The variables that are for the wrapper alone.
    given_back: Vec<Swap>,
}

impl Tools {
    /// Writes each tool's configuration, and places its stand-in. Blocks.
    fn set_up(self) -> Result<Variables> {
        let Tools { folder, environment, likely, is_certain, additions, given_back } = self;
        let file_of = |tool: &str| folder.join(format!("{tool}.tfrc"));
        let write = |tool| cli_config::write(&file_of(tool), &environment, tool, additions.clone());
        let mut warnings = BTreeSet::from_iter(write(likely)?);
        let mut placed = Vec::new();
        for tool in TOOLS.into_iter().filter(|tool| *tool == likely || !is_certain) {
            if !stand_ins::is_installed(&environment, tool) {
                continue;
            }
            let mut stand_in =
                StandIn { tool: tool.to_owned(), swaps: given_back.clone(), refusal: None };
            if tool != likely {
                stand_in.swaps.push(Swap {
                    name: CONFIG_VARIABLE.to_owned(),
                    given: file_of(likely).display().to_string(),
                    instead: Some(file_of(tool).display().to_string()),
                });
                // The command may never run this tool, so a fault in its files stops only the tool.
                match write(tool) {
                    Ok(more) => warnings.extend(more),
                    Err(error) => stand_in.refusal = Some(error.to_string()),
                }
            }
            placed.push(stand_in);
        }
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let mut variables = stand_ins::place(&folder, &environment, placed);
        variables.push((CONFIG_VARIABLE.into(), file_of(likely).into()));
        Ok(variables)
    }
}

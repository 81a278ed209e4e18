//! Points the command of an `exec` at the private mirror, by a CLI configuration of its own.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::interception;
use super::tool_configuration::{Configuration, Prepared};
use crate::base::blocking;
use crate::base::error::{Error, Result};
use crate::client::exec::launch::{Launch, Variables, write_private};
use crate::client::exec::shims;
use crate::client::project::NotMirrored;
use crate::client::project::command::{TOOLS, is_tofu, mentions_terragrunt, tool_of};
use crate::client::project::remote_sources::RemoteSource;
use crate::client::shim::{Shim, Swap, is_installed};
use crate::client::user::SetUp;
use crate::client::user::files::{self, CONFIG_VARIABLE};
use crate::config::Environment;
use crate::ecosystems::common::Destination;
use crate::ecosystems::terraform::hosts::hosts;

/// The tools that the command may run. The first is the one whose configuration goes in the
/// environment, for runs that no shim sees. Blocks.
fn tools_of(command: &[OsString], environment: &Environment) -> Vec<&'static str> {
    if let Some(tool) = tool_of(command) {
        return vec![tool];
    }
    // Terragrunt prefers OpenTofu, but reads Terraform's main file itself where there is one.
    let runs_tofu = mentions_terragrunt(command.get(..1).unwrap_or_default())
        && !files::home(environment).join(".terraformrc").exists()
        && is_installed(environment, "tofu");
    let [terraform, tofu] = TOOLS;
    if is_tofu(command) || runs_tofu { vec![tofu, terraform] } else { vec![terraform, tofu] }
}

pub async fn prepare(launch: &Launch<'_>) -> Result<Variables> {
    let Destination { mirror, lookup, .. } = launch.to;
    let environment = &mirror.config.inputs.environment;
    let (command, own) = (launch.command.to_vec(), environment.clone());
    let tools = blocking(move || Ok(tools_of(&command, &own))).await?;
    let set_up = SetUp::read(environment, tools).await?;
    let served = hosts(mirror, lookup).await;
    let is_terra = |program: &OsString| program.to_string_lossy().contains("terra");
    let is_tool = is_tofu(launch.command) || launch.command.first().is_some_and(is_terra);
    if served.hosts.is_empty() && is_tool {
        tracing::warn!(
            context = lookup.context.name,
            "this context has no Terraform upstream, so providers and registry modules go past the mirror; see --context"
        );
    }
    let mut prepared = Prepared::default();
    for own in set_up.apart() {
        // A tool that is not installed gets no shim, and so would never see its configuration.
        let (environment, names) =
            (environment.clone(), Vec::from_iter(own.tools.iter().map(|tool| tool.name)));
        let has_tool = move || Ok(names.iter().any(|name| is_installed(&environment, name)));
        if prepared.configurations.is_empty() || blocking(has_tool).await? {
            prepared.add(launch, own, served.clone()).await?;
        }
    }
    let Prepared { configurations, warnings, roots, .. } = prepared;
    let Some(likely) = configurations.first() else { return Ok(Variables::new()) };
    name_what_goes_past(launch.sources, &likely.note.blocks.keys().cloned().collect());
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    match &likely.refusal {
        Some(why) if is_tool => return Err(Error::malformed(why).about("will not run the command")),
        // A wrapper may never run the tool, so a fault in its files stops only the tool.
        Some(why) => tracing::warn!("{why}"),
        None => {}
    }

    let mut variables =
        Variables::from_iter(roots.clone().map(|roots| ("SSL_CERT_FILE".into(), roots.into())));
    let for_wrapper = match tool_of(launch.command) {
        Some(_) => Variables::new(),
        None => {
            interception::prepare(launch, &likely.note.blocks, roots, likely.key.clone()).await?
        }
    };
    // The tools obey `host` blocks, so their providers and backends can do without the proxy.
    let give_back = |(name, given): &(String, OsString)| {
        let own =
            variables.iter().find(|(own, _)| own == name).and_then(|(_, value)| value.to_str());
        let instead = own.or(launch.usual_value(name)).map(str::to_owned);
        Swap { name: name.clone(), given: given.display().to_string(), instead }
    };
    let given_back: Vec<Swap> = for_wrapper.iter().map(give_back).collect();
    variables.extend(for_wrapper);
    let (folder, environment) = (launch.folder.to_owned(), environment.clone());
    variables
        .extend(blocking(move || write(&folder, &environment, configurations, &given_back)).await?);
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

/// Writes each tool's configuration, and places its shim. The first is named in the environment.
/// `given_back` is the variables that are for the wrapper alone. Blocks.
fn write(
    folder: &Path,
    environment: &Environment,
    configurations: Vec<Configuration>,
    given_back: &[Swap],
) -> Result<Variables> {
    let (mut first, mut placed) = (None::<PathBuf>, Vec::new());
    for Configuration { tool, text, refusal, mut note, .. } in configurations {
        let file = note.own_file(tool);
        write_private(&file, &text)?;
        let own = Swap {
            name: CONFIG_VARIABLE.to_owned(),
            given: first.get_or_insert(file.clone()).display().to_string(),
            instead: Some(file.display().to_string()),
        };
        note.given = Some(files::fingerprint(first.as_slice()));
        if is_installed(environment, tool) {
            let swaps = [given_back, &[own]].concat();
            let note = serde_json::json!(note);
            placed.push(Shim { tool: tool.to_owned(), swaps, refusal, note });
        }
    }
    let mut variables = shims::place(folder, environment, placed);
    variables.extend(first.map(|file| (CONFIG_VARIABLE.into(), file.into())));
    Ok(variables)
}

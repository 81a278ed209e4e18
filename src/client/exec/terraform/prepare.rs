//! Points the command of an `exec` at the private mirror: writes a CLI configuration for each tool,
//! installs the shims, and starts the proxy if Terragrunt may need it.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::interception;
use super::tool_configuration::{ToolConfig, ToolConfigs};
use crate::base::{Error, Result, blocking};
use crate::client::exec::launch::{Launch, Variables, write_private};
use crate::client::exec::shims;
use crate::client::project::NotMirrored;
use crate::client::project::command::{TOOLS, is_tofu, mentions_terragrunt, tool_of};
use crate::client::project::remote_sources::RemoteSources;
use crate::client::project::terraform::{ModuleCall, RemotePackage};
use crate::client::shim::{Shim, VariableSwap, is_installed};
use crate::client::user::SetUp;
use crate::client::user::files::{self, CONFIG_VARIABLE};
use crate::config::Environment;
use crate::ecosystems::common::Destination;
use crate::ecosystems::terraform::hosts::hosts;
use crate::ecosystems::terraform::setup::HostBlocks;

/// The tools that the command may run, the likeliest first. The first tool's configuration goes in
/// the environment, for runs that bypass the shims. Blocks.
fn tools_of(command: &[OsString], environment: &Environment) -> Vec<&'static str> {
    if let Some(tool) = tool_of(command) {
        return vec![tool];
    }
    // Terragrunt prefers OpenTofu, but itself reads Terraform's `~/.terraformrc` if that exists.
    let runs_tofu = mentions_terragrunt(command.get(..1).unwrap_or_default())
        && !environment.home().join(".terraformrc").exists()
        && is_installed(environment, "tofu");
    let [terraform, tofu] = TOOLS;
    if is_tofu(command) || runs_tofu { vec![tofu, terraform] } else { vec![terraform, tofu] }
}

pub async fn prepare(launch: &Launch<'_>) -> Result<Variables> {
    let Destination { mirror, lookup, .. } = launch.to;
    let environment = &mirror.config.inputs.environment;
    let (command, owned) = (launch.command.to_vec(), environment.clone());
    let tools = blocking(move || Ok(tools_of(&command, &owned))).await?;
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
    let mut prepared = ToolConfigs::default();
    for group in set_up.split_by_tool() {
        // A tool that is not installed gets no shim, and so would never see its configuration.
        let environment = environment.clone();
        let names = Vec::from_iter(group.tools.iter().map(|tool| tool.name));
        let has_tool = move || Ok(names.iter().any(|name| is_installed(&environment, name)));
        if prepared.configurations.is_empty() || blocking(has_tool).await? {
            prepared.add(launch, group, served.clone()).await?;
        }
    }
    let ToolConfigs { configurations, warnings, .. } = prepared;
    let Some(likeliest) = configurations.first() else { return Ok(Variables::new()) };
    let blocks = &likeliest.snapshot.blocks;
    warn_of_unmirrored_sources(launch.sources, blocks);
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    match &likeliest.refusal {
        Some(reason) if is_tool => {
            return Err(Error::malformed(reason).about("will not run the command"));
        }
        // A wrapper may never run the tool, so only the tool's shim refuses to run.
        Some(reason) => tracing::warn!("{reason}"),
        None => {}
    }

    // The private mirror has HTTPS by now if a `network_mirror` method points at it. Git is
    // prepared later, so its need for HTTPS does not show here.
    let roots = launch.https.get().map(|https| https.roots.clone());
    let mut variables =
        Variables::from_iter(roots.clone().map(|roots| ("SSL_CERT_FILE".into(), roots.into())));
    let for_wrapper = match tool_of(launch.command) {
        Some(_) => Variables::new(),
        None => interception::prepare(launch, blocks, roots, likeliest.key.clone()).await?,
    };
    // Only the wrapper needs the proxy, as the tools obey `host` blocks. So the shims restore the
    // proxy variables, and providers and backends connect as they usually do.
    let restore = |(name, given): &(String, OsString)| {
        let for_all = variables.iter().find(|(key, _)| key == name);
        let for_all = for_all.and_then(|(_, value)| value.to_str());
        let instead = for_all.or(launch.usual_value(name)).map(str::to_owned);
        VariableSwap { name: name.clone(), given: given.display().to_string(), instead }
    };
    let restored: Vec<VariableSwap> = for_wrapper.iter().map(restore).collect();
    variables.extend(for_wrapper);
    let (folder, environment) = (launch.folder.to_owned(), environment.clone());
    let for_tools = blocking(move || write(&folder, &environment, configurations, &restored));
    Ok([variables, for_tools.await?].concat())
}

fn warn_of_unmirrored_sources(sources: &RemoteSources, served: &HostBlocks) {
    let mut unmirrored = BTreeSet::from_iter(sources.not_mirrored.iter().cloned());
    for ModuleCall { package, file, is_tfr, .. } in &sources.calls {
        if let RemotePackage::Registry(module) = package
            && let Some(host) = &module.reference.scope
            && !served.contains_key(host)
        {
            let scheme = if *is_tfr { "tfr://" } else { "" };
            let source = format!("{scheme}{host}/{}", module.reference.name);
            let reason = format!("no Terraform upstream of this context serves {host}");
            let remedy = format!("add https://{host} to the context's `terraform` list");
            unmirrored.insert(NotMirrored::new(file, &source, &reason, &remedy));
        }
    }
    unmirrored.iter().for_each(|source| tracing::warn!("{source}"));
}

/// Writes each tool's configuration and installs its shim. The first configuration is also named in
/// the environment. `restored` undoes the variables that are only for the wrapper. Blocks.
fn write(
    folder: &Path,
    environment: &Environment,
    configurations: Vec<ToolConfig>,
    restored: &[VariableSwap],
) -> Result<Variables> {
    let mut first = None::<PathBuf>;
    let mut placed = Vec::new();
    for ToolConfig { tool, text, refusal, mut snapshot, .. } in configurations {
        let file = snapshot.generated_file(tool);
        write_private(&file, &text)?;
        let config_swap = VariableSwap {
            name: CONFIG_VARIABLE.to_owned(),
            given: first.get_or_insert(file.clone()).display().to_string(),
            instead: Some(file.display().to_string()),
        };
        snapshot.given = Some(files::fingerprint(first.as_slice()));
        if is_installed(environment, tool) {
            let swaps = [restored, &[config_swap]].concat();
            let snapshot = serde_json::json!(snapshot);
            placed.push(Shim { tool: tool.to_owned(), swaps, refusal, snapshot });
        }
    }
    let mut variables = shims::place(folder, environment, placed);
    variables.extend(first.map(|file| (CONFIG_VARIABLE.into(), file.into())));
    Ok(variables)
}

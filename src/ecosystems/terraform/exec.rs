//! Points the command of an `exec` at the private mirror, by a CLI configuration of its own.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::address::PUBLIC_HOSTS;
use super::hosts::hosts;
use super::installation::{Installation, is_strict};
use super::setup::{HostBlocks, host_blocks};
use super::user::context::Contexts;
use super::user::files::{self, CONFIG_VARIABLE};
use super::user::unlisted::{self, Unlisted};
use super::user::{SetUp, TOOLS};
use super::wrappers_file::Note;
use super::{cli_config, interception, other_services};
use crate::base::blocking;
use crate::base::error::{Error, Result};
use crate::base::json::Object;
use crate::config::{Environment, Upstream};
use crate::ecosystems::common::launch::{RemoteSource, write_private};
use crate::ecosystems::common::stand_ins::{self, StandIn, Swap};
use crate::ecosystems::common::{Destination, Launch, NotMirrored, Variables, path_token};
use crate::lookup::BRIEF_WAIT;

/// How long the command's start waits for a host whose other services the user may need.
const LONGEST_DISCOVERY: Duration = Duration::from_secs(6);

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

/// The tools that the command may run. The first is the one whose configuration goes in the
/// environment, for runs that no stand-in sees. Blocks.
fn tools_of(command: &[OsString], environment: &Environment) -> Vec<&'static str> {
    if let Some(tool) = tool_of(command) {
        return vec![tool];
    }
    // Terragrunt prefers OpenTofu, but reads Terraform's main file itself where there is one.
    let runs_tofu = interception::is_mentioned(command.get(..1).unwrap_or_default())
        && !files::home(environment).join(".terraformrc").exists()
        && stand_ins::is_installed(environment, "tofu");
    let [terraform, tofu] = TOOLS;
    if is_tofu(command) || runs_tofu { vec![tofu, terraform] } else { vec![terraform, tofu] }
}

pub async fn prepare(launch: &Launch<'_>) -> Result<Variables> {
    let Destination { mirror, lookup, base } = launch.to;
    let environment = &mirror.config.inputs.environment;
    let (command, own) = (launch.command.to_vec(), environment.clone());
    let tools = blocking(move || Ok(tools_of(&command, &own))).await?;
    let mut set_up = SetUp::read(environment, tools).await?;
    let mut served = hosts(mirror, lookup).await;
    let is_terra = |program: &OsString| program.to_string_lossy().contains("terra");
    let is_tool = is_tofu(launch.command) || launch.command.first().is_some_and(is_terra);
    if served.hosts.is_empty() && is_tool {
        tracing::warn!(
            context = lookup.context.name,
            "this context has no Terraform upstream, so providers and registry modules go past the mirror; see --context"
        );
    }
    let projects = (vec![folder_of(launch.command)], BTreeSet::new());
    let mut unlisted = unlisted::find(mirror, lookup, &mut set_up, &mut served, projects).await?;
    let mut contexts = Contexts::new(mirror, &lookup.context, &set_up);
    let others =
        find_other_services(launch, &set_up, &mut contexts, &served.hosts, &unlisted).await?;
    unlisted.hosts.retain(|host| others.contains_key(host));
    let usual = contexts.usual(&served.hosts, &unlisted)?;
    served.hosts.extend(unlisted.hosts);
    name_what_goes_past(launch.sources, &served.hosts);
    let key = mirror.users_contexts.add(usual.clone())?;
    let blocks = host_blocks(others, &format!("{base}{}", path_token::prefix(key.reveal())));

    let mut installation =
        Installation { launch, served: &served, usual: &usual, contexts, roots: None };
    let mut configurations = Vec::new();
    for tool in &set_up.tools {
        let mut settings = tool.settings.clone();
        let adapted = installation.adapt(tool.name, &mut settings).await;
        if adapted.is_err() {
            // A tool that no stand-in stops must not find the method that was refused.
            settings.installation = None;
        }
        let fault = settings
            .fault
            .as_ref()
            .map(|fault| format!("{fault}; mend that file, or move it away"));
        let refusal = fault.or(adapted.err().map(|error| error.to_string()));
        let text = cli_config::render(&settings, &blocks);
        configurations.push(Configuration { tool: tool.name, text, refusal });
    }
    let Installation { contexts, roots, .. } = installation;
    contexts.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    match configurations.first().and_then(|likely| likely.refusal.as_ref()) {
        Some(why) if is_tool => return Err(Error::malformed(why).about("will not run the command")),
        // A wrapper may never run the tool, so a fault in its files stops only the tool.
        Some(why) => tracing::warn!("{why}"),
        None => {}
    }

    let mut variables =
        Variables::from_iter(roots.clone().map(|roots| ("SSL_CERT_FILE".into(), roots.into())));
    let for_wrapper = match tool_of(launch.command) {
        Some(_) => Variables::new(),
        None => interception::prepare(launch, &blocks, roots, key).await?,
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
    let note = Note { folder: launch.folder.to_owned(), blocks, is_strict: is_strict(launch) };
    let environment = environment.clone();
    variables
        .extend(blocking(move || write(&note, &environment, configurations, &given_back)).await?);
    Ok(variables)
}

/// The other services of each host that is to get a block. An unlisted host gets none, and is left
/// to the tool, if it may not be needed or if a block would cost it its other services.
async fn find_other_services(
    launch: &Launch<'_>,
    set_up: &SetUp,
    contexts: &mut Contexts<'_>,
    served: &BTreeSet<String>,
    unlisted: &Unlisted,
) -> Result<HostBlocks> {
    let Destination { mirror, lookup, .. } = launch.to;
    let at_host = async |upstream: &Arc<Upstream>, wait| {
        other_services::at_registry(&mirror.documents, &lookup.detached(wait), upstream).await
    };
    let is_login = launch.command.iter().any(|word| word == "login");
    let of_served = async |host: &String, own: Option<Arc<Upstream>>| {
        // The user's own block has all that the tool would know of the host.
        if set_up.has_block(host) {
            return Some((host.clone(), Object::new()));
        }
        let wait = if own.is_some() { LONGEST_DISCOVERY } else { BRIEF_WAIT };
        let mut found = other_services::of(&mirror.documents, &lookup.detached(wait), host).await;
        // The user may need them, so where the context cannot tell, the host is asked as the user.
        if let Some(own) = own.filter(|_| !matches!(&found, Ok(Some(_)))) {
            found = at_host(&own, wait).await;
        }
        let found = found.inspect_err(|why| other_services::warn_of_loss(lookup, host, why));
        Some((host.clone(), found.ok().flatten().unwrap_or_default()))
    };
    let of_unlisted = async |host: &String, own: Arc<Upstream>| {
        let (is_held, is_named) =
            (unlisted.held.contains(host), unlisted.in_projects.contains(host));
        let services = if set_up.has_block(host) {
            Some(Object::new())
        } else if is_held || is_named {
            at_host(&own, LONGEST_DISCOVERY).await.ok().flatten()
        } else if !launch.sources.is_empty() {
            // A module that has yet to be fetched may call for it.
            at_host(&own, BRIEF_WAIT).await.ok().flatten()
        } else {
            None
        };
        Some((host.clone(), services.or(is_held.then(Object::new))?))
    };
    let (mut asking_served, mut asking_unlisted) = (Vec::new(), Vec::new());
    for host in served {
        let may_need_them =
            !PUBLIC_HOSTS.contains(&host.as_str()) && (is_login || set_up.is_logged_in(host).await);
        asking_served
            .push(of_served(host, may_need_them.then(|| contexts.registry(host)).transpose()?));
    }
    for host in &unlisted.hosts {
        asking_unlisted.push(of_unlisted(host, contexts.registry(host)?));
    }
    let (served, unlisted) = tokio::join!(join_all(asking_served), join_all(asking_unlisted));
    Ok(served.into_iter().chain(unlisted).flatten().collect())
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

/// The CLI configuration of one tool that the command may run.
struct Configuration {
    tool: &'static str,
    text: String,
    /// Why the tool must not run.
    refusal: Option<String>,
}

/// Writes each tool's configuration, and places its stand-in. The first is named in the environment.
/// `given_back` is the variables that are for the wrapper alone. Blocks.
fn write(
    note: &Note,
    environment: &Environment,
    configurations: Vec<Configuration>,
    given_back: &[Swap],
) -> Result<Variables> {
    let (folder, mut first, mut placed) = (&note.folder, None, Vec::new());
    for Configuration { tool, text, refusal } in configurations {
        let file = folder.join(format!("{tool}.tfrc"));
        write_private(&file, &text)?;
        let own = Swap {
            name: CONFIG_VARIABLE.to_owned(),
            given: first.get_or_insert(file.clone()).display().to_string(),
            instead: Some(file.display().to_string()),
        };
        if stand_ins::is_installed(environment, tool) {
            let swaps = [given_back, &[own]].concat();
            placed.push(StandIn {
                tool: tool.to_owned(),
                swaps,
                refusal,
                note: serde_json::json!(note),
            });
        }
    }
    let mut variables = stand_ins::place(folder, environment, placed);
    variables.extend(first.map(|file| (CONFIG_VARIABLE.into(), file.into())));
    Ok(variables)
}

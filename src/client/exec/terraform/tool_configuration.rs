//! Works out the CLI configuration of each tool that the command of an `exec` may run.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::installation::{Installation, is_strict};
use super::wrapper_config::{ConfigSnapshot, routing_digest};
use super::{cli_config, generic_host};
use crate::base::json::Object;
use crate::base::{Result, Secret, blocking};
use crate::client::exec::launch::Launch;
use crate::client::project::command::working_folder;
use crate::client::project::nearby;
use crate::client::user::SetUp;
use crate::client::user::context::ContextBuilder;
use crate::client::user::unlisted::{self, Unlisted};
use crate::config::Upstream;
use crate::ecosystems::common::{Destination, path_token};
use crate::ecosystems::terraform::address::PUBLIC_HOSTS;
use crate::ecosystems::terraform::hosts::Hosts;
use crate::ecosystems::terraform::other_services;
use crate::ecosystems::terraform::setup::{HostBlocks, host_blocks};
use crate::service::STALE_TIMEOUT;

/// How long the command's start waits for the discovery document of a host that the user may need.
const DISCOVERY_TIMEOUT: Duration = Duration::from_secs(6);

pub struct ToolConfig {
    pub tool: &'static str,
    pub text: String,
    /// Why the tool must not run.
    pub refusal: Option<String>,
    /// The path token that selects the context which the tool's `host` blocks point at.
    pub key: Secret,
    pub snapshot: ConfigSnapshot,
}

#[derive(Default)]
pub struct ToolConfigs {
    pub configurations: Vec<ToolConfig>,
    pub warnings: BTreeSet<String>,
    upstreams_made: usize,
}

impl ToolConfigs {
    /// Adds the tools that share one set of configuration files. Each such group gets its own
    /// contexts, so that one tool's tokens never go to where the other tool's `host` blocks point.
    pub async fn add(
        &mut self,
        launch: &Launch<'_>,
        mut set_up: SetUp,
        mut served: Hosts,
    ) -> Result<()> {
        let Destination { mirror, lookup, base, .. } = launch.to;
        let projects = vec![working_folder(launch.command)];
        let named = BTreeSet::new();
        let mut unlisted =
            unlisted::find(mirror, lookup, &mut set_up, &mut served, projects, named).await?;
        let mut contexts = ContextBuilder::new(mirror, &lookup.context, &set_up);
        contexts.upstream_count = self.upstreams_made;
        let others =
            find_other_services(launch, &set_up, &mut contexts, &served.hosts, &unlisted).await?;
        unlisted.hosts.retain(|host| others.contains_key(host));
        let user_context = contexts.build(&served.hosts, &unlisted)?;
        served.hosts.extend(unlisted.hosts);
        let key = mirror.users_contexts.add(user_context.clone())?;
        let blocks = host_blocks(others, &format!("{base}{}", path_token::prefix(key.reveal())));

        let mut installation =
            Installation { launch, served: &served, user_context: &user_context, contexts };
        for tool in &set_up.tools {
            let mut settings = tool.settings.clone();
            let adapted = installation.adapt(tool.name, &mut settings).await;
            if adapted.is_err() {
                // If the tool is run without its shim, it must not find the refused method.
                settings.installation = None;
            }
            let fault = (settings.error.as_ref())
                .map(|fault| format!("{fault}; mend that file, or move it away"));
            let snapshot = ConfigSnapshot {
                folder: launch.folder.to_owned(),
                blocks: blocks.clone(),
                is_strict: is_strict(launch),
                given: None,
                users_file: tool.config_file.clone(),
                users_files: tool.fingerprint,
                users_routes: routing_digest(&tool.settings),
            };
            let real_host = launch.sources.generic_host.as_ref();
            let blocks = generic_host::with_block(&blocks, &settings.hosts, real_host);
            self.configurations.push(ToolConfig {
                tool: tool.name,
                text: cli_config::render(&settings, &blocks),
                refusal: fault.or(adapted.err().map(|error| error.to_string())),
                key: key.clone(),
                snapshot,
            });
        }
        self.warnings.extend(installation.contexts.warnings);
        self.upstreams_made = installation.contexts.upstream_count;
        Ok(())
    }
}

/// Finds the non-registry services (login, remote runs) of each host that gets a `host` block. A
/// block replaces the host's discovery document, so it must repeat those services.
///
/// An unlisted host is one that the user's set-up reaches but the context does not list. It gets no
/// block, so the tool contacts it directly, if it seems unneeded or its services are unknown.
async fn find_other_services(
    launch: &Launch<'_>,
    set_up: &SetUp,
    contexts: &mut ContextBuilder<'_>,
    served: &BTreeSet<String>,
    unlisted: &Unlisted,
) -> Result<HostBlocks> {
    let Destination { mirror, lookup, .. } = launch.to;
    let ask_host = async |upstream: &Arc<Upstream>, wait| {
        other_services::at_registry(&mirror.documents, &lookup.detached(wait), upstream).await
    };
    let is_login = launch.command.iter().any(|word| word == "login");
    let has_remote_runs = async || {
        let project = working_folder(launch.command);
        blocking(move || nearby::has_remote_runs(project)).await.unwrap_or_default()
    };
    let for_served = async |host: &String, as_user: Option<Arc<Upstream>>| {
        // The user's own block already has every service that the tool would see for the host.
        if set_up.has_host_block(host) {
            return Some((host.clone(), Object::new()));
        }
        let wait = if as_user.is_some() { DISCOVERY_TIMEOUT } else { STALE_TIMEOUT };
        let mut found = other_services::of(&mirror.documents, &lookup.detached(wait), host).await;
        // The user may be logged in by a token in the project's `cloud` block, so wait longer.
        if found.is_err() && as_user.is_none() && has_remote_runs().await {
            let lookup = lookup.detached(DISCOVERY_TIMEOUT);
            found = other_services::of(&mirror.documents, &lookup, host).await;
        }
        // If the context does not know the services, ask the host with the user's credentials.
        if let Some(as_user) = as_user.filter(|_| !matches!(&found, Ok(Some(_)))) {
            found = ask_host(&as_user, wait).await;
        }
        let found = found.inspect_err(|error| other_services::warn_of_loss(lookup, host, error));
        Some((host.clone(), found.ok().flatten().unwrap_or_default()))
    };
    let for_unlisted = async |host: &String, as_user: Arc<Upstream>| {
        let is_held = unlisted.held.contains(host);
        let is_named = unlisted.in_projects.contains(host);
        let services = if set_up.has_host_block(host) {
            Some(Object::new())
        } else if is_held || is_named {
            ask_host(&as_user, DISCOVERY_TIMEOUT).await.ok().flatten()
        } else if !launch.sources.calls.is_empty() || !launch.sources.not_mirrored.is_empty() {
            // A module that has not been fetched yet may use this host.
            ask_host(&as_user, STALE_TIMEOUT).await.ok().flatten()
        } else {
            None
        };
        Some((host.clone(), services.or(is_held.then(Object::new))?))
    };
    let mut asking_served = Vec::new();
    let mut asking_unlisted = Vec::new();
    for host in served {
        let may_need_services =
            !PUBLIC_HOSTS.contains(&host.as_str()) && (is_login || set_up.is_logged_in(host).await);
        let as_user = may_need_services.then(|| contexts.registry(host)).transpose()?;
        asking_served.push(for_served(host, as_user));
    }
    for host in &unlisted.hosts {
        asking_unlisted.push(for_unlisted(host, contexts.registry(host)?));
    }
    let (served, unlisted) = tokio::join!(join_all(asking_served), join_all(asking_unlisted));
    Ok(served.into_iter().chain(unlisted).flatten().collect())
}

//! Works out the CLI configuration of each tool that the command of an `exec` may run.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::cli_config;
use super::installation::{Installation, is_strict};
use super::wrapper_config::{Note, routes_in};
use crate::base::blocking;
use crate::base::error::Result;
use crate::base::json::Object;
use crate::base::secret::Secret;
use crate::client::exec::launch::Launch;
use crate::client::project::command::folder_of;
use crate::client::project::nearby;
use crate::client::user::SetUp;
use crate::client::user::context::Contexts;
use crate::client::user::unlisted::{self, Unlisted};
use crate::config::Upstream;
use crate::ecosystems::common::{Destination, path_token};
use crate::ecosystems::terraform::address::PUBLIC_HOSTS;
use crate::ecosystems::terraform::hosts::Hosts;
use crate::ecosystems::terraform::other_services;
use crate::ecosystems::terraform::setup::{HostBlocks, host_blocks};
use crate::service::lookup::BRIEF_WAIT;

/// How long the command's start waits for a host whose other services the user may need.
const DISCOVERY_TIMEOUT: Duration = Duration::from_secs(6);

pub struct Configuration {
    pub tool: &'static str,
    pub text: String,
    /// Why the tool must not run.
    pub refusal: Option<String>,
    /// Opens the context that its `host` blocks lead to.
    pub key: Secret,
    pub note: Note,
}

#[derive(Default)]
pub struct Prepared {
    pub configurations: Vec<Configuration>,
    pub warnings: BTreeSet<String>,
    /// What the tools must trust, if a `network_mirror` leads to the private mirror.
    pub roots: Option<PathBuf>,
    upstreams_made: usize,
}

impl Prepared {
    /// Adds the tools of one set-up. They get contexts of their own, so that one tool's tokens never
    /// go where the other's `host` blocks lead.
    pub async fn add(
        &mut self,
        launch: &Launch<'_>,
        mut set_up: SetUp,
        mut served: Hosts,
    ) -> Result<()> {
        let Destination { mirror, lookup, base, .. } = launch.to;
        let projects = (vec![folder_of(launch.command)], BTreeSet::new());
        let mut unlisted =
            unlisted::find(mirror, lookup, &mut set_up, &mut served, projects).await?;
        let mut contexts = Contexts::new(mirror, &lookup.context, &set_up);
        contexts.made = self.upstreams_made;
        let others =
            find_other_services(launch, &set_up, &mut contexts, &served.hosts, &unlisted).await?;
        unlisted.hosts.retain(|host| others.contains_key(host));
        let usual = contexts.usual(&served.hosts, &unlisted)?;
        served.hosts.extend(unlisted.hosts);
        let key = mirror.users_contexts.add(usual.clone())?;
        let blocks = host_blocks(others, &format!("{base}{}", path_token::prefix(key.reveal())));

        let roots = self.roots.take();
        let mut installation =
            Installation { launch, served: &served, usual: &usual, contexts, roots };
        for tool in &set_up.tools {
            let mut settings = tool.settings.clone();
            let adapted = installation.adapt(tool.name, &mut settings).await;
            if adapted.is_err() {
                // A tool that no shim stops must not find the method that was refused.
                settings.installation = None;
            }
            let fault = (settings.fault.as_ref())
                .map(|fault| format!("{fault}; mend that file, or move it away"));
            let note = Note {
                folder: launch.folder.to_owned(),
                blocks: blocks.clone(),
                is_strict: is_strict(launch),
                given: None,
                users_file: tool.named.clone(),
                users_files: tool.fingerprint,
                users_routes: routes_in(&tool.settings),
            };
            self.configurations.push(Configuration {
                tool: tool.name,
                text: cli_config::render(&settings, &blocks),
                refusal: fault.or(adapted.err().map(|error| error.to_string())),
                key: key.clone(),
                note,
            });
        }
        let Installation { contexts, roots, .. } = installation;
        self.warnings.extend(contexts.warnings);
        self.roots = roots;
        self.upstreams_made = contexts.made;
        Ok(())
    }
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
    let has_remote_runs = async || {
        let project = folder_of(launch.command);
        blocking(move || nearby::has_remote_runs(project)).await.unwrap_or_default()
    };
    let of_served = async |host: &String, own: Option<Arc<Upstream>>| {
        // The user's own block has all that the tool would know of the host.
        if set_up.has_block(host) {
            return Some((host.clone(), Object::new()));
        }
        let wait = if own.is_some() { DISCOVERY_TIMEOUT } else { BRIEF_WAIT };
        let mut found = other_services::of(&mirror.documents, &lookup.detached(wait), host).await;
        // A token may also stand in the project's own `cloud` block.
        if found.is_err() && own.is_none() && has_remote_runs().await {
            let lookup = lookup.detached(DISCOVERY_TIMEOUT);
            found = other_services::of(&mirror.documents, &lookup, host).await;
        }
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
            at_host(&own, DISCOVERY_TIMEOUT).await.ok().flatten()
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

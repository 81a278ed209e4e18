//! Builds the context for a command that runs as the user: the configured context, plus personal
//! upstreams made from the user's tokens, `host` blocks and network mirrors.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use url::Url;

use super::unlisted::{self, MIRROR_SEPARATOR, Unlisted};
use super::{HostRedirect, SetUp};
use crate::base::proxy::is_loopback;
use crate::base::{Error, Link, Result, authority, blocking};
use crate::client::project::Target;
use crate::client::project::command::TOOLS;
use crate::client::project::search::Search;
use crate::client::project::terraform::Tool;
use crate::config::{
    Context, Environment, MAX_PERSONAL_UPSTREAMS, PersonalAlternative, Role, Upstream,
    UserSettings, UserToken,
};
use crate::ecosystems::common::path_token;
use crate::ecosystems::terraform::address::{ECOSYSTEM_NAME, PUBLIC_HOSTS, SETTINGS};
use crate::ecosystems::terraform::hosts::hosts;
use crate::mirror::Mirror;
use crate::service::Lookup;
use crate::verify::Digest;

/// Returns the context for a command that fetches `targets` itself, and warnings for the user.
async fn for_targets(
    mirror: &Mirror,
    lookup: &Lookup,
    targets: &[Target],
) -> Result<(Context, BTreeSet<String>)> {
    let mut projects = Vec::new();
    let mut named = BTreeSet::new();
    let mut needs_set_up = false;
    for target in targets {
        match target {
            Target::Path(path) => projects.push(path.clone()),
            Target::Command(_) => {}
            Target::Reference(each) if SETTINGS.kinds.contains(&each.kind) => {
                named.extend(each.scope.clone())
            }
            Target::Reference(each) if each.kind.is_repository() => {}
            Target::Reference(_) => continue,
        }
        needs_set_up = true;
    }
    if !needs_set_up {
        return Ok(((*lookup.context).clone(), BTreeSet::new()));
    }
    let mut set_up = SetUp::read(&mirror.config.inputs.environment, TOOLS.into()).await?;
    // If the tools have different configurations and one tool runs every project, use only its own.
    if let [terraform, tofu] = &set_up.split_by_tool()[..] {
        let (paths, environment) = (projects.clone(), mirror.config.inputs.environment.clone());
        if let Some(tool) = blocking(move || Ok(only_tool(&paths, &environment))).await? {
            set_up = if tool.is_opentofu { tofu.clone() } else { terraform.clone() };
        }
    }
    let mut served = hosts(mirror, lookup).await;
    let unlisted =
        unlisted::find(mirror, lookup, &mut set_up, &mut served, projects, named).await?;
    let mut builder = ContextBuilder::new(mirror, &lookup.context, &set_up);
    let context = builder.build(&served.hosts, &unlisted)?;
    for settings in set_up.tools.iter().map(|tool| &tool.settings) {
        if let Some(error) = &settings.error {
            builder.warn(format!("a file of your CLI configuration is left out: {error}"));
        }
        for (kind, _) in settings.installation.iter().flatten() {
            let has_mirror =
                context.upstreams(ECOSYSTEM_NAME).iter().any(|each| each.has_host_in_urls());
            if kind == "oci_mirror" || (kind == "network_mirror" && !has_mirror) {
                builder.warn(format!(
                    "providers come from the context's upstreams, not from the `{kind}` in your CLI configuration; an upstream can have `protocol: network_mirror`"
                ));
            }
        }
    }
    Ok((context, builder.warnings))
}

/// The tool that runs every one of these projects, if there is one. Blocks.
fn only_tool(paths: &[PathBuf], environment: &Environment) -> Option<Tool> {
    let mut tools = Vec::new();
    for path in paths {
        let found = Search::at(path, None, environment).run(&Default::default()).ok()?;
        let units = found.remote_units.iter().map(|unit| unit.tool.clone());
        tools.extend(found.projects.into_iter().map(|project| project.tool).chain(units));
    }
    tools.dedup_by_key(|tool| tool.is_opentofu);
    tools.pop().filter(|_| tools.is_empty())
}

pub struct ContextBuilder<'a> {
    mirror: &'a Mirror,
    configured: &'a Context,
    set_up: &'a SetUp,
    /// How many personal upstreams the command has so far. Each gets the next free upstream index.
    pub upstream_count: usize,
    pub warnings: BTreeSet<String>,
}

impl<'a> ContextBuilder<'a> {
    pub fn new(mirror: &'a Mirror, configured: &'a Context, set_up: &'a SetUp) -> Self {
        ContextBuilder { mirror, configured, set_up, upstream_count: 0, warnings: BTreeSet::new() }
    }

    /// Records a warning about how packages are fetched, except offline, when nothing is fetched.
    fn warn(&mut self, warning: String) {
        self.warnings.extend((!self.mirror.config.offline).then_some(warning));
    }

    fn context_of(&self, upstreams: Vec<Arc<Upstream>>) -> Context {
        self.configured.for_user(ECOSYSTEM_NAME, upstreams, self.set_up.registry_timeout)
    }

    /// Builds the context for everything but the user's own `network_mirror` blocks. Unlisted
    /// registries go first, so that no other upstream learns private package names. Only a
    /// configured network mirror that serves the host stays ahead, as the operator's choice.
    pub fn build(&mut self, served: &BTreeSet<String>, unlisted: &Unlisted) -> Result<Context> {
        let mut upstreams = Vec::new();
        for upstream in self.configured.upstreams(ECOSYSTEM_NAME) {
            let upstream = self.with_personal_access(upstream, served, &unlisted.held)?;
            upstreams.push(Arc::new(upstream));
        }
        for host in &unlisted.hosts {
            let is_mirror =
                |each: &Arc<Upstream>| each.role == Role::NetworkMirror && each.serves(host);
            let index = upstreams.iter().rposition(is_mirror).map_or(0, |mirror| mirror + 1);
            upstreams.insert(index, self.registry(host)?);
        }
        for name in &unlisted.held_mirrors {
            let (address, _) = name.split_once(MIRROR_SEPARATOR).unwrap_or_default();
            let upstream = network_mirror(name.clone(), &format!("https://{address}"))?;
            upstreams.push(self.personal(upstream, UserToken::default())?);
        }
        Ok(self.context_of(upstreams))
    }

    /// A personal upstream for the host's registry, at the URL that the user's tools would use.
    pub fn registry(&mut self, host: &str) -> Result<Arc<Upstream>> {
        let upstream = upstream_at(&format!("https://{host}"))?;
        match self.set_up.redirect(host) {
            Some(redirect) => self.redirected(&upstream, redirect),
            None => self.personal(upstream, self.set_up.token_for(host)),
        }
    }

    /// The context that serves one of the user's `network_mirror` blocks through this mirror.
    pub fn for_network_mirror(&mut self, main: &Context, url: &Url) -> Result<Context> {
        let upstreams = main.upstreams(ECOSYSTEM_NAME);
        let address = authority(url);
        let matches = |each: &Arc<Upstream>| {
            each.has_host_in_urls()
                && url.as_str().starts_with(each.url.child([""]).reveal().as_str())
        };
        if upstreams.iter().any(matches) || self.is_this_mirror(url) || self.is_outer_exec(url) {
            return Ok(main.clone());
        }
        // The name is stored and exported, and the path may hold a secret, so use a digest of it.
        let path = Digest::of(path_token::split(url.path()).0.as_bytes()).to_string();
        let token = self.set_up.token_in(&self.set_up.tools, &address);
        let name = format!("{address}{MIRROR_SEPARATOR}{path:.8}");
        let users_mirror = self.personal(network_mirror(name, url.as_str())?, token)?;
        if self.mirror.config.offline {
            return Ok(self.context_of([&[users_mirror], upstreams].concat()));
        }
        // A network mirror has no signatures, so it must not displace an upstream that needs them.
        let comes_first =
            |each: &&Arc<Upstream>| is_operator_managed(each) || !each.trusted_keys.is_empty();
        let preferred: Vec<_> = upstreams.iter().filter(comes_first).cloned().collect();
        for upstream in &preferred {
            self.warn(format!(
                "the upstream {} is asked before your `network_mirror` at {address}; to change that, list yours first, with `protocol: network_mirror`",
                upstream.name
            ));
        }
        Ok(self.context_of([preferred, vec![users_mirror]].concat()))
    }

    /// Copies a configured upstream, and attaches the personal upstreams through which the user's
    /// credentials and `host` blocks reach it. `held` are the hosts with stored personal packages.
    fn with_personal_access(
        &mut self,
        upstream: &Upstream,
        served: &BTreeSet<String>,
        held: &BTreeSet<String>,
    ) -> Result<Upstream> {
        let mut shared = upstream.clone();
        let url = upstream.url.reveal();
        let is_parent = upstream.role == Role::Parent;
        let own_host = authority(url);
        shared.users.request_timeout = self.set_up.registry_timeout;
        let mut ways = BTreeMap::new();
        let fallback = |upstream| PersonalAlternative { upstream, replaces_configured: false };
        if !is_parent {
            // Use the token for the host in the upstream's URL, whichever hosts it serves.
            let is_safe = url.scheme() == "https" || is_loopback(url);
            let may_send = is_safe && upstream.credential.is_none();
            let token =
                if may_send { self.set_up.token_for(&own_host) } else { UserToken::default() };
            let is_withheld =
                |host: &&String| upstream.serves(host) && self.set_up.token_for(host).may_exist();
            if may_send && !token.may_exist() {
                shared.users.withheld_tokens = served.iter().filter(is_withheld).cloned().collect();
            }
            // If the operator's secret is unreadable on this machine, the user's token may do.
            let credential_problem =
                upstream.credential_problem.clone().filter(|_| !token.may_exist());
            let own =
                Upstream { credential_problem, users: self.users(token), ..upstream.personal() };
            ways.insert("*".to_owned(), fallback(Arc::new(own)));
        }
        for host in served.iter().filter(|host| upstream.serves(host)) {
            let Some(redirect) = self.set_up.redirect(host) else {
                let may_help = held.contains(host) || self.set_up.token_for(host).may_exist();
                if is_parent && may_help && !PUBLIC_HOSTS.contains(&host.as_str()) {
                    ways.insert(host.clone(), fallback(self.registry(host)?));
                }
                continue;
            };
            let all_urls = |matches: &dyn Fn(&Url) -> bool| redirect.services.values().all(matches);
            let is_same_origin = all_urls(&|service| service.origin() == url.origin());
            let is_elsewhere = !is_same_origin && !all_urls(&|service| self.is_outer_exec(service));
            let is_this_mirror = is_elsewhere && all_urls(&|service| self.is_this_mirror(service));
            if is_this_mirror || (is_elsewhere && is_operator_managed(upstream)) {
                let addresses = BTreeSet::from_iter(redirect.services.values().map(authority));
                self.warn(format!(
                    "your `host` block sends {host} to {}{}, but the upstream {} is asked instead",
                    Vec::from_iter(addresses).join(" and "),
                    if is_this_mirror { ", which is this mirror's own address" } else { "" },
                    upstream.name
                ));
            }
            let own = match upstream.role {
                _ if is_this_mirror => continue,
                Role::Parent if !is_same_origin => self.registry(host)?,
                Role::Registry if upstream.credential.is_none() => {
                    self.redirected(upstream, redirect)?
                }
                _ => continue,
            };
            if is_same_origin && shared.services.is_none() && upstream.serves == [host.as_str()] {
                shared.services = own.services.clone();
            }
            let replaces_configured = is_elsewhere && !is_parent;
            ways.insert(host.clone(), PersonalAlternative { upstream: own, replaces_configured });
        }
        shared.users.alternatives = ways;
        Ok(shared)
    }

    /// A personal copy of `upstream` that uses the service URLs of the user's `host` block.
    fn redirected(&mut self, upstream: &Upstream, redirect: HostRedirect) -> Result<Arc<Upstream>> {
        let HostRedirect { services, token } = redirect;
        let mut moved = upstream.clone();
        // Policy rules for the upstream's configured host must still match.
        moved.serves.push(authority(upstream.url.reveal()));
        let first = services.values().next();
        moved.url = first.and_then(|url| url.join("/").ok()).map_or(moved.url, Link::api);
        moved.users.parent_url = first.and_then(plugmirror_at);
        moved.services =
            Some(services.iter().map(|(name, url)| (*name, redacting_link(url))).collect());
        self.personal(moved, token)
    }

    /// Makes a personal upstream with an index of its own, and so its own health and limits.
    fn personal(&mut self, upstream: Upstream, token: UserToken) -> Result<Arc<Upstream>> {
        if self.upstream_count == MAX_PERSONAL_UPSTREAMS {
            return Err(Error::malformed(format!(
                "your CLI configuration leads to more than {MAX_PERSONAL_UPSTREAMS} registries; name a shorter one in TF_CLI_CONFIG_FILE"
            )));
        }
        let index = self.mirror.config.upstreams.len() + self.upstream_count;
        self.upstream_count += 1;
        let parent_url = upstream.users.parent_url.clone();
        let users = UserSettings { is_user_defined: true, parent_url, ..self.users(token) };
        Ok(Arc::new(Upstream { index, users, credential_problem: None, ..upstream.personal() }))
    }

    fn users(&self, token: UserToken) -> UserSettings {
        let logins = Arc::clone(&self.set_up.logins);
        let request_timeout = self.set_up.registry_timeout;
        UserSettings { token, logins, request_timeout, ..UserSettings::default() }
    }

    /// Whether `url` points at `serve` under this same configuration. Going through that server
    /// would gain nothing, and would fail while it is not running.
    fn is_this_mirror(&self, url: &Url) -> bool {
        let config = &self.mirror.config;
        let is_at = |own: &Url| {
            own.origin() == url.origin()
                || (is_loopback(url) && url.port().is_some() && own.port() == url.port())
        };
        let is_named =
            |host| config.contexts.values().any(|each| each.hosts.iter().any(|own| own == host));
        url.path().contains("/terraform/")
            && (config.serve_urls.iter().any(is_at) || url.host_str().is_some_and(is_named))
    }

    /// Whether `url` points at the private mirror of an `exec` that started this command.
    fn is_outer_exec(&self, url: &Url) -> bool {
        let environment = &self.mirror.config.inputs.environment;
        let outer = environment.get("PLUGMIRROR_URL").and_then(|outer| Url::parse(outer).ok());
        outer.is_some_and(|outer| is_loopback(&outer) && outer.origin() == url.origin())
    }
}

/// Whether the operator has set how the upstream is reached, which overrides the user's set-up.
fn is_operator_managed(upstream: &Upstream) -> bool {
    !upstream.is_personal && (upstream.credential.is_some() || upstream.role != Role::Registry)
}

fn upstream_at(url: &str) -> Result<Upstream> {
    Upstream::at_url(&SETTINGS, url).map_err(|mistake| Error::malformed(mistake.to_string()))
}

fn network_mirror(name: String, url: &str) -> Result<Upstream> {
    let mut upstream = upstream_at(url)?;
    upstream.users.parent_url = plugmirror_at(upstream.url.reveal());
    let url = Link::redacted(upstream.url.reveal().clone());
    let serves = vec!["*".to_owned()];
    // The tools install from a mirror that lists no hashes.
    Ok(Upstream { name, url, serves, role: Role::NetworkMirror, allows_unhashed: true, ..upstream })
}

/// The context's URL, if `service` is a plugmirror's URL for providers or modules.
fn plugmirror_at(service: &Url) -> Option<Link> {
    let (base, route) = service.path().rsplit_once("/terraform/")?;
    let route: Vec<&str> = route.split_terminator('/').collect();
    let mut context = service.clone();
    context.set_path(&format!("{base}/"));
    matches!(route[..], ["mirror"] | ["providers" | "modules", _]).then(|| redacting_link(&context))
}

/// Wraps `url` so that it prints without its path if the path holds another mirror's token.
fn redacting_link(url: &Url) -> Link {
    let has_token = path_token::split(url.path()).1.is_some();
    if has_token { Link::redacted(url.clone()) } else { Link::api(url.clone()) }
}

/// Returns the lookup of a command that runs as its user, and warnings for that user. If the user's
/// set-up cannot be used, the command goes on without it.
pub async fn as_user(
    mirror: &Mirror,
    lookup: &Lookup,
    targets: &[Target],
) -> (Lookup, Vec<String>) {
    const SETUP_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(60);
    let mut own = lookup.clone();
    let warnings = match for_targets(mirror, &lookup.detached(SETUP_TIMEOUT), targets).await {
        Ok((context, warnings)) => {
            own.context = Arc::new(context);
            Vec::from_iter(warnings)
        }
        Err(error) => vec![format!("your own set-up is not used: {error}")],
    };
    (own, warnings)
}

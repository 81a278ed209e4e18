//! Makes the context that a command's user sees: the configured one, and their own ways to reach it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use url::Url;

use super::unlisted::{self, MIRROR_MARK, Unlisted};
use super::{Redirect, SetUp};
use crate::base::blocking;
use crate::base::error::{Error, Result};
use crate::base::proxy::is_loopback;
use crate::base::secret::{Link, authority};
use crate::client::project::Target;
use crate::client::project::command::TOOLS;
use crate::client::project::search::Search;
use crate::client::project::terraform::Tool;
use crate::config::{
    Context, Environment, MAX_USERS_UPSTREAMS, Role, Upstream, UsersSetUp, UsersToken, UsersWay,
};
use crate::ecosystems::common::path_token;
use crate::ecosystems::terraform::address::{ECOSYSTEM_NAME, PUBLIC_HOSTS, SETTINGS};
use crate::ecosystems::terraform::hosts::hosts;
use crate::mirror::Mirror;
use crate::service::lookup::Lookup;
use crate::verify::Digest;

/// The context for a command that fetches `targets` by itself, and what its user should be told.
async fn for_targets(
    mirror: &Mirror,
    lookup: &Lookup,
    targets: &[Target],
) -> Result<(Context, BTreeSet<String>)> {
    let (mut projects, mut named, mut is_concerned) = (Vec::new(), BTreeSet::new(), false);
    for target in targets {
        match target {
            Target::Path(path) => projects.push(path.clone()),
            Target::Command(_) => {}
            Target::Reference(one) if SETTINGS.kinds.contains(&one.kind) => {
                named.extend(one.scope.clone())
            }
            Target::Reference(one) if one.kind.is_repository() => {}
            Target::Reference(_) => continue,
        }
        is_concerned = true;
    }
    if !is_concerned {
        return Ok(((*lookup.context).clone(), BTreeSet::new()));
    }
    let mut set_up = SetUp::read(&mirror.config.inputs.environment, TOOLS.into()).await?;
    if let [terraform, tofu] = &set_up.apart()[..] {
        let (paths, environment) = (projects.clone(), mirror.config.inputs.environment.clone());
        match blocking(move || Ok(only_tool(&paths, &environment))).await? {
            Some(tool) if tool.is_opentofu => set_up = tofu.clone(),
            Some(_) => set_up = terraform.clone(),
            None => {}
        }
    }
    let mut served = hosts(mirror, lookup).await;
    let unlisted =
        unlisted::find(mirror, lookup, &mut set_up, &mut served, (projects, named)).await?;
    let mut contexts = Contexts::new(mirror, &lookup.context, &set_up);
    let context = contexts.usual(&served.hosts, &unlisted)?;
    for settings in set_up.tools.iter().map(|tool| &tool.settings) {
        if let Some(fault) = &settings.fault {
            contexts.warn(format!("a file of your CLI configuration is left out: {fault}"));
        }
        for (kind, _) in settings.installation.iter().flatten() {
            let has_one =
                context.upstreams(ECOSYSTEM_NAME).iter().any(|one| one.tells_hosts_apart());
            if kind == "oci_mirror" || (kind == "network_mirror" && !has_one) {
                contexts.warn(format!(
                    "providers come from the context's upstreams, not from the `{kind}` in your CLI configuration; an upstream can have `protocol: network_mirror`"
                ));
            }
        }
    }
    Ok((context, contexts.warnings))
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

pub struct Contexts<'a> {
    mirror: &'a Mirror,
    configured: &'a Context,
    set_up: &'a SetUp,
    /// How many upstreams have been made for the command.
    pub made: usize,
    pub warnings: BTreeSet<String>,
}

impl<'a> Contexts<'a> {
    pub fn new(mirror: &'a Mirror, configured: &'a Context, set_up: &'a SetUp) -> Contexts<'a> {
        Contexts { mirror, configured, set_up, made: 0, warnings: BTreeSet::new() }
    }

    /// Offline nothing is fetched, so no way of fetching needs a warning.
    fn warn(&mut self, warning: String) {
        self.warnings.extend((!self.mirror.config.offline).then_some(warning));
    }

    fn context_of(&self, upstreams: Vec<Arc<Upstream>>) -> Context {
        self.configured.for_user(ECOSYSTEM_NAME, upstreams, self.set_up.patience)
    }

    /// The unlisted registries come first, since no other upstream is to hear of their names. Only a
    /// network mirror that serves the host keeps its place, as the operator's choice.
    pub fn usual(&mut self, served: &BTreeSet<String>, unlisted: &Unlisted) -> Result<Context> {
        let mut upstreams = Vec::new();
        for upstream in self.configured.upstreams(ECOSYSTEM_NAME) {
            upstreams.push(Arc::new(self.with_ways(upstream, served, &unlisted.held)?));
        }
        for host in &unlisted.hosts {
            let is_mirror =
                |one: &Arc<Upstream>| one.role == Role::NetworkMirror && one.serves(host);
            let place = upstreams.iter().rposition(is_mirror).map_or(0, |mirror| mirror + 1);
            upstreams.insert(place, self.registry(host)?);
        }
        for name in &unlisted.held_mirrors {
            let (place, _) = name.split_once(MIRROR_MARK).unwrap_or_default();
            let url = format!("https://{place}");
            upstreams.push(self.network_mirror(name.clone(), &url, UsersToken::default())?);
        }
        Ok(self.context_of(upstreams))
    }

    /// The host's registry, where the user's tools would find it.
    pub fn registry(&mut self, host: &str) -> Result<Arc<Upstream>> {
        let upstream = upstream_at(&format!("https://{host}"))?;
        match self.set_up.redirect(host) {
            Some(redirect) => self.redirected(&upstream, redirect),
            None => self.personal(upstream, self.set_up.token_for(host)),
        }
    }

    /// The context that stands in for one `network_mirror` of the user's.
    pub fn for_network_mirror(&mut self, usual: &Context, url: &Url) -> Result<Context> {
        let (upstreams, place) = (usual.upstreams(ECOSYSTEM_NAME), authority(url));
        let is_there = |one: &Arc<Upstream>| {
            one.tells_hosts_apart()
                && url.as_str().starts_with(one.url.child([""]).reveal().as_str())
        };
        if upstreams.iter().any(is_there) || self.is_this_mirror(url) || self.is_outer_exec(url) {
            return Ok(usual.clone());
        }
        // The name goes into the store and into bundles, and the path may hold a secret.
        let path = Digest::of(path_token::split(url.path()).0.as_bytes()).to_string();
        let token = self.set_up.token_in(&self.set_up.tools, &place);
        let theirs =
            self.network_mirror(format!("{place}{MIRROR_MARK}{path:.8}"), url.as_str(), token)?;
        if self.mirror.config.offline {
            return Ok(self.context_of([&[theirs], upstreams].concat()));
        }
        // A network mirror has no signatures, so it must not take the place of an upstream that needs them.
        let comes_first = |one: &&Arc<Upstream>| overrules(one) || !one.trusted_keys.is_empty();
        let overruling: Vec<_> = upstreams.iter().filter(comes_first).cloned().collect();
        for upstream in &overruling {
            self.warn(format!(
                "the upstream {} is asked before your `network_mirror` at {place}; to change that, list yours first, with `protocol: network_mirror`",
                upstream.name
            ));
        }
        Ok(self.context_of([overruling, vec![theirs]].concat()))
    }

    fn network_mirror(
        &mut self,
        name: String,
        url: &str,
        token: UsersToken,
    ) -> Result<Arc<Upstream>> {
        let upstream = upstream_at(url)?;
        let upstream = Upstream {
            name,
            url: Link::found(upstream.url.reveal().clone()),
            role: Role::NetworkMirror,
            // The tools install from a mirror that lists no hashes.
            takes_unhashed: true,
            serves: vec!["*".to_owned()],
            ..upstream
        };
        self.personal(upstream, token)
    }

    fn with_ways(
        &mut self,
        upstream: &Upstream,
        served: &BTreeSet<String>,
        held: &BTreeSet<String>,
    ) -> Result<Upstream> {
        let (mut shared, url) = (upstream.clone(), upstream.url.reveal());
        let (is_parent, own_host) = (upstream.role == Role::Parent, authority(url));
        shared.users.patience = self.set_up.patience;
        let mut ways = BTreeMap::new();
        if !is_parent {
            // The token is that of the host in the URL, whichever hosts the upstream serves.
            let is_safe = url.scheme() == "https" || is_loopback(url);
            let may_send = is_safe && upstream.credential.is_none();
            let token =
                if may_send { self.set_up.token_for(&own_host) } else { UsersToken::default() };
            let is_withheld =
                |host: &&String| upstream.serves(host) && self.set_up.token_for(host).may_exist();
            if may_send && !token.may_exist() {
                shared.users.withheld_tokens = served.iter().filter(is_withheld).cloned().collect();
            }
            // Where the operator's secret cannot be read on this machine, the user's token may do.
            let credential_problem =
                upstream.credential_problem.clone().filter(|_| !token.may_exist());
            let own =
                Upstream { credential_problem, users: self.users(token), ..upstream.personal() };
            let way = UsersWay { upstream: Arc::new(own), is_the_only_way: false };
            ways.insert("*".to_owned(), way);
        }
        for host in served.iter().filter(|host| upstream.serves(host)) {
            let Some(redirect) = self.set_up.redirect(host) else {
                let may_help = held.contains(host) || self.set_up.token_for(host).may_exist();
                if is_parent && may_help && !PUBLIC_HOSTS.contains(&host.as_str()) {
                    let upstream = self.registry(host)?;
                    ways.insert(host.clone(), UsersWay { upstream, is_the_only_way: false });
                }
                continue;
            };
            let leads = |is_there: &dyn Fn(&Url) -> bool| redirect.services.values().all(is_there);
            let is_same_place = leads(&|service| service.origin() == url.origin());
            let is_elsewhere = !is_same_place && !leads(&|service| self.is_outer_exec(service));
            let is_this_mirror = is_elsewhere && leads(&|service| self.is_this_mirror(service));
            if is_this_mirror || (is_elsewhere && overrules(upstream)) {
                let places = BTreeSet::from_iter(redirect.services.values().map(authority));
                self.warn(format!(
                    "your `host` block sends {host} to {}{}, but the upstream {} is asked instead",
                    Vec::from_iter(places).join(" and "),
                    if is_this_mirror { ", which is this mirror's own address" } else { "" },
                    upstream.name
                ));
            }
            let own = match upstream.role {
                _ if is_this_mirror => continue,
                Role::Parent if !is_same_place => self.registry(host)?,
                Role::Registry if upstream.credential.is_none() => {
                    self.redirected(upstream, redirect)?
                }
                _ => continue,
            };
            if is_same_place && shared.services.is_none() && upstream.serves == [host.as_str()] {
                shared.services = own.services.clone();
            }
            let is_the_only_way = is_elsewhere && !is_parent;
            ways.insert(host.clone(), UsersWay { upstream: own, is_the_only_way });
        }
        shared.users.ways = ways;
        Ok(shared)
    }

    fn redirected(&mut self, upstream: &Upstream, redirect: Redirect) -> Result<Arc<Upstream>> {
        let (mut moved, Redirect { services, token }) = (upstream.clone(), redirect);
        // Policy knows the upstream by its configured host too.
        moved.serves.push(authority(upstream.url.reveal()));
        let first = services.values().next();
        moved.url = first.and_then(|url| url.join("/").ok()).map_or(moved.url, Link::api);
        moved.services = Some(services.iter().map(|(name, url)| (*name, shown(url))).collect());
        self.personal(moved, token)
    }

    /// A personal upstream at a place of its own, and so with its own health and limits.
    fn personal(&mut self, upstream: Upstream, token: UsersToken) -> Result<Arc<Upstream>> {
        if self.made == MAX_USERS_UPSTREAMS {
            return Err(Error::malformed(format!(
                "your CLI configuration leads to more than {MAX_USERS_UPSTREAMS} registries; name a shorter one in TF_CLI_CONFIG_FILE"
            )));
        }
        let index = self.mirror.config.upstreams.len() + self.made;
        self.made += 1;
        let users = UsersSetUp { is_users_place: true, ..self.users(token) };
        Ok(Arc::new(Upstream { index, users, credential_problem: None, ..upstream.personal() }))
    }

    fn users(&self, token: UsersToken) -> UsersSetUp {
        let (logins, patience) = (Arc::clone(&self.set_up.logins), self.set_up.patience);
        UsersSetUp { token, logins, patience, ..UsersSetUp::default() }
    }

    /// Whether `serve` answers there under this very configuration. Going through it would gain
    /// nothing, and would fail while it is not running.
    fn is_this_mirror(&self, url: &Url) -> bool {
        let config = &self.mirror.config;
        let is_at = |own: &Url| {
            own.origin() == url.origin()
                || (is_loopback(url) && url.port().is_some() && own.port() == url.port())
        };
        let is_named =
            |host| config.contexts.values().any(|one| one.hosts.iter().any(|own| own == host));
        url.path().contains("/terraform/")
            && (config.serve_urls.iter().any(is_at) || url.host_str().is_some_and(is_named))
    }

    /// Whether it is the private mirror of an `exec` that has started this command.
    fn is_outer_exec(&self, url: &Url) -> bool {
        let environment = &self.mirror.config.inputs.environment;
        let outer = environment.get("PLUGMIRROR_URL").and_then(|outer| Url::parse(outer).ok());
        outer.is_some_and(|outer| is_loopback(&outer) && outer.origin() == url.origin())
    }
}

/// Whether the operator has said how the upstream is reached, so that the user's word does not count.
fn overrules(upstream: &Upstream) -> bool {
    !upstream.is_personal && (upstream.credential.is_some() || upstream.role != Role::Registry)
}

fn upstream_at(url: &str) -> Result<Upstream> {
    Upstream::at_url(&SETTINGS, url).map_err(|mistake| Error::malformed(mistake.to_string()))
}

/// A link that prints without its path, if that holds another mirror's token.
fn shown(url: &Url) -> Link {
    match path_token::split(url.path()).1 {
        Some(_) => Link::found(url.clone()),
        None => Link::api(url.clone()),
    }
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

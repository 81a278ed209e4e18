//! Puts the private mirror of an `exec` into a tool's `provider_installation`.
//!
//! `host` blocks catch only its `direct` method. Each of the user's `network_mirror` methods keeps
//! its place and its patterns, but leads to the private mirror, which fetches from the user's. So the
//! tool chooses as it would have, and policy and the store are still in between.

use std::collections::BTreeSet;
use std::path::PathBuf;

use url::Url;

use super::cli_config::list;
use crate::base::blocking;
use crate::base::error::{Code, Error, Result};
use crate::base::proxy::is_loopback;
use crate::base::reference::normal_host;
use crate::client::exec::launch::{CA_CAN_BE_TRUSTED, Launch};
use crate::client::user::context::Contexts;
use crate::client::user::files::{self, entries, name_of};
use crate::client::user::settings::Settings;
use crate::client::user::syntax::{Body, Node, field};
use crate::config::{Context, Role};
use crate::ecosystems::common::path_token;
use crate::ecosystems::terraform::address::{ECOSYSTEM_NAME, provider_name};
use crate::ecosystems::terraform::hosts::Hosts;
use crate::ecosystems::terraform::setup::as_typed;

type Methods = Vec<(String, Body)>;

pub struct Installation<'a, 'b> {
    pub launch: &'a Launch<'b>,
    pub served: &'a Hosts,
    /// The context that the `host` blocks lead to.
    pub usual: &'a Context,
    pub contexts: Contexts<'a>,
    /// What the tools must trust, once a method leads to the private mirror.
    pub roots: Option<PathBuf>,
}

impl Installation<'_, '_> {
    /// An error means that the tool must not run.
    pub async fn adapt(&mut self, tool: &'static str, settings: &mut Settings) -> Result<()> {
        for (kind, body) in settings.installation.iter_mut().flatten() {
            if !is_remote(kind) || !takes_any_of(body, &self.served.hosts) {
                continue;
            }
            match url_of(body).filter(|url| url.scheme() == "https") {
                Some(url) if kind == "network_mirror" && CA_CAN_BE_TRUSTED => {
                    // The tools drop the last segment of a URL that has no final slash.
                    let url = url.join("./").unwrap_or(url);
                    let context = self.contexts.for_network_mirror(self.usual, &url)?;
                    set(body, "url", self.network_mirror(context).await?);
                }
                // The tools refuse this method themselves.
                None if kind == "network_mirror" => {}
                _ => self.let_past(kind)?,
            }
        }
        if !self.served.unsigned.is_empty() {
            let methods = match settings.installation.take() {
                Some(methods) => methods,
                None => self.implied_methods(tool).await?,
            };
            settings.installation = Some(self.with_unsigned(methods).await?);
        }
        Ok(())
    }

    /// A method that the mirror cannot stand in for may stay only if it evades no rule.
    fn let_past(&mut self, kind: &str) -> Result<()> {
        let problem = format!(
            "the `{kind}` in your CLI configuration takes its providers past this mirror; remove it, or name another file in TF_CLI_CONFIG_FILE"
        );
        if is_strict(self.launch) {
            return Err(Error::new(Code::Denied, problem));
        }
        self.contexts.warnings.insert(problem);
        Ok(())
    }

    /// The URL at which the private mirror serves `context` by the network mirror protocol.
    async fn network_mirror(&mut self, context: Context) -> Result<Node> {
        let https = self.launch.https().await?;
        let key = self.launch.to.mirror.users_contexts.add(context)?;
        self.roots = Some(https.roots);
        let prefix = path_token::prefix(key.reveal());
        Ok(Node::Plain(format!("{}{prefix}/terraform/mirror/", https.base).into()))
    }

    /// What a tool does when it has no `provider_installation`: it takes the providers that are in
    /// some folders from there, and all others directly.
    async fn implied_methods(&self, tool: &'static str) -> Result<Methods> {
        let environment = self.launch.to.mirror.config.inputs.environment.clone();
        blocking(move || {
            let (mut methods, mut local) = (Methods::new(), BTreeSet::new());
            for folder in files::implied_mirrors(&environment, tool) {
                let kinds = entries(&folder).into_iter().flat_map(|host| entries(&host));
                for kind in kinds.flat_map(|namespace| entries(&namespace)) {
                    let parts: Vec<String> = kind.ancestors().take(3).map(name_of).collect();
                    let [name, namespace, host] = &parts[..] else { continue };
                    let path = format!("{namespace}/{name}");
                    if provider_name(Some(host), &path).is_ok() && !entries(&kind).is_empty() {
                        local.insert(format!("{}/{path}", as_typed(host)));
                    }
                }
                let path = Node::Plain(folder.to_string_lossy().into());
                methods.push(("filesystem_mirror".into(), vec![("path".into(), path)]));
            }
            methods.push(("direct".into(), vec![("exclude".into(), list(&local))]));
            Ok(methods)
        })
        .await
    }

    /// Terraform takes an unsigned provider only from a network mirror. So those that `direct` would
    /// ask for get a method of their own.
    async fn with_unsigned(&mut self, methods: Methods) -> Result<Methods> {
        let typed = |pattern: &String| {
            pattern.split_once('/').map(|(host, rest)| format!("{}/{rest}", as_typed(host)))
        };
        let unsigned: Vec<String> = self.served.unsigned.iter().filter_map(typed).collect();
        let mut adapted = Methods::new();
        for (kind, mut body) in methods {
            if kind == "direct" && !patterns(&body, "include").is_empty() {
                let warning = "the `direct` in your CLI configuration has an `include`, so providers without a signature are not set up";
                self.contexts.warnings.insert(warning.to_owned());
            } else if kind == "direct" {
                let (mut ours, exclude) = (body.clone(), patterns(&body, "exclude"));
                set(&mut ours, "url", self.network_mirror(self.usual.clone()).await?);
                set(&mut ours, "include", list(&unsigned));
                adapted.push(("network_mirror".into(), ours));
                set(&mut body, "exclude", list(exclude.iter().chain(&unsigned)));
            }
            adapted.push((kind, body));
        }
        Ok(adapted)
    }
}

/// Whether going past the mirror would evade a rule.
pub fn is_strict(launch: &Launch<'_>) -> bool {
    let context = &launch.to.lookup.context;
    let (policy, upstreams) = (&context.policy, context.upstreams(ECOSYSTEM_NAME));
    launch.to.mirror.config.offline
        || policy.allow.is_some()
        || !policy.deny.is_empty()
        || !policy.min_age.is_zero()
        || upstreams.iter().any(|one| one.role == Role::Parent || !one.trusted_keys.is_empty())
}

fn is_remote(kind: &str) -> bool {
    kind.ends_with("_mirror") && kind != "filesystem_mirror"
}

/// Whether the method takes providers of these hosts from another machine than their registry.
pub fn is_remote_mirror_of((kind, body): &(String, Body), hosts: &BTreeSet<String>) -> bool {
    is_remote(kind)
        && takes_any_of(body, hosts)
        && !url_of(body).is_some_and(|url| is_private_mirror(&url))
}

/// Whether the URL has the form of those that `exec` gives its command.
pub fn is_private_mirror(url: &Url) -> bool {
    is_loopback(url) && path_token::split(url.path()).1.is_some()
}

pub fn url_of(method: &Body) -> Option<Url> {
    Url::parse(field(method, "url")?.text()?).ok()
}

fn takes_any_of(method: &Body, hosts: &BTreeSet<String>) -> bool {
    let (include, exclude) = (patterns(method, "include"), patterns(method, "exclude"));
    // A pattern with no host means the tool's own registry, which is taken to be served.
    let fits = |pattern: &String, host: &String| match pattern.split('/').collect::<Vec<_>>()[..] {
        [own, _, _] => own == "*" || normal_host(own).as_ref() == Some(host),
        _ => true,
    };
    let is_whole = |pattern: &&String| pattern.ends_with("/*/*");
    hosts.iter().any(|host| {
        (include.is_empty() || include.iter().any(|pattern| fits(pattern, host)))
            && !exclude.iter().filter(is_whole).any(|pattern| fits(pattern, host))
    })
}

pub fn patterns(method: &Body, name: &str) -> Vec<String> {
    let lists = method.iter().filter(|(key, _)| key.eq_ignore_ascii_case(name));
    lists.flat_map(|(_, list)| list.texts()).collect()
}

fn set(method: &mut Body, name: &str, node: Node) {
    method.retain(|(key, _)| !key.eq_ignore_ascii_case(name));
    method.push((name.to_owned(), node));
}

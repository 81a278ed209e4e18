//! Adapts a tool's `provider_installation` block so that providers come from the private mirror,
//! which is the loopback server that `exec` runs for one command.
//!
//! `host` blocks redirect only the `direct` method. Each of the user's `network_mirror` methods
//! keeps its position and patterns, but its URL is replaced by the private mirror's, which fetches
//! from the user's URL. The tool thus picks the same method, and policy and the store still apply.

use std::collections::BTreeSet;

use url::Url;

use crate::base::proxy::is_loopback;
use crate::base::{Code, Error, Result, blocking, normal_host};
use crate::client::exec::launch::{CA_CAN_BE_TRUSTED, Launch};
use crate::client::user::context::ContextBuilder;
use crate::client::user::files::{self, entries, providers_in};
use crate::client::user::settings::CliSettings;
use crate::client::user::syntax::{CliValue, Fields, field, list};
use crate::config::{Context, Role};
use crate::ecosystems::common::path_token;
use crate::ecosystems::terraform::address::{ECOSYSTEM_NAME, provider_name};
use crate::ecosystems::terraform::hosts::Hosts;
use crate::ecosystems::terraform::setup::unicode_host;

/// Installation methods, each as its kind (such as `direct`) and its block.
type Methods = Vec<(String, Fields)>;

pub struct Installation<'a> {
    pub launch: &'a Launch<'a>,
    /// The registry hosts that the private mirror serves, and the providers that may be unsigned.
    pub served: &'a Hosts,
    /// The context that the `host` blocks lead to, which includes the user's own set-up.
    pub user_context: &'a Context,
    pub contexts: ContextBuilder<'a>,
}

impl Installation<'_> {
    /// Rewrites the methods in `settings`. An error means that the tool must not run.
    pub async fn adapt(&mut self, tool: &'static str, settings: &mut CliSettings) -> Result<()> {
        for (kind, body) in settings.installation.iter_mut().flatten() {
            if !is_remote(kind) || !matches_any_host(body, &self.served.hosts) {
                continue;
            }
            match url_of(body).filter(|url| url.scheme() == "https") {
                Some(url) if kind == "network_mirror" && CA_CAN_BE_TRUSTED => {
                    // The tools drop the last segment of a URL that has no final slash.
                    let url = url.join("./").unwrap_or(url);
                    let context = self.contexts.for_network_mirror(self.user_context, &url)?;
                    set(body, "url", self.network_mirror(context).await?);
                }
                // The tools refuse this method themselves.
                None if kind == "network_mirror" => {}
                _ => self.refuse_or_warn_of_bypass(kind)?,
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

    /// Handles a method that the mirror cannot replace: an error if [`is_strict`], else a warning.
    fn refuse_or_warn_of_bypass(&mut self, kind: &str) -> Result<()> {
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
    async fn network_mirror(&self, context: Context) -> Result<CliValue> {
        let https = self.launch.https().await?;
        let key = self.launch.to.mirror.users_contexts.add(context)?;
        let prefix = path_token::prefix(key.reveal());
        Ok(CliValue::Plain(format!("{}{prefix}/terraform/mirror/", https.base).into()))
    }

    /// The methods that a tool implies when it has no `provider_installation`: providers in its
    /// local mirror folders come from there, and all others directly from their registries.
    async fn implied_methods(&self, tool: &'static str) -> Result<Methods> {
        let environment = self.launch.to.mirror.config.inputs.environment.clone();
        blocking(move || {
            let mut methods = Methods::new();
            let mut local = BTreeSet::new();
            for folder in files::implied_mirrors(&environment, tool) {
                for (host, name, versions) in providers_in(&folder) {
                    if provider_name(Some(&host), &name).is_ok() && !entries(&versions).is_empty() {
                        local.insert(format!("{}/{name}", unicode_host(&host)));
                    }
                }
                let path = CliValue::Plain(folder.to_string_lossy().into());
                methods.push(("filesystem_mirror".into(), vec![("path".into(), path)]));
            }
            methods.push(("direct".into(), vec![("exclude".into(), list(&local))]));
            Ok(methods)
        })
        .await
    }

    /// Terraform accepts an unsigned provider only from a network mirror. So the unsigned providers
    /// are excluded from each `direct` method, and get a `network_mirror` method just before it.
    async fn with_unsigned(&mut self, methods: Methods) -> Result<Methods> {
        let typed = |pattern: &String| {
            pattern.split_once('/').map(|(host, rest)| format!("{}/{rest}", unicode_host(host)))
        };
        let unsigned: Vec<String> = self.served.unsigned.iter().filter_map(typed).collect();
        let mut adapted = Methods::new();
        for (kind, mut body) in methods {
            if kind == "direct" && !patterns(&body, "include").is_empty() {
                let warning = "the `direct` in your CLI configuration has an `include`, so providers without a signature are not set up";
                self.contexts.warnings.insert(warning.to_owned());
            } else if kind == "direct" {
                let mut mirror_method = body.clone();
                let exclude = patterns(&body, "exclude");
                set(
                    &mut mirror_method,
                    "url",
                    self.network_mirror(self.user_context.clone()).await?,
                );
                set(&mut mirror_method, "include", list(&unsigned));
                adapted.push(("network_mirror".into(), mirror_method));
                set(&mut body, "exclude", list(exclude.iter().chain(&unsigned)));
            }
            adapted.push((kind, body));
        }
        Ok(adapted)
    }
}

/// Whether bypassing the mirror would evade a rule: offline mode, policy, a parent or trusted keys.
pub fn is_strict(launch: &Launch<'_>) -> bool {
    let context = &launch.to.lookup.context;
    let policy = &context.policy;
    let upstreams = context.upstreams(ECOSYSTEM_NAME);
    launch.to.mirror.config.offline
        || policy.allow.is_some()
        || !policy.deny.is_empty()
        || !policy.min_age.is_zero()
        || upstreams.iter().any(|each| each.role == Role::Parent || !each.trusted_keys.is_empty())
}

/// Whether a method of this kind uses a remote mirror, as `network_mirror` and `oci_mirror` do.
fn is_remote(kind: &str) -> bool {
    kind.ends_with("_mirror") && kind != "filesystem_mirror"
}

/// Whether the method sends providers of `hosts` to a remote mirror other than a private one.
pub fn is_remote_mirror_of((kind, body): &(String, Fields), hosts: &BTreeSet<String>) -> bool {
    is_remote(kind)
        && matches_any_host(body, hosts)
        && !url_of(body).is_some_and(|url| is_private_mirror(&url))
}

/// Whether the URL looks like a private mirror's: a loopback host, and a token in the path.
pub fn is_private_mirror(url: &Url) -> bool {
    is_loopback(url) && path_token::split(url.path()).1.is_some()
}

pub fn url_of(method: &Fields) -> Option<Url> {
    Url::parse(field(method, "url")?.text()?).ok()
}

/// Whether the method's `include` and `exclude` patterns may match a provider of one of `hosts`.
fn matches_any_host(method: &Fields, hosts: &BTreeSet<String>) -> bool {
    let include = patterns(method, "include");
    let exclude = patterns(method, "exclude");
    // A pattern with no host means the tool's default registry, which is assumed to be served.
    let applies = |pattern: &String, host: &String| match Vec::from_iter(pattern.split('/'))[..] {
        [named, _, _] => named == "*" || normal_host(named).as_ref() == Some(host),
        _ => true,
    };
    let covers_whole_host = |pattern: &&String| pattern.ends_with("/*/*");
    hosts.iter().any(|host| {
        (include.is_empty() || include.iter().any(|pattern| applies(pattern, host)))
            && !exclude.iter().filter(covers_whole_host).any(|pattern| applies(pattern, host))
    })
}

pub fn patterns(method: &Fields, name: &str) -> Vec<String> {
    let lists = method.iter().filter(|(key, _)| key.eq_ignore_ascii_case(name));
    lists.flat_map(|(_, list)| list.texts()).collect()
}

fn set(method: &mut Fields, name: &str, node: CliValue) {
    method.retain(|(key, _)| !key.eq_ignore_ascii_case(name));
    method.push((name.to_owned(), node));
}

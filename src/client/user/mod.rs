//! Reads the user's set-up for Terraform and OpenTofu: CLI configuration, tokens and `.netrc`. Only
//! commands that run as the user read it; a server never does.

pub mod context;
pub mod files;
pub mod settings;
pub mod syntax;
pub mod tokens;
pub mod unlisted;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use url::Url;

use crate::base::{Result, Secret, blocking, read_text_file};
use crate::config::{Environment, Login, UserToken};
use crate::ecosystems::terraform::address::PUBLIC_HOSTS;
use crate::ecosystems::terraform::services::REGISTRY_SERVICES;
use crate::verify::Digest;
use settings::CliSettings;
use tokens::Helper;

const MAX_REGISTRY_TIMEOUT: Duration = Duration::from_secs(3600);

#[derive(Clone)]
pub struct SetUp {
    /// Where two tools' settings disagree, the earlier tool wins.
    pub tools: Vec<ToolSetUp>,
    /// The tokens in `TF_TOKEN_*`, by host. They take precedence over tokens in files.
    env_tokens: BTreeMap<String, Secret>,
    /// Tokens by host, used only if the host has no other token.
    fallback_tokens: BTreeMap<String, Secret>,
    logins: Arc<BTreeMap<String, Login>>,
    /// How long the tools wait for a registry. Zero if the user has not set that.
    registry_timeout: Duration,
}

#[derive(Clone)]
pub struct ToolSetUp {
    pub name: &'static str,
    /// The tool's `TF_CLI_CONFIG_FILE`, if that is set.
    pub config_file: Option<PathBuf>,
    /// A digest of the paths and contents of the configuration files that the tool reads.
    pub fingerprint: Digest,
    pub settings: CliSettings,
    helper: Option<Helper>,
}

/// A registry's service URLs according to the user's `host` block, and the token to send there.
struct HostRedirect {
    services: BTreeMap<&'static str, Url>,
    token: UserToken,
}

impl SetUp {
    pub async fn read(environment: &Environment, tools: Vec<&'static str>) -> Result<SetUp> {
        let environment = environment.clone();
        blocking(move || Ok(SetUp::read_blocking(&environment, tools))).await
    }

    fn read_blocking(environment: &Environment, tools: Vec<&'static str>) -> SetUp {
        // A file may be a pipe, which can be read only once.
        let mut sources = HashMap::new();
        let read = |name| {
            let mut settings = CliSettings::default();
            let config_file = files::named(environment, name);
            let paths = files::configuration(environment, name, config_file.clone());
            for path in &paths {
                let source = sources.entry(path.clone()).or_insert_with(|| read_text_file(path));
                settings.add(path, source);
            }
            let helper =
                settings.helper.as_ref().and_then(|block| Helper::find(environment, name, block));
            let fingerprint = files::fingerprint(&paths);
            ToolSetUp { name, config_file, fingerprint, settings, helper }
        };
        let tools: Vec<ToolSetUp> = tools.into_iter().map(read).collect();
        let seconds =
            environment.get("TF_REGISTRY_CLIENT_TIMEOUT").and_then(|text| text.parse().ok());
        let seconds = seconds.or(tools.iter().filter_map(|tool| tool.settings.timeout()).max());
        SetUp {
            tools,
            env_tokens: tokens::in_variables(environment),
            fallback_tokens: BTreeMap::new(),
            logins: Arc::new(crate::upstream::netrc::read(environment)),
            registry_timeout: Duration::from_secs(seconds.unwrap_or(0)).min(MAX_REGISTRY_TIMEOUT),
        }
    }

    /// Splits into one set-up for each group of tools that read the same files. A group falls back
    /// on another tool's token for a host, unless either has a `host` block for that host.
    pub fn split_by_tool(&self) -> Vec<SetUp> {
        let groups = self.tools.chunk_by(|each, next| each.fingerprint == next.fingerprint);
        let of_group = |group: &[ToolSetUp]| {
            let mut set_up = SetUp { tools: group.to_vec(), ..self.clone() };
            for CliSettings { tokens, hosts, .. } in self.tools.iter().map(|tool| &tool.settings) {
                for (host, token) in tokens {
                    let is_for_the_host = !hosts.contains_key(host) && !set_up.has_host_block(host);
                    if let Some(token) = token.as_ref().filter(|_| is_for_the_host) {
                        set_up.fallback_tokens.entry(host.clone()).or_insert_with(|| token.clone());
                    }
                }
            }
            set_up
        };
        groups.map(of_group).collect()
    }

    /// The hosts that a variable or a file has a token or a `host` block for.
    fn named_hosts(&self) -> BTreeSet<String> {
        let settings = self.tools.iter().map(|tool| &tool.settings);
        let in_files = settings.flat_map(|each| each.tokens.keys().chain(each.hosts.keys()));
        in_files.chain(self.env_tokens.keys()).chain(self.fallback_tokens.keys()).cloned().collect()
    }

    pub fn has_host_block(&self, host: &str) -> bool {
        self.tools.iter().any(|tool| tool.settings.hosts.contains_key(host))
    }

    fn redirect(&self, host: &str) -> Option<HostRedirect> {
        let base = Url::parse(&format!("https://{host}/.well-known/terraform.json")).ok()?;
        self.tools.iter().find_map(|tool| {
            let block = tool.settings.hosts.get(host)?;
            let service = |name| {
                let url = base.join(block.get(name)?.as_str()?).ok()?;
                matches!(url.scheme(), "http" | "https").then_some((name, url))
            };
            let services = BTreeMap::from_iter(REGISTRY_SERVICES.into_iter().filter_map(service));
            let token = self.token_in(std::slice::from_ref(tool), host);
            (!services.is_empty()).then_some(HostRedirect { services, token })
        })
    }

    /// The token that may be sent to the host itself. There is none if a `host` block redirects the
    /// host: the token is then meant for the block's URL, which may well be a mirror.
    fn token_for(&self, host: &str) -> UserToken {
        let is_redirected = self.redirect(host).is_some();
        if is_redirected { UserToken::default() } else { self.token_in(&self.tools, host) }
    }

    /// Whether there is a token for the host itself. This may run a credentials helper.
    pub async fn is_logged_in(&self, host: &str) -> bool {
        matches!(self.token_for(host).get().await, Ok(Some(_)))
    }

    /// Looks for a token in a variable, a `credentials` block, the helper, and then the fallbacks.
    fn token_in(&self, tools: &[ToolSetUp], host: &str) -> UserToken {
        let in_files = || tools.iter().filter_map(|tool| tool.settings.tokens.get(host));
        let configured = self.env_tokens.get(host).or(in_files().flatten().next());
        let helper = tools.iter().find_map(|tool| tool.helper.clone());
        let helper = helper.filter(|_| configured.is_none() && in_files().next().is_none());
        // A token that the tool sends to the private mirror may be forwarded to a private registry.
        // But if the user has a token for 127.0.0.1, Terragrunt sends that one, whatever the host.
        let may_forward =
            !PUBLIC_HOSTS.contains(&host) && !self.named_hosts().contains("127.0.0.1");
        let sent_for = may_forward.then(|| host.to_owned());
        let known = configured.or(self.fallback_tokens.get(host)).cloned();
        let host = host.to_owned();
        let is_possible = known.is_some() || helper.is_some();
        let token = async move {
            match helper {
                Some(helper) => Ok(helper.token_for(&host).await?.or(known)),
                None => Ok(known),
            }
        };
        let known = is_possible.then(|| token.boxed().shared());
        UserToken { known, sent_for, sent: Arc::default() }
    }
}

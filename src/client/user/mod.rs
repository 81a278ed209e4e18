//! The user's own set-up for Terraform and OpenTofu, for the commands that run as the user. A server
//! never reads it.

pub mod context;
pub mod files;
mod netrc;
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

use crate::base::error::Result;
use crate::base::secret::Secret;
use crate::base::{blocking, text};
use crate::config::{Environment, Login, UsersToken};
use crate::ecosystems::terraform::address::PUBLIC_HOSTS;
use crate::ecosystems::terraform::services::REGISTRY_SERVICES;
use crate::verify::Digest;
use settings::Settings;
use tokens::Helper;

const MAX_TIMEOUT_SECS: u64 = 3600;

#[derive(Clone)]
pub struct SetUp {
    /// Where two tools disagree, the first counts.
    pub tools: Vec<ToolSetUp>,
    /// The tokens in variables, which come before those in files.
    variables: BTreeMap<String, Secret>,
    /// The tokens that count only for a host that has no other.
    last_resorts: BTreeMap<String, Secret>,
    logins: Arc<BTreeMap<String, Login>>,
    /// How long the tools wait for a registry, if the user has set that.
    patience: Duration,
}

#[derive(Clone)]
pub struct ToolSetUp {
    pub name: &'static str,
    /// The file that the user has named for it, if any.
    pub named: Option<PathBuf>,
    /// Of the files that it reads.
    pub fingerprint: Digest,
    pub settings: Settings,
    helper: Option<Helper>,
}

/// Where a `host` block of the user's says that a registry is.
struct Redirect {
    services: BTreeMap<&'static str, Url>,
    token: UsersToken,
}

impl SetUp {
    pub async fn read(environment: &Environment, tools: Vec<&'static str>) -> Result<SetUp> {
        let environment = environment.clone();
        blocking(move || Ok(SetUp::read_here(&environment, tools))).await
    }

    fn read_here(environment: &Environment, tools: Vec<&'static str>) -> SetUp {
        // A file may be a pipe, which can be read only once.
        let mut sources = HashMap::new();
        let read = |name| {
            let mut settings = Settings::default();
            let named = files::named(environment, name);
            let paths = files::configuration(environment, name, named.clone());
            for path in &paths {
                let source = sources.entry(path.clone()).or_insert_with(|| text::read_file(path));
                settings.add(path, source);
            }
            let helper =
                settings.helper.as_ref().and_then(|one| Helper::find(environment, name, one));
            ToolSetUp { name, named, fingerprint: files::fingerprint(&paths), settings, helper }
        };
        let tools: Vec<ToolSetUp> = tools.into_iter().map(read).collect();
        let seconds =
            environment.get("TF_REGISTRY_CLIENT_TIMEOUT").and_then(|text| text.parse().ok());
        let seconds = seconds.or(tools.iter().filter_map(|tool| tool.settings.timeout()).max());
        SetUp {
            tools,
            variables: tokens::in_variables(environment),
            last_resorts: BTreeMap::new(),
            logins: Arc::new(netrc::read(environment)),
            patience: Duration::from_secs(seconds.unwrap_or(0).min(MAX_TIMEOUT_SECS)),
        }
    }

    /// One set-up for each group of tools that read the same files. Another tool's token counts
    /// where a tool has none, unless it is meant for the place that a `host` block names.
    pub fn apart(&self) -> Vec<SetUp> {
        let groups = self.tools.chunk_by(|one, next| one.fingerprint == next.fingerprint);
        let of_group = |group: &[ToolSetUp]| {
            let mut own = SetUp { tools: group.to_vec(), ..self.clone() };
            for Settings { tokens, hosts, .. } in self.tools.iter().map(|tool| &tool.settings) {
                for (host, token) in tokens {
                    let is_for_the_host = !hosts.contains_key(host) && !own.has_block(host);
                    if let Some(token) = token.as_ref().filter(|_| is_for_the_host) {
                        own.last_resorts.entry(host.clone()).or_insert_with(|| token.clone());
                    }
                }
            }
            own
        };
        groups.map(of_group).collect()
    }

    /// The hosts that a variable or a file has a token or a `host` block for.
    fn named_hosts(&self) -> BTreeSet<String> {
        let settings = self.tools.iter().map(|tool| &tool.settings);
        let in_files = settings.flat_map(|one| one.tokens.keys().chain(one.hosts.keys()));
        in_files.chain(self.variables.keys()).chain(self.last_resorts.keys()).cloned().collect()
    }

    pub fn has_block(&self, host: &str) -> bool {
        self.tools.iter().any(|tool| tool.settings.hosts.contains_key(host))
    }

    fn redirect(&self, host: &str) -> Option<Redirect> {
        let base = Url::parse(&format!("https://{host}/.well-known/terraform.json")).ok()?;
        self.tools.iter().find_map(|tool| {
            let block = tool.settings.hosts.get(host)?;
            let service = |name| {
                let url = base.join(block.get(name)?.as_str()?).ok()?;
                matches!(url.scheme(), "http" | "https").then_some((name, url))
            };
            let services = BTreeMap::from_iter(REGISTRY_SERVICES.into_iter().filter_map(service));
            let token = self.token_in(std::slice::from_ref(tool), host);
            (!services.is_empty()).then_some(Redirect { services, token })
        })
    }

    /// The token that may go to the host itself. Beside a `host` block, a token is meant for the
    /// place that the block names, and may well be a mirror's.
    fn token_for(&self, host: &str) -> UsersToken {
        match self.redirect(host) {
            Some(_) => UsersToken::default(),
            None => self.token_in(&self.tools, host),
        }
    }

    /// Whether there is a token for the host itself. This may run a helper.
    pub async fn is_logged_in(&self, host: &str) -> bool {
        matches!(self.token_for(host).get().await, Ok(Some(_)))
    }

    fn token_in(&self, tools: &[ToolSetUp], host: &str) -> UsersToken {
        let in_files = || tools.iter().filter_map(|tool| tool.settings.tokens.get(host));
        let written = self.variables.get(host).or(in_files().flatten().next());
        let helper = tools.iter().find_map(|tool| tool.helper.clone());
        let helper = helper.filter(|_| written.is_none() && in_files().next().is_none());
        // Terragrunt sends the private mirror any token that is for the loopback address.
        let is_sent_truly =
            !PUBLIC_HOSTS.contains(&host) && !self.named_hosts().contains("127.0.0.1");
        let sent_for = is_sent_truly.then(|| host.to_owned());
        let (known, host) = (written.or(self.last_resorts.get(host)).cloned(), host.to_owned());
        let is_possible = known.is_some() || helper.is_some();
        let token = async move {
            match helper {
                Some(helper) => Ok(helper.token_for(&host).await?.or(known)),
                None => Ok(known),
            }
        };
        let known = is_possible.then(|| token.boxed().shared());
        UsersToken { known, sent_for, sent: Arc::default() }
    }
}

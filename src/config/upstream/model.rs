//! A validated upstream, and what the set-up of a command's user adds to it.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::{BoxFuture, OptionFuture, Shared};
use http::HeaderName;
use url::Url;
use wildmatch::WildMatch;

use crate::base::{Link, Reference, Result, Secret};
use crate::config::Deferred;

#[derive(Clone, Debug)]
pub struct Upstream {
    /// Entries that name the same upstream share an index, and so its health and its limits.
    pub index: usize,
    pub name: String,
    /// `None` for a service that is not a registry, such as an OIDC issuer.
    pub ecosystem: Option<&'static str>,
    pub url: Link,
    pub role: Role,
    /// The hosts in package addresses that this upstream answers for. `*` means every host.
    pub serves: Vec<String>,
    /// Service URLs by name, such as `providers.v1`, if they are configured instead of discovered.
    pub services: Option<BTreeMap<&'static str, Link>>,
    pub credential: Option<Credential>,
    /// The [`Deferred`] error from reading `auth`. While it is set, no request is sent.
    pub credential_problem: Option<String>,
    pub auth_hosts: HostGlobs,
    /// `None` allows any host.
    pub download_hosts: Option<HostGlobs>,
    pub owns: Vec<Reference>,
    pub next_on_error: bool,
    pub accepts_changes: bool,
    pub signatures: Option<Signatures>,
    /// `hashes: if_present`: a file for which upstream lists no hash is pinned on first download.
    pub allows_unhashed: bool,
    pub trusted_keys: Vec<String>,
    pub publish: bool,
    pub ssh: Option<Deferred<Ssh>>,
    pub concurrency: usize,
    /// Whether requests use the user's own set-up. See [`Upstream::personal`].
    pub is_personal: bool,
    pub users: UserSettings,
}

/// The suffix that [`Upstream::personal`] adds to an upstream's name.
pub const PERSONAL_SUFFIX: &str = " (personal)";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Registry,
    NetworkMirror,
    Parent,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signatures {
    Required,
    IfPresent,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Credential {
    Bearer(Secret),
    Basic { username: Secret, password: Secret },
    Header { name: HeaderName, value: Secret },
    ApiKey(Secret),
    OAuth2 { client_id: Secret, client_secret: Secret, token_url: Option<Link> },
}

impl Credential {
    pub fn kind(&self) -> &'static str {
        match self {
            Credential::Bearer(_) => "bearer",
            Credential::Basic { .. } => "basic",
            Credential::Header { .. } => "header",
            Credential::ApiKey(_) => "api_key",
            Credential::OAuth2 { .. } => "oauth2",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ssh {
    pub key: PathBuf,
    pub known_hosts: PathBuf,
}

/// Host names or globs. An entry without a port matches every port.
#[derive(Clone, Debug, Default)]
pub struct HostGlobs(pub Vec<WildMatch>);

impl HostGlobs {
    pub fn matches(&self, url: &Url) -> bool {
        let host = url.host_str().unwrap_or_default().to_lowercase();
        let with_port = format!("{host}:{}", url.port_or_known_default().unwrap_or(22));
        self.0.iter().any(|glob| glob.matches(&host) || glob.matches(&with_port))
    }
}

impl Upstream {
    /// A copy that a command uses with its user's own credentials. The copy has a name that no
    /// context lists, so its downloads are stored separately and `serve` never hands them out.
    pub fn personal(&self) -> Upstream {
        let name = format!("{}{PERSONAL_SUFFIX}", self.name);
        Upstream { name, is_personal: true, ..self.clone() }
    }

    /// Whether `stored`, an upstream name in the store, is this upstream or its personal copy.
    pub fn has_supplied(&self, stored: &str) -> bool {
        stored == self.name || stored.strip_suffix(PERSONAL_SUFFIX) == Some(&self.name)
    }

    /// The key of this upstream in queues and limits. Unlike `index`, it survives a reload.
    pub fn lane(&self) -> String {
        format!("{} {}", self.ecosystem.unwrap_or_default(), self.name)
    }

    pub fn serves(&self, host: &str) -> bool {
        self.serves.iter().any(|served| served == host || served == "*")
    }

    /// The URL of the plugmirror that this upstream is, if its policy holds here: a configured
    /// parent, or one that the user's own set-up leads to.
    pub fn parent_url(&self) -> Option<&Link> {
        if self.role == Role::Parent { Some(&self.url) } else { self.users.parent_url.as_ref() }
    }

    /// Whether request URLs include the address's host, so that each host has its own packages.
    pub fn has_host_in_urls(&self) -> bool {
        self.role != Role::Registry
    }
}

/// How many personal upstreams a command may have besides the configured upstreams.
pub const MAX_PERSONAL_UPSTREAMS: usize = 256;

/// How many consecutive upstream requests one response may need. Each gets the user's timeout.
pub const MAX_SEQUENTIAL_REQUESTS: u32 = 4;

/// What the set-up of a command's user adds to an upstream. It is empty under `serve`.
#[derive(Clone, Debug, Default)]
pub struct UserSettings {
    /// The personal alternatives to this upstream, keyed by the host of an address or by `*`.
    pub alternatives: BTreeMap<String, PersonalAlternative>,
    /// The token that a personal upstream sends to its own origin and services.
    pub token: UserToken,
    /// Hosts that this upstream serves and that the user has a token for. A token goes only to its
    /// own host, so this upstream gets none of them, and a refusal explains that.
    pub withheld_tokens: Vec<String>,
    /// The netrc logins for a personal upstream's downloads, by host.
    pub logins: Arc<BTreeMap<String, Login>>,
    /// Only the user's set-up names this upstream. The egress guard is relaxed for it, since the
    /// operator cannot list its download hosts.
    pub is_user_defined: bool,
    /// The request timeout that the user has set for their client, or zero.
    pub request_timeout: Duration,
    /// See [`Upstream::parent_url`].
    pub parent_url: Option<Link>,
}

/// The user's token for one host. The default value has no token.
#[derive(Clone, Debug, Default)]
pub struct UserToken {
    /// The token from the user's set-up. A credentials helper may have to run for it, so the future
    /// runs on first use, and only once.
    pub known: Option<Shared<BoxFuture<'static, Result<Option<Secret>>>>>,
    /// The host for which `sent` may record a token. `None` if the client's tokens are not used.
    pub sent_for: Option<String>,
    /// The token that the client sent, used if `known` gives none. A wrapper may have given the
    /// client a token that the set-up lacks.
    pub sent: Arc<OnceLock<Secret>>,
}

impl UserToken {
    pub fn may_exist(&self) -> bool {
        self.known.is_some() || self.sent.get().is_some()
    }

    pub async fn get(&self) -> Result<Option<Secret>> {
        let known = OptionFuture::from(self.known.clone()).await.transpose()?.flatten();
        Ok(known.or_else(|| self.sent.get().cloned()))
    }
}

#[derive(Clone, Debug)]
pub struct Login {
    pub username: Secret,
    pub password: Secret,
}

#[derive(Clone, Debug)]
pub struct PersonalAlternative {
    pub upstream: Arc<Upstream>,
    /// The user redirects the host elsewhere, so the configured upstream must not be asked.
    pub replaces_configured: bool,
}

impl UserSettings {
    pub fn alternative_for(&self, host: &str) -> Option<&PersonalAlternative> {
        self.alternatives.get(host).or(self.alternatives.get("*"))
    }

    /// Records a token that the command's client has sent for an address at `host`.
    pub fn record_sent_token(&self, host: &str, token: &str) {
        let personal = self.alternative_for(host).map(|personal| &personal.upstream.users.token);
        for user_token in personal.into_iter().chain([&self.token]) {
            if user_token.sent_for.as_deref() == Some(host) {
                user_token.sent.get_or_init(|| Secret::new(token));
            }
        }
    }

    /// Whether a personal alternative may have a token, and so succeed where this upstream refuses.
    pub fn may_have_token(&self) -> bool {
        self.alternatives.values().any(|personal| personal.upstream.users.token.may_exist())
    }
}

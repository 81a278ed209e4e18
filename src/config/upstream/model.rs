//! An upstream once it has been validated.

use std::collections::BTreeMap;
use std::path::PathBuf;

use http::HeaderName;
use url::Url;
use wildmatch::WildMatch;

use super::personal::UsersSetUp;
use crate::base::reference::Reference;
use crate::base::secret::{Link, Secret};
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
    pub takes_unhashed: bool,
    pub trusted_keys: Vec<String>,
    pub publish: bool,
    pub ssh: Option<Deferred<Ssh>>,
    pub concurrency: usize,
    /// Whether requests use the user's own set-up. See [`Upstream::personal`].
    pub is_personal: bool,
    pub users: UsersSetUp,
}

/// The suffix that [`Upstream::personal`] adds to an upstream's name.
pub const PERSONAL: &str = " (personal)";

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
        Upstream { name: format!("{}{PERSONAL}", self.name), is_personal: true, ..self.clone() }
    }

    /// Whether `stored`, an upstream name in the store, is this upstream or its personal copy.
    pub fn has_supplied(&self, stored: &str) -> bool {
        stored == self.name || stored.strip_suffix(PERSONAL) == Some(&self.name)
    }

    /// The key of this upstream in queues and limits. Unlike `index`, it survives a reload.
    pub fn lane(&self) -> String {
        format!("{} {}", self.ecosystem.unwrap_or_default(), self.name)
    }

    pub fn serves(&self, host: &str) -> bool {
        self.serves.iter().any(|served| served == host || served == "*")
    }

    /// Whether request URLs include the address's host, so that each host has its own packages.
    pub fn tells_hosts_apart(&self) -> bool {
        self.role != Role::Registry
    }
}

//! One entry of a hierarchy.

mod validate;

use std::path::PathBuf;
use std::sync::Arc;

use http::HeaderName;
use serde_saphyr::Spanned;
use url::Url;
use wildmatch::WildMatch;

use super::ConfigError;
use super::ecosystem::EcosystemSettings;
use super::values::{Checked, Reader};
use super::yaml::{self, Either};
use crate::base::reference::Reference;
use crate::base::secret::{Link, Secret};
use validate::{credential, validate};

#[derive(Clone, Debug)]
pub struct Upstream {
    /// Entries that name the same upstream share an index, and so its health and its limits.
    pub index: usize,
    pub name: String,
    /// `None` for a service that is no registry, such as an OIDC issuer.
    pub ecosystem: Option<&'static str>,
    pub url: Link,
    pub role: Role,
    /// The address hosts that it answers for. `*` is every one.
    pub serves: Vec<String>,
    pub credential: Option<Credential>,
    pub auth_hosts: HostGlobs,
    /// `None` is any host.
    pub download_hosts: Option<HostGlobs>,
    pub owns: Vec<Reference>,
    pub next_on_error: bool,
    pub accepts_changes: bool,
    pub signatures: Option<Signatures>,
    pub trusted_keys: Vec<String>,
    pub publish: bool,
    pub ssh: Option<Ssh>,
    pub concurrency: usize,
}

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

/// Host names or globs. One without a port matches every port.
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
    /// What the entry `https://HOST` in an ecosystem's list would configure.
    pub fn registry_at(ecosystem: &'static EcosystemSettings, host: &str) -> Checked<Upstream> {
        let reader = &mut Reader {
            ecosystems: &[ecosystem],
            environment: &Default::default(),
            folder: "".as_ref(),
            files: Vec::new(),
            doubts: Vec::new(),
        };
        validate(
            Some(ecosystem),
            false,
            &yaml::unwritten(Either::Short(format!("https://{host}"))),
            reader,
        )
    }

    pub fn serves(&self, host: &str) -> bool {
        self.serves.iter().any(|served| served == host || served == "*")
    }

    /// Whether the address host is part of its URLs, so that each host has its own packages.
    pub fn tells_hosts_apart(&self) -> bool {
        self.role != Role::Registry
    }
}

/// Gathers the entries of every context, and holds those that share a name to one identity.
#[derive(Default)]
pub struct Upstreams(Vec<(Arc<Upstream>, u64)>);

impl Upstreams {
    pub fn add(
        &mut self,
        ecosystem: &'static EcosystemSettings,
        entry: &yaml::UpstreamEntry,
        reader: &mut Reader,
    ) -> Checked<Arc<Upstream>> {
        let upstream = validate(Some(ecosystem), false, entry, reader)?;
        self.register(upstream, entry.referenced.line())
    }

    pub fn add_parent(
        &mut self,
        ecosystem: &'static EcosystemSettings,
        entry: &yaml::UpstreamEntry,
        reader: &mut Reader,
    ) -> Checked<Arc<Upstream>> {
        let upstream = validate(Some(ecosystem), true, entry, reader)?;
        self.register(upstream, entry.referenced.line())
    }

    pub fn add_service(
        &mut self,
        url: Url,
        auth: &Option<Spanned<yaml::Credential>>,
        reader: &mut Reader,
    ) -> Checked<Arc<Upstream>> {
        let mut service =
            validate(None, false, &yaml::unwritten(Either::Short(url.into())), reader)?;
        service.credential = auth.as_ref().map(|auth| credential(auth, reader)).transpose()?;
        service.index = self.0.len();
        let service = Arc::new(service);
        self.0.push((Arc::clone(&service), 0));
        Ok(service)
    }

    fn register(&mut self, mut upstream: Upstream, line: u64) -> Checked<Arc<Upstream>> {
        let same_name =
            |other: &Upstream| other.name == upstream.name && other.ecosystem == upstream.ecosystem;
        let Some((first, first_line)) = self.0.iter().find(|(other, _)| same_name(other)) else {
            upstream.index = self.0.len();
            let upstream = Arc::new(upstream);
            self.0.push((Arc::clone(&upstream), line));
            return Ok(upstream);
        };
        let address = |one: &Upstream| (one.url.child([""]), one.role);
        let difference = if first.credential != upstream.credential || first.ssh != upstream.ssh {
            "different credentials"
        } else if first.accepts_changes != upstream.accepts_changes {
            "a different `on_change`"
        } else if address(first) != address(&upstream) {
            "a different URL or protocol"
        } else {
            upstream.index = first.index;
            return Ok(Arc::new(upstream));
        };
        Err(ConfigError::on_line(
            line,
            format!(
                "the upstream `{}` also stands on line {first_line} with {difference}; they would share one cache, so give one its own `name`",
                upstream.name,
            ),
        ))
    }

    pub fn into_distinct(self) -> Vec<Arc<Upstream>> {
        self.0.into_iter().map(|(upstream, _)| upstream).collect()
    }
}

//! The configuration once it has been validated.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use rustls::pki_types::CertificateDer;
use url::Url;
use wildmatch::WildMatch;

use super::ecosystem::EcosystemSettings;
use super::environment::Environment;
use super::error::{ConfigError, Deferred};
use super::upstream::model::Upstream;
use super::watched::WatchedFile;
use crate::base::{Kind, Reference, Secret, proxy, tls};

pub const DEFAULT_CONTEXT: &str = "default";

/// A validated configuration.
#[derive(Debug)]
pub struct Config {
    pub(crate) listen: Listen,
    pub(crate) tls: Option<Arc<rustls::sign::CertifiedKey>>,
    /// Whether there is a `tls` block. A command that cannot read the files has `tls: None`.
    pub(crate) has_own_certificate: bool,
    pub(crate) public_url: Option<Url>,
    /// The URLs of `serve` under this configuration, even in `exec`, which listens elsewhere.
    pub(crate) serve_urls: Vec<Url>,
    pub(crate) trusted_proxies: Vec<IpNet>,
    pub(crate) data_dir: PathBuf,
    /// How long requests may continue once the server has been told to stop.
    pub(crate) shutdown_timeout: Duration,
    pub(crate) store: StoreSettings,
    pub(crate) cache: CacheSettings,
    pub(crate) offline: bool,
    /// Offline, a version is listed only if it is held for these platforms. Empty if unknown.
    pub(crate) client_platforms: Vec<String>,
    /// The value of a command's `--context`.
    pub(crate) named_context: Option<String>,
    pub(crate) egress: Egress,
    pub(crate) limits: Limits,
    pub(crate) log: Log,
    pub(crate) auth: Option<ClientAuth>,
    pub(crate) contexts: BTreeMap<String, Arc<Context>>,
    /// One entry for each distinct upstream, at its [`Upstream::index`].
    pub(crate) upstreams: Vec<Arc<Upstream>>,
    /// The kinds of package of every ecosystem.
    pub(crate) kinds: Vec<Kind>,
    pub(crate) inputs: Inputs,
    /// Settings that are valid, but probably do not do what was intended.
    pub(crate) warnings: Vec<ConfigError>,
    /// There is no file, or it has only comments and blank lines.
    pub(crate) is_blank: bool,
    /// Every file that the configuration was read from. A change to any of them causes a reload.
    pub(crate) files: Vec<WatchedFile>,
}

/// The file name, flags and environment that a configuration is loaded, and reloaded, from.
#[derive(Clone, Debug, Default)]
pub struct Inputs {
    pub ecosystems: Vec<&'static EcosystemSettings>,
    pub file: Option<PathBuf>,
    pub environment: Environment,
    pub data_dir: Option<PathBuf>,
    pub offline: bool,
    pub parent: Option<Secret>,
    pub listen: Listen,
    pub shutdown_timeout: Option<Duration>,
    /// True except for `serve` and `check-config`. Some errors are then [`Deferred`].
    pub is_for_command: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Listen {
    pub http: Option<SocketAddr>,
    pub https: Option<SocketAddr>,
    pub admin: Option<SocketAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoreSettings {
    pub place: StorePlace,
    pub max_size: Option<u64>,
    pub local_size: u64,
    /// `on_outage: refuse`: a release whose pin cannot be read is refused, not fetched upstream.
    pub refuses_in_outage: bool,
    /// False for commands that add nothing, so that a mistyped path does not become a store.
    pub may_create: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StorePlace {
    Folder(PathBuf),
    /// `options` go to `object_store`. Those from the environment precede those from the file.
    Bucket {
        cloud: Cloud,
        url: Url,
        options: Vec<(String, Secret)>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cloud {
    S3,
    Gcs,
    Azure,
}

impl StorePlace {
    /// Whether both name the same store, ignoring credentials.
    pub fn is_same_store(&self, other: &StorePlace) -> bool {
        let address_options = |place: &StorePlace| match place {
            StorePlace::Folder(_) => Vec::new(),
            StorePlace::Bucket { options, .. } => {
                let words = ["endpoint", "account_name", "bucket", "container_name"];
                let is_address = |name: &str| words.iter().any(|word| name.contains(word));
                options.iter().filter(|(name, _)| is_address(name)).cloned().collect()
            }
        };
        self.to_string() == other.to_string() && address_options(self) == address_options(other)
    }
}

impl std::fmt::Display for StorePlace {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            StorePlace::Folder(path) => path.display().fmt(out),
            StorePlace::Bucket { url, .. } => url.fmt(out),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct CacheSettings {
    pub ttl: Duration,
    pub not_found_ttl: Duration,
    pub refs_ttl: Duration,
    /// Like `refs_ttl`, for refs that this process has read itself. A command reuses its own for a
    /// moment, since one `init` asks for the same repository many times.
    pub own_refs_ttl: Duration,
    pub memory: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Egress {
    pub http_proxy: Option<Deferred<Secret>>,
    pub https_proxy: Option<Deferred<Secret>>,
    /// Hosts that are reached directly, in the syntax of `NO_PROXY`.
    pub no_proxy: Vec<String>,
    pub extra_roots: Vec<CertificateDer<'static>>,
    /// The [`Deferred`] error from reading `ca_files`, in which case `extra_roots` is empty.
    pub roots_problem: Option<String>,
    /// `SSL_CERT_FILE` or `SSL_CERT_DIR` is set.
    pub has_root_variable: bool,
}

impl Egress {
    /// The roots to trust beside [`tls::native_roots`]. Blocks.
    ///
    /// A job often names only its company's CA in `SSL_CERT_FILE`. Go then still trusts the
    /// system's roots, and so must the mirror, though Rust's libraries would drop them.
    pub fn added_roots(&self) -> Vec<CertificateDer<'static>> {
        let system = if self.has_root_variable { tls::system_roots() } else { Vec::new() };
        [system, self.extra_roots.clone()].concat()
    }

    /// Every root that the mirror trusts, once. Blocks.
    pub fn roots(&self) -> Vec<CertificateDer<'static>> {
        let mut roots = [tls::native_roots(), self.added_roots()].concat();
        roots.sort_unstable_by(|a, b| a.as_ref().cmp(b.as_ref()));
        roots.dedup();
        roots
    }

    /// The proxy that a request for `url` goes through.
    pub fn proxy_for(&self, url: &Url) -> Option<&Deferred<Secret>> {
        let proxy = if url.scheme() == "http" { &self.http_proxy } else { &self.https_proxy };
        proxy.as_ref().filter(|_| !self.no_proxy.iter().any(|entry| proxy::covers(entry, url)))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub document: u64,
    pub file: u64,
    pub connections: usize,
    pub fills: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Log {
    pub json: bool,
    pub level: Option<String>,
}

/// Who may use the mirror. The default value admits nobody.
#[derive(Debug, Default)]
pub struct ClientAuth {
    pub tokens: Vec<StaticToken>,
    pub oidc: Vec<OidcIssuer>,
    pub link_ttl: Duration,
    /// The key that signs download links. Without it, a key in the store is used.
    pub link_key: Option<Secret>,
}

#[derive(Debug)]
pub struct StaticToken {
    pub name: String,
    pub token: Secret,
    pub grant: Grant,
}

#[derive(Debug)]
pub struct OidcIssuer {
    /// The `iss` claim, exactly as tokens spell it.
    pub issuer: String,
    pub audience: String,
    /// Each claim must match one of its globs.
    pub claims: BTreeMap<String, Vec<WildMatch>>,
    pub jwks_url: Option<Url>,
    pub grant: Grant,
    /// Where the issuer's signing keys are fetched from.
    pub endpoint: Arc<Upstream>,
}

/// The contexts that a credential gives access to. `*` means all of them.
#[derive(Clone, Debug, Default)]
pub struct Grant(pub Vec<String>);

impl Grant {
    pub fn opens(&self, context: &str) -> bool {
        self.0.iter().any(|name| name == context || name == "*")
    }
}

#[derive(Clone, Debug)]
pub struct Context {
    pub name: String,
    pub hosts: Vec<String>,
    pub policy: Policy,
    /// The request timeout that a command's user has set for their client, or zero.
    pub request_timeout: Duration,
    pub(super) hierarchies: BTreeMap<&'static str, Vec<Arc<Upstream>>>,
}

impl Context {
    /// A copy for a command's user, with their timeout and their hierarchy for `ecosystem`.
    pub fn for_user(
        &self,
        ecosystem: &'static str,
        upstreams: Vec<Arc<Upstream>>,
        request_timeout: Duration,
    ) -> Context {
        let mut context = Context { request_timeout, ..self.clone() };
        context.hierarchies.insert(ecosystem, upstreams);
        context
    }

    /// The whole hierarchy in order: the context's own upstreams, its parent, then `default`'s.
    pub fn upstreams(&self, ecosystem: &str) -> &[Arc<Upstream>] {
        self.hierarchies.get(ecosystem).map_or(&[], Vec::as_slice)
    }
}

/// A context's policy, with the rules of the `default` context already merged in.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    pub allow: Option<Vec<Reference>>,
    pub deny: Vec<Reference>,
    pub min_age: Duration,
    /// Releases that are exempt from `min_age`.
    pub approve: Vec<Reference>,
}

impl Config {
    pub(crate) fn ecosystems(&self) -> impl Iterator<Item = &'static EcosystemSettings> {
        self.inputs.ecosystems.iter().copied()
    }

    pub(crate) fn context(&self, name: &str) -> Result<&Arc<Context>, String> {
        self.contexts.get(name).ok_or_else(|| {
            let known: Vec<&str> = self.contexts.keys().map(String::as_str).collect();
            format!("there is no context `{name}`; the configuration has {}", known.join(", "))
        })
    }
}

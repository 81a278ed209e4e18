//! The names of providers and modules, and the settings of their upstreams.

use crate::base::{ANY_HOST, Error, Kind, Naming, Result, Scope, normal_host};
use crate::config::{EcosystemSettings, WEB_SCHEMES};
use crate::ecosystems::common::names;
use crate::service::Name;

pub const ECOSYSTEM_NAME: &str = "terraform";
/// The default registry hosts of Terraform and of OpenTofu, in that order.
pub const PUBLIC_HOSTS: [&str; 2] = ["registry.terraform.io", "registry.opentofu.org"];

pub const PROVIDER: Kind = Kind(&Naming {
    prefix: "terraform",
    ecosystem: ECOSYSTEM_NAME,
    rank: 1,
    form: "NAMESPACE/TYPE",
    scope: Scope::Host { default: PUBLIC_HOSTS[0], mistaken_for: Some("module") },
    normalise: str::to_lowercase,
    has_any_depth: false,
    has_platforms: true,
    has_index: false,
    is_repository: false,
});

pub const MODULE: Kind = Kind(&Naming {
    prefix: "module",
    ecosystem: ECOSYSTEM_NAME,
    rank: 2,
    form: "NAMESPACE/NAME/SYSTEM",
    scope: Scope::Host { default: PUBLIC_HOSTS[0], mistaken_for: None },
    normalise: str::to_lowercase,
    has_any_depth: false,
    has_platforms: false,
    has_index: false,
    is_repository: false,
});

pub static SETTINGS: EcosystemSettings = EcosystemSettings {
    name: ECOSYSTEM_NAME,
    title: "Terraform",
    kinds: &[PROVIDER, MODULE],
    public_upstreams: &["https://registry.terraform.io", "https://registry.opentofu.org"],
    schemes: WEB_SCHEMES,
    upstream_keys: &[
        "serves",
        "protocol",
        "services",
        "ssh",
        "signatures",
        "hashes",
        "trusted_keys",
    ],
    normalise_url: |_| {},
};

/// Clients send provider addresses in lower case, so upstreams expect that.
pub fn provider_name(host: Option<&str>, path: &str) -> Result<Name> {
    address(PROVIDER, host, &path.to_ascii_lowercase())
}

pub fn module_name(host: Option<&str>, path: &str) -> Result<Name> {
    address(MODULE, host, path)
}

/// Validates an address. An address without a host means Terraform's own registry.
fn address(kind: Kind, host: Option<&str>, path: &str) -> Result<Name> {
    let host = match host.unwrap_or(PUBLIC_HOSTS[0]) {
        ANY_HOST => ANY_HOST.to_owned(),
        host => normal_host(host)
            .ok_or_else(|| Error::malformed(format!("`{host}` is not a valid host name")))?,
    };
    path.split('/').try_for_each(|part| names::check("part of an address", part, "-_"))?;
    Ok(Name::new(kind, Some(&host), path))
}

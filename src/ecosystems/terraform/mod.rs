//! Terraform and OpenTofu: providers by both of their protocols, and modules.

mod address;
pub mod folder;
mod hosts;
pub mod location;
mod modules;
mod network_mirror;
pub mod project;
mod providers;
mod registry;
mod routes;
mod services;
pub mod setup;

pub use address::{MODULE, PUBLIC_HOSTS};
pub use hosts::hosts;
pub use modules::subdir;

use crate::config::{EcosystemSettings, WEB_SCHEMES};
use crate::ecosystems::common::{Ecosystem, Packages};

pub static ECOSYSTEM: Ecosystem = Ecosystem {
    settings: &SETTINGS,
    packages: &[&PROVIDERS, &MODULES],
    route: routes::route,
    answer: |call, path| Box::pin(routes::answer(call, path)),
    token_header: None,
    clients: &[setup::BY_HOST_BLOCKS, setup::BY_NETWORK_MIRROR],
};

static SETTINGS: EcosystemSettings = EcosystemSettings {
    name: address::ECOSYSTEM_NAME,
    title: "Terraform",
    kinds: &[address::PROVIDER, address::MODULE],
    public_upstreams: &["https://registry.terraform.io", "https://registry.opentofu.org"],
    schemes: WEB_SCHEMES,
    upstream_keys: &["serves", "protocol", "ssh", "signatures", "trusted_keys"],
    tidy_url: |_| {},
};

static PROVIDERS: Packages = Packages {
    protocol: &providers::PROTOCOL,
    name: address::provider_name,
    has_platforms: true,
    is_yanked: |_| false,
    takes_prereleases: false,
    companions: |mirror, lookup, release, _| {
        Box::pin(async {
            network_mirror::hashes(mirror, lookup, release).await.map(|_| Vec::new())
        })
    },
};

static MODULES: Packages = Packages {
    protocol: &modules::PROTOCOL,
    name: address::module_name,
    has_platforms: false,
    is_yanked: |_| false,
    takes_prereleases: false,
    // What a module calls for depends on the project around it, so `prefetch` works that out.
    companions: |_, _, _, _| Box::pin(async { Ok(Vec::new()) }),
};

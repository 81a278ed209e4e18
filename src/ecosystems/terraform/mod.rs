//! Terraform and OpenTofu: providers by both of their protocols, and modules.

pub mod address;
mod any_host;
mod folder;
pub mod hosts;
mod legacy;
pub mod location;
pub mod modules;
mod network_mirror;
pub mod other_services;
mod providers;
mod registry;
pub mod routes;
pub mod services;
pub mod setup;

use crate::ecosystems::common::{Ecosystem, Packages};

pub static ECOSYSTEM: Ecosystem = Ecosystem {
    settings: &address::SETTINGS,
    packages: &[&PROVIDERS, &MODULES],
    route: routes::route,
    answer: |call, path| Box::pin(routes::answer(call, path)),
    token_header: None,
    clients: &[setup::BY_HOST_BLOCKS, setup::BY_NETWORK_MIRROR, setup::FOR_TERRAGRUNT],
    import_folder: Some(|mirror, lookup, folder| Box::pin(folder::import(mirror, lookup, folder))),
};

static PROVIDERS: Packages = Packages {
    protocol: &providers::PROTOCOL,
    name: address::provider_name,
    is_yanked: |_| false,
    takes_prereleases: false,
    client_rule: |_| None,
    read_related: |mirror, lookup, release, _| {
        Box::pin(async {
            network_mirror::hashes(mirror, lookup, release).await.map(|_| Vec::new())
        })
    },
};

static MODULES: Packages = Packages {
    protocol: &modules::PROTOCOL,
    name: address::module_name,
    is_yanked: |_| false,
    takes_prereleases: false,
    client_rule: |_| None,
    // A module's dependencies vary with the project that uses it, so `prefetch` works them out.
    read_related: |_, _, _, _| Box::pin(async { Ok(Vec::new()) }),
};

//! Terraform and OpenTofu: providers by both of their protocols, and modules.

mod address;
mod cli_config;
mod exec;
mod fetcher;
mod folder;
mod hosts;
mod init;
mod installation;
mod interception;
mod legacy;
pub mod location;
mod lock;
mod modules;
mod nearby;
mod network_mirror;
mod other_services;
mod prefetch;
mod project;
mod projects;
mod providers;
mod registry;
mod relink;
mod remote_sources;
mod requirements;
mod routes;
mod services;
mod setup;
mod terragrunt;
mod tool_configuration;
mod tools;
mod user;
mod wrappers_file;

pub use remote_sources::remote_sources;

use crate::ecosystems::common::{Ecosystem, Packages};

pub static ECOSYSTEM: Ecosystem = Ecosystem {
    settings: &address::SETTINGS,
    packages: &[&PROVIDERS, &MODULES],
    route: routes::route,
    answer: |call, path| Box::pin(routes::answer(call, path)),
    token_header: None,
    clients: &[setup::BY_HOST_BLOCKS, setup::BY_NETWORK_MIRROR, setup::FOR_TERRAGRUNT],
    prepare_command: |launch| Box::pin(exec::prepare(launch)),
    before_tool: Some(wrappers_file::last_word),
    prepare_run: Some((&user::TOOLS, |preparing, run, waiting| {
        Box::pin(init::prepare(preparing, run, waiting))
    })),
    users_context: Some(|mirror, lookup, targets| {
        Box::pin(user::context::for_targets(mirror, lookup, targets))
    }),
    plan: |planner, target| Box::pin(prefetch::plan(planner, target)),
    import_folder: Some(|mirror, lookup, folder| Box::pin(folder::import(mirror, lookup, folder))),
};

static PROVIDERS: Packages = Packages {
    protocol: &providers::PROTOCOL,
    name: address::provider_name,
    has_platforms: true,
    is_yanked: |_| false,
    takes_prereleases: false,
    client_rule: |_| None,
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
    client_rule: |_| None,
    // What a module calls for depends on the project around it, so `prefetch` works that out.
    companions: |_, _, _, _| Box::pin(async { Ok(Vec::new()) }),
};

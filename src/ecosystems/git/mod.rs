//! Git repositories, as the sources of modules: read-only smart HTTP, and the rules that send a
//! client's git there.

mod lfs;
pub mod routes;
pub mod rules;
pub mod setup;

use super::common::Ecosystem;
use crate::config::EcosystemSettings;
use crate::git::names::{ECOSYSTEM_NAME, REPOSITORY};

static SETTINGS: EcosystemSettings = EcosystemSettings {
    name: ECOSYSTEM_NAME,
    title: "git",
    kinds: &[REPOSITORY],
    public_upstreams: &["https://github.com", "https://gitlab.com", "https://bitbucket.org"],
    schemes: &["https", "http", "ssh"],
    upstream_keys: &["serves", "ssh"],
    normalise_url: |_| {},
};

pub static ECOSYSTEM: Ecosystem = Ecosystem {
    settings: &SETTINGS,
    // A repository is held whole, so it has no releases for the registry to list.
    packages: &[],
    route: routes::route,
    answer: |call, path| Box::pin(routes::answer(call, path)),
    token_header: None,
    clients: &[setup::CLIENT],
    import_folder: None,
};

//! Git repositories, as the sources of modules: read-only smart HTTP, and the rules that send a
//! client's git there.

pub mod address;
pub mod places;
pub mod routes;
pub mod rules;
pub mod setup;

use super::common::Ecosystem;

pub static ECOSYSTEM: Ecosystem = Ecosystem {
    settings: &address::SETTINGS,
    // A repository is held whole, so it has no releases for the registry to list.
    packages: &[],
    route: routes::route,
    answer: |call, path| Box::pin(routes::answer(call, path)),
    token_header: None,
    clients: &[setup::CLIENT],
    import_folder: None,
};

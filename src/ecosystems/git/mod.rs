//! Git repositories, as the sources of modules: read-only smart HTTP, and the rules that send a
//! client's git there.

mod address;
mod exec;
mod places;
mod prefetch;
mod routes;
mod rules;
pub mod setup;

pub use crate::git::Entry;
pub use prefetch::{Source, read_source};

use super::common::Ecosystem;

pub static ECOSYSTEM: Ecosystem = Ecosystem {
    settings: &address::SETTINGS,
    // A repository is held whole, so it has no releases for the registry to list.
    packages: &[],
    route: routes::route,
    answer: |call, path| Box::pin(routes::answer(call, path)),
    token_header: None,
    clients: &[setup::CLIENT],
    prepare_command: |launch| Box::pin(exec::prepare(launch)),
    before_tool: None,
    prepare_run: None,
    users_context: None,
    plan: |planner, target| Box::pin(prefetch::plan(planner, target)),
    import_folder: None,
};

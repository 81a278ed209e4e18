//! What keeps an operator from false comfort, and what makes daily work safe.

mod approvals;
mod doubts;
mod later_bundles;
mod messages;
mod other_mirrors;
mod probes;
mod stores;

use crate::support::*;

/// Every kind of package, and repositories.
fn all_kinds() -> Vec<Eco> {
    [&Eco::KINDS[..], &[Eco::Git]].concat()
}

fn with_policy(registry: &Registry, policy: &str) -> String {
    format!("contexts: {{default: {{{}, policy: {{{policy}}}}}}}\n", registry.lists(""))
}

//! Points InfluxDB's clients at the private mirror, unless the user has a source of their own.

use url::Url;

use super::launch::{Launch, Variables};
use crate::base::{authority, masked_source};
use crate::config::Role;
use crate::ecosystems::common::Destination;
use crate::ecosystems::influxdb::ECOSYSTEM;
use crate::ecosystems::influxdb::setup::VARIABLES;

/// The server's default repository, which has the plugins of the public index.
const PUBLIC_REPOSITORY: &str =
    "https://raw.githubusercontent.com/influxdata/influxdb3_plugins/main";

pub fn prepare(launch: &Launch<'_>) -> Variables {
    let Destination { mirror, base, .. } = launch.to;
    let mut variables = Variables::new();
    for (name, route) in VARIABLES {
        match mirror.config.inputs.environment.get(name) {
            Some(own) if !is_served(launch, own) => {
                let place = Url::parse(own).map_or(masked_source(own), |url| authority(&url));
                tracing::warn!(
                    "your {name} stays, so what comes from {place} is not mirrored; to mirror it, add its index to the context's `influxdb` list, and set {name} to that index or unset it"
                );
            }
            _ => variables.push((name.to_owned(), format!("{base}{route}").into())),
        }
    }
    variables
}

/// Whether the mirror has the plugins at `url`: that is one of its upstreams, or a mirror before or
/// behind it.
fn is_served(launch: &Launch<'_>, url: &str) -> bool {
    let Destination { mirror, lookup, .. } = launch.to;
    let Ok(url) = Url::parse(url.trim()) else { return false };
    let upstreams = lookup.context.upstreams(ECOSYSTEM.settings.name);
    let outer =
        mirror.config.inputs.environment.get("PLUGMIRROR_URL").and_then(|url| url.parse().ok());
    let parents =
        upstreams.iter().filter(|one| one.role == Role::Parent).map(|one| one.url.reveal());
    let mut mirrors = parents.chain(&mirror.config.serve_urls).chain(&outer);
    url.as_str().trim_end_matches('/') == PUBLIC_REPOSITORY
        || upstreams.iter().any(|upstream| *upstream.url.reveal() == url)
        || (url.path().contains("/influxdb/") && mirrors.any(|one| one.origin() == url.origin()))
}

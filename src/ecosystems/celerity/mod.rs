//! Celerity and Bluelink plugins. The registry protocol has two dialects: the one that Celerity
//! documents, and the one that the Bluelink CLI implements. The mirror reads either from upstream,
//! and serves each under its own endpoint.

mod dependencies;
mod id;
mod routes;
mod upstream;
mod versions;

use http::HeaderName;

use crate::config::{EcosystemSettings, WEB_SCHEMES};
use crate::ecosystems::common::{ClientSetup, Destination, Ecosystem, Packages};

pub static ECOSYSTEM: Ecosystem = Ecosystem {
    settings: &SETTINGS,
    packages: &[&PLUGINS],
    route: routes::route,
    answer: |call, path| Box::pin(routes::answer(call, path)),
    token_header: Some(HeaderName::from_static("x-api-key")),
    clients: &[CLIENT],
    import_folder: None,
};

static SETTINGS: EcosystemSettings = EcosystemSettings {
    name: id::ECOSYSTEM_NAME,
    title: "Celerity",
    kinds: &[id::PLUGIN],
    public_upstreams: &["https://registry.bluelink.dev"],
    schemes: WEB_SCHEMES,
    upstream_keys: &["signatures", "trusted_keys"],
    normalise_url: |_| {},
};

static PLUGINS: Packages = Packages {
    protocol: &upstream::PROTOCOL,
    name: |_, path| id::name(path),
    is_yanked: |_| false,
    takes_prereleases: true,
    client_rule: versions::rule_for,
    read_related: |mirror, lookup, release, variants| {
        Box::pin(dependencies::references(mirror, lookup, release, variants))
    },
};

const CLIENT: ClientSetup = ClientSetup {
    name: "bluelink",
    help: "The Bluelink CLI",
    title: "Bluelink",
    http_warning: None,
    needs_own_host: true,
    quick_start: None,
    snippet: |to| Box::pin(async move { snippet(to) }),
};

fn snippet(to: Destination<'_>) -> String {
    let (_, host, path) = to.parts();
    let warning =
        "# A plugin ID cannot hold a path: give this context its own name under `hosts`.\n";
    let warning = if path.is_empty() { "" } else { warning };
    let login = format!("bluelink plugins login {host}  # the API key is your mirror token\n");
    format!(
        "# Put the mirror's host in each plugin ID, also in bluelink.deploy.json.\n{warning}{}bluelink plugins install {host}/NAMESPACE/NAME@VERSION\n",
        to.if_auth(&login)
    )
}

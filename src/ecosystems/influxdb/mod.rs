//! InfluxDB 3 plugins. The mirror serves one index merged from all upstreams, the archives that the
//! index lists, and single files out of those archives.

mod dependencies;
mod index;
mod merged;
mod packages;
mod plugin;
mod raw_files;
mod routes;
pub mod setup;

use crate::config::EcosystemSettings;
use crate::ecosystems::common::Ecosystem;

pub static ECOSYSTEM: Ecosystem = Ecosystem {
    settings: &SETTINGS,
    packages: &[&packages::PLUGINS],
    route: routes::route,
    answer: |call, path| Box::pin(routes::answer(call, path)),
    token_header: None,
    clients: &[setup::CLIENT],
    import_folder: None,
};

static SETTINGS: EcosystemSettings = EcosystemSettings {
    name: plugin::ECOSYSTEM_NAME,
    title: "InfluxDB",
    kinds: &[plugin::PLUGIN],
    public_upstreams: &[
        "https://github.com/influxdata/influxdb3_plugins/releases/download/registry/index.json",
    ],
    schemes: &["https", "http", "file"],
    upstream_keys: &[],
    normalise_url: |_| {},
};

//! InfluxDB 3 plugins: the upstreams' indexes merged into one, the archives that it names, and
//! the files in those.

mod dependencies;
mod index;
mod merged;
mod plugin;
mod repository;
mod routes;
pub mod setup;

use serde_json::Value;

use crate::config::EcosystemSettings;
use crate::ecosystems::common::{Ecosystem, Packages};

pub static ECOSYSTEM: Ecosystem = Ecosystem {
    settings: &SETTINGS,
    packages: &[&PLUGINS],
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
    tidy_url: |_| {},
};

static PLUGINS: Packages = Packages {
    protocol: &index::PROTOCOL,
    name: |_, text| plugin::name(text),
    has_platforms: false,
    is_yanked: |entry| entry.fields.object().get("yanked") == Some(&Value::Bool(true)),
    takes_prereleases: true,
    client_rule: |_| None,
    companions: |_, lookup, release, _| Box::pin(async { dependencies::of(lookup, release) }),
};

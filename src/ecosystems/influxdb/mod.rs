//! InfluxDB 3 plugins: the upstreams' indexes merged into one, and the archives that it names.

mod dependencies;
mod index;
mod merged;
mod plugin;
mod routes;

use serde_json::Value;

use crate::config::EcosystemSettings;
use crate::ecosystems::common::planner::plan_references;
use crate::ecosystems::common::{ClientSetup, Destination, Ecosystem, Packages};

pub static ECOSYSTEM: Ecosystem = Ecosystem {
    settings: &SETTINGS,
    packages: &[&PLUGINS],
    route: routes::route,
    answer: |call, path| Box::pin(routes::answer(call, path)),
    token_header: None,
    clients: &[CLIENT],
    prepare_command: |launch| {
        let index = format!("{}/influxdb/index.json", launch.to.base);
        Box::pin(async { Ok(vec![("REGISTRY_INDEX_URL".into(), index.into())]) })
    },
    before_tool: None,
    users_context: None,
    plan: plan_references,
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
    companions: |_, lookup, release, _| Box::pin(async { dependencies::of(lookup, release) }),
};

const CLIENT: ClientSetup = ClientSetup {
    name: "influxdb",
    help: "InfluxDB 3 plugin installers",
    title: "InfluxDB 3",
    if_not_https: None,
    needs_own_host: false,
    quick_start: None,
    snippet: |to| Box::pin(async move { snippet(to) }),
};

fn snippet(to: Destination<'_>) -> String {
    let header = to.if_auth(" -H \"Authorization: Bearer $MIRROR_TOKEN\"");
    let url = format!("{}/influxdb/index.json", to.base).replace('\'', "%27");
    format!(
        "export REGISTRY_INDEX_URL='{url}'\n# influxdb3-plugin reads an index from a file:\n#   curl -fsS{header} \"$REGISTRY_INDEX_URL\" | influxdb3-plugin search --index /dev/stdin\n"
    )
}

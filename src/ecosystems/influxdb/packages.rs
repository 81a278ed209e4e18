//! How a version of an InfluxDB plugin is chosen, and what the plugin depends on.

use serde_json::Value;

use super::{dependencies, index, plugin};
use crate::ecosystems::common::Packages;

pub static PLUGINS: Packages = Packages {
    protocol: &index::PROTOCOL,
    name: |_, text| plugin::name(text),
    is_yanked: |entry| entry.fields.object().get("yanked") == Some(&Value::Bool(true)),
    takes_prereleases: true,
    client_rule: |_| None,
    read_related: |_, lookup, release, _| {
        Box::pin(async { dependencies::references(lookup, release) })
    },
};

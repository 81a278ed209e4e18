//! The shell snippet that points an InfluxDB 3 server and plugin installers at the mirror.

use super::plugin::ECOSYSTEM_NAME;
use crate::ecosystems::common::{ClientSetup, Destination, TOKEN_PLACEHOLDER, path_token};

/// Each variable that a client reads, and the route that it names.
pub const VARIABLES: [(&str, &str); 2] =
    [("INFLUXDB3_PLUGIN_REPO", "/influxdb/repo/"), ("REGISTRY_INDEX_URL", "/influxdb/index.json")];

pub const CLIENT: ClientSetup = ClientSetup {
    name: "influxdb",
    help: "An InfluxDB 3 server, and plugin installers",
    title: "InfluxDB 3",
    http_warning: None,
    needs_own_host: false,
    quick_start: None,
    snippet: |to| Box::pin(async move { snippet(to) }),
};

/// InfluxDB's clients can send a credential only in the path, and they print their URLs. So the
/// URLs carry a token derived for InfluxDB alone. If the real token is not known here, the snippet
/// has the shell derive it.
fn snippet(to: Destination<'_>) -> String {
    let mut text = String::new();
    let base = to.base.replace('\'', "%27");
    let credential = match to.token {
        _ if !to.needs_token => String::new(),
        Some(token) => path_token::prefix(path_token::scoped(token, ECOSYSTEM_NAME).reveal()),
        None => {
            text += &format!(
                "# The URLs carry a digest of your token, which opens only the InfluxDB routes.\n\
                 key=$(printf '{ECOSYSTEM_NAME} %s' \"${{MIRROR_TOKEN:-{TOKEN_PLACEHOLDER}}}\" | sha256sum | cut -c 1-64)\n"
            );
            path_token::prefix("'\"$key\"'")
        }
    };
    let [(repo_variable, repo_url), (index_variable, index_url)] =
        VARIABLES.map(|(name, route)| (name, format!("'{base}{credential}{route}'")));
    text + &format!(
        "export {repo_variable}={repo_url}\n\
         # The server reads that, or takes it as a flag:\n\
         #   influxdb3 serve --plugin-repo {repo_url} …\n\
         export {index_variable}={index_url}\n\
         # influxdb3-plugin reads an index from a file:\n\
         #   curl -fsS \"$REGISTRY_INDEX_URL\" | influxdb3-plugin search --index /dev/stdin\n"
    )
}

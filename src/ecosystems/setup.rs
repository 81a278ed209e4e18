//! What a user pastes to point a client at the mirror.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::terraform;
use crate::base::json::Object;
use crate::lookup::Lookup;
use crate::mirror::Mirror;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Client {
    /// Terraform or OpenTofu by `host` blocks: providers and modules, with unchanged lock files
    Terraform,
    /// Terraform or OpenTofu by `network_mirror`: providers only, and needs https
    TerraformMirror,
    /// The Bluelink CLI
    Bluelink,
    /// cozy-stack
    Cozy,
    /// InfluxDB 3 plugin installers
    Influxdb,
}

impl Client {
    pub fn title(self) -> &'static str {
        match self {
            Client::Terraform => "Terraform and OpenTofu",
            Client::TerraformMirror => "Terraform and OpenTofu, as a network mirror",
            Client::Bluelink => "Bluelink",
            Client::Cozy => "Cozy",
            Client::Influxdb => "InfluxDB 3",
        }
    }
}

/// Each host's services, by name.
pub type HostBlocks = BTreeMap<String, Object>;

/// The services that send the context's hosts to the mirror at `base`.
pub async fn host_blocks(
    mirror: &Mirror,
    lookup: &Lookup,
    hosts: BTreeSet<String>,
    base: &str,
) -> HostBlocks {
    let block = |host: String| async move {
        let mut services = terraform::other_services(&mirror.documents, lookup, &host)
            .await
            .unwrap_or_else(|error| {
                lookup.go_without(format!("the other services of {host}, such as login"), &error);
                Object::new()
            });
        for what in ["providers", "modules"] {
            services
                .insert(format!("{what}.v1"), format!("{base}/terraform/{what}/{host}/").into());
        }
        (host, services)
    };
    futures_util::future::join_all(hosts.into_iter().map(block)).await.into_iter().collect()
}

/// A string for a CLI configuration, whose older HCL has JSON's escapes but reads `${` specially.
pub fn quoted(text: &str) -> String {
    Value::from(text).to_string().replace("${", "\\u0024{")
}

/// A JSON value in the syntax of a CLI configuration.
pub fn hcl_value(value: &Value, indent: &str) -> String {
    match value {
        Value::String(text) => quoted(text),
        Value::Array(items) => format!(
            "[{}]",
            items.iter().map(|item| hcl_value(item, indent)).collect::<Vec<_>>().join(", ")
        ),
        Value::Object(fields) => {
            let inner = format!("{indent}  ");
            let present = fields.iter().filter(|(_, value)| !value.is_null());
            let lines: String = present
                .map(|(key, value)| {
                    format!("{inner}{} = {}\n", quoted(key), hcl_value(value, &inner))
                })
                .collect();
            format!("{{\n{lines}{indent}}}")
        }
        Value::Null => quoted(""),
        plain => plain.to_string(),
    }
}

/// Terraform refuses punycode in its configuration, though it sends it.
pub fn as_typed(host: &str) -> String {
    match host.contains("xn--") {
        true => host.split(':').map(url::quirks::domain_to_unicode).collect::<Vec<_>>().join(":"),
        false => host.to_owned(),
    }
}

pub fn render_host_blocks(blocks: &HostBlocks) -> String {
    let block = |(host, services): (&String, &Object)| {
        format!(
            "host {} {{\n  services = {}\n}}\n",
            quoted(&as_typed(host)),
            hcl_value(&services.clone().into(), "  ")
        )
    };
    blocks.iter().map(block).collect::<Vec<_>>().join("\n")
}

/// `base` is the context's URL, with no final slash.
pub async fn snippet(client: Client, mirror: &Mirror, lookup: &Lookup, base: &str) -> String {
    let needs_token = mirror.config.auth.is_some();
    let with_token = |text: String| if needs_token { text } else { String::new() };
    let credentials = |host: &str| {
        with_token(format!(
            "\ncredentials {} {{\n  token = \"YOUR_MIRROR_TOKEN\"\n}}\n",
            quoted(&as_typed(host))
        ))
    };
    let (scheme, rest) = base.split_once("://").unwrap_or(("http", base));
    let (host, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let where_to = "# Add to ~/.terraformrc (OpenTofu: ~/.tofurc).\n";
    match client {
        Client::Terraform => {
            let blocks =
                host_blocks(mirror, lookup, terraform::hosts(mirror, lookup).await.hosts, base)
                    .await;
            let none =
                if blocks.is_empty() { "# This context has no Terraform upstream.\n" } else { "" };
            format!(
                "{where_to}{none}{}{}",
                render_host_blocks(&blocks),
                blocks.keys().map(|host| credentials(host)).collect::<String>()
            )
        }
        Client::TerraformMirror => {
            let warning = if scheme == "https" {
                ""
            } else {
                "# Terraform accepts only https here: use the mirror's https address.\n"
            };
            let url = quoted(&format!("{base}/terraform/mirror/"));
            format!(
                "{where_to}{warning}provider_installation {{\n  network_mirror {{\n    url = {url}\n  }}\n}}\n{}",
                credentials(host)
            )
        }
        Client::Bluelink => {
            let warning = if path.is_empty() {
                ""
            } else {
                "# A plugin ID cannot hold a path: give this context its own name under `hosts`.\n"
            };
            let login = with_token(format!(
                "bluelink plugins login {host}  # the API key is your mirror token\n"
            ));
            format!(
                "# Put the mirror's host in each plugin ID, also in bluelink.deploy.json.\n{warning}{login}bluelink plugins install {host}/NAMESPACE/NAME@VERSION\n"
            )
        }
        Client::Cozy => {
            let user = with_token("cozy:YOUR_MIRROR_TOKEN@".to_owned());
            format!(
                "# Add to cozy.yaml, in place of its registries.\nregistries:\n  default:\n    - {scheme}://{user}{rest}/cozy/\n"
            )
        }
        Client::Influxdb => {
            let header = with_token(" -H \"Authorization: Bearer $MIRROR_TOKEN\"".to_owned());
            let url = format!("{base}/influxdb/index.json").replace('\'', "%27");
            format!(
                "export REGISTRY_INDEX_URL='{url}'\n# influxdb3-plugin reads an index from a file:\n#   curl -fsS{header} \"$REGISTRY_INDEX_URL\" | influxdb3-plugin search --index /dev/stdin\n"
            )
        }
    }
}

//! The CLI configuration that points Terraform and OpenTofu at the mirror.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::hosts::{self, other_services};
use crate::base::json::Object;
use crate::ecosystems::common::{ClientSetup, Destination};
use crate::lookup::Lookup;
use crate::mirror::Mirror;

pub const BY_HOST_BLOCKS: ClientSetup = ClientSetup {
    name: "terraform",
    help: "Terraform or OpenTofu by `host` blocks: providers and modules, with unchanged lock files",
    title: "Terraform and OpenTofu",
    if_not_https: None,
    needs_own_host: false,
    quick_start: Some(("Terraform", "~/.terraformrc")),
    snippet: |to| Box::pin(by_host_blocks(to)),
};

pub const BY_NETWORK_MIRROR: ClientSetup = ClientSetup {
    name: "terraform-mirror",
    help: "Terraform or OpenTofu by `network_mirror`: providers only, and needs https",
    title: "Terraform and OpenTofu, as a network mirror",
    if_not_https: Some(
        "Terraform accepts only an https URL for a network mirror; `client-config terraform` works over http",
    ),
    needs_own_host: false,
    quick_start: None,
    snippet: |to| Box::pin(async move { by_network_mirror(to) }),
};

const WHERE_TO: &str = "# Add to ~/.terraformrc (OpenTofu: ~/.tofurc).\n";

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
        let mut services =
            other_services(&mirror.documents, lookup, &host).await.unwrap_or_else(|error| {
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

/// The host in Unicode. Terraform refuses punycode in its configuration, though it sends punycode
/// in requests.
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

fn credentials(to: Destination<'_>, host: &str) -> String {
    let host = quoted(&as_typed(host));
    to.if_auth(&format!("\ncredentials {host} {{\n  token = \"YOUR_MIRROR_TOKEN\"\n}}\n"))
        .to_owned()
}

async fn by_host_blocks(to: Destination<'_>) -> String {
    let Destination { mirror, lookup, base } = to;
    let blocks = host_blocks(mirror, lookup, hosts::hosts(mirror, lookup).await.hosts, base).await;
    let none = if blocks.is_empty() { "# This context has no Terraform upstream.\n" } else { "" };
    let credentials: String = blocks.keys().map(|host| credentials(to, host)).collect();
    format!("{WHERE_TO}{none}{}{credentials}", render_host_blocks(&blocks))
}

fn by_network_mirror(to: Destination<'_>) -> String {
    let (scheme, host, _) = to.parts();
    let warning = match scheme {
        "https" => "",
        _ => "# Terraform accepts only https here: use the mirror's https address.\n",
    };
    let url = quoted(&format!("{}/terraform/mirror/", to.base));
    format!(
        "{WHERE_TO}{warning}provider_installation {{\n  network_mirror {{\n    url = {url}\n  }}\n}}\n{}",
        credentials(to, host)
    )
}

//! The CLI configuration that points Terraform and OpenTofu at the mirror.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::{hosts, other_services};
use crate::base::json::Object;
use crate::ecosystems::common::{ClientSetup, Destination, TOKEN_PLACEHOLDER, path_token};
use crate::ecosystems::git;

pub const BY_HOST_BLOCKS: ClientSetup = ClientSetup {
    name: "terraform",
    help: "Terraform or OpenTofu by `host` blocks: providers and modules, with unchanged lock files",
    title: "Terraform and OpenTofu",
    http_warning: None,
    needs_own_host: false,
    quick_start: Some(("Terraform", "~/.terraformrc")),
    snippet: |to| Box::pin(by_host_blocks(to)),
};

pub const BY_NETWORK_MIRROR: ClientSetup = ClientSetup {
    name: "terraform-mirror",
    help: "Terraform or OpenTofu by `network_mirror`: providers only, and needs https",
    title: "Terraform and OpenTofu, as a network mirror",
    http_warning: Some(
        "Terraform accepts only an https URL for a network mirror; `client-config terraform` works over http",
    ),
    needs_own_host: false,
    quick_start: None,
    snippet: |to| Box::pin(async move { by_network_mirror(to) }),
};

pub const FOR_TERRAGRUNT: ClientSetup = ClientSetup {
    name: "terragrunt",
    help: "Terragrunt, with its provider cache, its git sources and, over https, its `tfr:///` sources",
    title: "Terragrunt",
    http_warning: Some(
        "Terragrunt asks a registry only over https, so its `tfr://` sources will go past the mirror",
    ),
    needs_own_host: true,
    quick_start: None,
    snippet: |to| Box::pin(for_terragrunt(to)),
};

const WHERE_TO: &str = "# Add to ~/.terraformrc (OpenTofu: ~/.tofurc).\n";

/// Each host's services, by name.
pub type HostBlocks = BTreeMap<String, Object>;

/// Points each host's `providers.v1` and `modules.v1` at the mirror at `base`. Other services stay.
pub fn host_blocks(mut blocks: HostBlocks, base: &str) -> HostBlocks {
    for (host, services) in &mut blocks {
        for what in ["providers", "modules"] {
            let url = format!("{base}/terraform/{what}/{host}/");
            services.insert(format!("{what}.v1"), url.into());
        }
    }
    blocks
}

/// Quotes a string for a CLI configuration. That older HCL dialect has JSON's escapes, but treats
/// `${` specially and refuses the reserved character U+E123.
pub fn quoted(text: &str) -> String {
    Value::from(text).to_string().replace("${", "\\u0024{").replace('\u{E123}', "\\ue123")
}

/// A JSON value in the syntax of a CLI configuration.
pub fn hcl_value(value: &Value, indent: &str) -> String {
    match value {
        Value::String(text) => quoted(text),
        Value::Array(items) => {
            let items: Vec<String> = items.iter().map(|item| hcl_value(item, indent)).collect();
            format!("[{}]", items.join(", "))
        }
        Value::Object(fields) => {
            let inner = format!("{indent}  ");
            let mut lines = String::new();
            for (key, value) in fields.iter().filter(|(_, value)| !value.is_null()) {
                lines += &format!("{inner}{} = {}\n", quoted(key), hcl_value(value, &inner));
            }
            format!("{{\n{lines}{indent}}}")
        }
        Value::Null => quoted(""),
        // A number that the CLI cannot represent would make the CLI ignore the whole file.
        Value::Number(number) if !number.is_i64() => quoted(&number.to_string()),
        plain => plain.to_string(),
    }
}

/// The host in Unicode. Terraform refuses punycode in its configuration, though it sends punycode
/// in requests.
pub fn unicode_host(host: &str) -> String {
    if !host.contains("xn--") {
        return host.to_owned();
    }
    host.split(':').map(url::quirks::domain_to_unicode).collect::<Vec<_>>().join(":")
}

pub fn render_host_blocks(blocks: &HostBlocks) -> String {
    let block = |(host, services): (&String, &Object)| {
        let services = hcl_value(&services.clone().into(), "  ");
        format!("host {} {{\n  services = {services}\n}}\n", quoted(&unicode_host(host)))
    };
    blocks.iter().map(block).collect::<Vec<_>>().join("\n")
}

fn credentials(to: Destination<'_>, host: &str) -> String {
    let host = quoted(&unicode_host(host));
    to.if_auth(&format!("\ncredentials {host} {{\n  token = \"{TOKEN_PLACEHOLDER}\"\n}}\n"))
        .to_owned()
}

/// The `host` blocks, with the mirror's token in their URLs. In a host's `credentials` block, that
/// token would replace the user's own token, and would be sent to the host's other services too.
async fn blocks(to: Destination<'_>, hosts: BTreeSet<String>) -> String {
    if hosts.is_empty() {
        return "# This context has no Terraform upstream.\n".to_owned();
    }
    let base = format!("{}{}", to.base, to.if_auth(&path_token::prefix(TOKEN_PLACEHOLDER)));
    let advice = to
        .if_auth("# The mirror's token goes in these URLs. Percent-encode any ?, # or % in it.\n");
    let others = |host: String| async move {
        let lookup = to.lookup.with_short_deadline();
        let services = other_services::of(&to.mirror.documents, &lookup, &host)
            .await
            .inspect_err(|why| other_services::warn_of_loss(to.lookup, &host, why));
        (host, services.ok().flatten().unwrap_or_default())
    };
    let others = futures_util::future::join_all(hosts.into_iter().map(others)).await;
    format!("{advice}{}", render_host_blocks(&host_blocks(others.into_iter().collect(), &base)))
}

async fn by_host_blocks(to: Destination<'_>) -> String {
    format!("{WHERE_TO}{}", blocks(to, hosts::hosts(to.mirror, to.lookup).await.hosts).await)
}

/// The parts for other files are in block comments, so the whole snippet can go in
/// `~/.terraformrc`.
async fn for_terragrunt(to: Destination<'_>) -> String {
    let (scheme, host, path) = to.parts();
    let served = hosts::hosts(to.mirror, to.lookup).await.hosts;
    // For `tfr:///`, Terragrunt picks a token by the name in the URL, without the port. An IPv6
    // address cannot name a `credentials` block, and a served host's block is the user's own.
    let is_free = |name: &&str| !name.starts_with('[') && !served.contains(*name);
    let own_name = host.split(':').next().filter(is_free);
    let own_name = own_name.filter(|_| (scheme, path) == ("https", ""));
    let own = own_name.map(|name| credentials(to, name)).unwrap_or_default();
    let blocks = blocks(to, served).await + &own;
    let default_host = match (scheme, path) {
        ("https", "") => format!(
            "/* Add to the environment, for `tfr:///` sources. They then come from the first\n   upstream that has them, whichever tool is run.\n\nexport TG_TF_DEFAULT_REGISTRY_HOST='{host}'\n*/\n"
        ),
        ("https", _) => {
            "# `tfr:///` sources go past the mirror: they need it at an address with no path.\n"
                .into()
        }
        _ => "# `tfr:///` sources go past the mirror: they need its https address.\n".into(),
    };
    let git = git::setup::configuration(to).await.replace("*/", "%2A/");
    let trust = "# Git may ignore SSL_CERT_FILE: if the mirror's CA is private, name it in http.sslCAInfo.\n";
    let trust = if scheme == "https" { trust } else { "" };
    format!(
        "# Add to ~/.terraformrc, also for OpenTofu: Terragrunt never reads ~/.tofurc.
# If you have a ~/.tofurc, OpenTofu reads only that, so add it there too.
{blocks}
/* For git sources:

{git}{trust}*/

{default_host}
# A `tfr://HOST/` source that names its registry goes past a shared mirror. To catch those too,
# run Terragrunt under `plugmirror exec`, with this mirror as its --parent.
"
    )
}

fn by_network_mirror(to: Destination<'_>) -> String {
    let (scheme, host, _) = to.parts();
    let warning = "# Terraform accepts only https here: use the mirror's https address.\n";
    let warning = if scheme == "https" { "" } else { warning };
    let url = quoted(&format!("{}/terraform/mirror/", to.base));
    format!(
        "{WHERE_TO}{warning}provider_installation {{\n  network_mirror {{\n    url = {url}\n  }}\n}}\n{}",
        credentials(to, host)
    )
}

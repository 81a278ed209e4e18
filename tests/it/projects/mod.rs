//! What `prefetch` and `export` read from a project's files.

mod broken;
mod generic_host;
mod git_sources;
mod installed;
mod not_mirrored;
mod reading;
mod stacks;
mod terragrunt;
mod tools;
mod upgrades;
mod variables;

use crate::prefetch::held;
use crate::support::archives::tar_gz;
use crate::support::*;

/// Prefetches the folder `infra`, and fails if anything in it cannot be mirrored.
const PREFETCH: [&str; 7] =
    ["prefetch", "infra", "--strict", "--platform", "linux_amd64", "--default-host", HOST];

const TERRAFORM: &str = "registry.terraform.io";
const OPENTOFU: &str = "registry.opentofu.org";

/// A configuration in which `registry` stands in for each of `hosts`, as an upstream of its own.
pub fn public_config(registry: &Registry, hosts: &[&str]) -> String {
    let upstream =
        |host| format!("{{url: '{}', name: {host}, serves: [{host}]}}", registry.api.url);
    let upstreams: Vec<String> = hosts.iter().map(upstream).collect();
    format!("contexts: {{default: {{terraform: [{}]}}}}", upstreams.join(", "))
}

/// Each file's path is on its first line, and a line that starts with `--- ` begins the next.
fn write_files(cli: &Cli, folder: &str, files: &str) {
    for file in files.split("\n--- ") {
        let (path, content) = file.split_once('\n').unwrap_or((file, ""));
        cli.write(&format!("{folder}/{path}"), content);
    }
}

fn requires(name: &str, constraint: &str) -> String {
    format!(
        "terraform {{\n  required_providers {{\n    {name} = {{ source = \"acme/{name}\", version = \"{constraint}\" }}\n  }}\n}}\n"
    )
}

fn calls(label: &str, source: &str) -> String {
    format!("module \"{label}\" {{\n  source = \"{source}\"\n}}\n")
}

fn unit(source: &str) -> String {
    format!("terraform {{\n  source = \"{source}\"\n}}\n")
}

/// A registry with versions 1.0.0, 2.0.0 and 3.0.0 of each of these providers.
async fn registry_with(providers: &[&str]) -> Registry {
    let registry = Registry::start().await;
    for name in providers {
        for version in ["1.0.0", "2.0.0", "3.0.0"] {
            registry.publish(Eco::Provider, name, version, version);
        }
    }
    registry
}

fn publish_module(registry: &Registry, name: &str, version: &str, files: &[(&str, &str)]) {
    let files: Vec<_> = files.iter().map(|(path, text)| (*path, text.as_bytes())).collect();
    registry.publish_archive(Eco::Module, name, version, tar_gz(&files));
}

/// `NAME@VERSION` of each held provider and module, in order.
async fn releases(cli: &Cli) -> Vec<String> {
    let short = |file: &String| {
        let release = file.split_once(":acme/").filter(|(kind, _)| *kind != "git")?.1;
        Some(release.replace("/aws@", "@").replace(" linux_amd64", ""))
    };
    let mut releases: Vec<String> = held(cli).await.iter().filter_map(short).collect();
    releases.sort();
    releases
}

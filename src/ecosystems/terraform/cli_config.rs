//! The CLI configuration that `exec` gives Terraform: the user's own, then the mirror's.
//!
//! With `TF_CLI_CONFIG_FILE` set, Terraform reads no other file, so the user's are all copied
//! in, `credentials.tfrc.json` included. Everything here blocks.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::project::{literal, parse_hcl};
use super::setup::{HostBlocks, as_typed, hcl_value, quoted, render_host_blocks};
use crate::base::error::{Error, Result};
use crate::base::json::{self, Object};
use crate::base::reference::normal_host;
use crate::base::text;
use crate::config::Environment;
use crate::ecosystems::common::launch::write_private;
use crate::ecosystems::common::stand_ins::Placed;

pub const CONFIG_VARIABLE: &str = "TF_CLI_CONFIG_FILE";

#[derive(Clone)]
pub struct Additions {
    pub hosts: HostBlocks,
    /// Patterns of the providers that must come through `network_mirror`.
    pub unsigned: BTreeSet<String>,
    pub network_mirror: String,
}

/// The files that the CLI would read, in its order.
fn users_files(environment: &Environment, tool: &str) -> Vec<PathBuf> {
    // Inside another `exec`, the tool's own file is the one that its stand-in there would give it.
    let outer = Placed::find(environment, Path::new(tool))
        .and_then(|outer| outer.value_of(environment, CONFIG_VARIABLE));
    let named = environment.path(CONFIG_VARIABLE).or_else(|| environment.path("TERRAFORM_CONFIG"));
    if let Some(chosen) = outer.map(PathBuf::from).or(named) {
        return vec![chosen];
    }
    let is_tofu = tool == "tofu";
    let Some(home) = environment.path("HOME") else { return Vec::new() };
    let xdg = environment
        .path("XDG_CONFIG_HOME")
        .filter(|_| is_tofu)
        .map(|folder| folder.join("opentofu"));
    let mains = [
        is_tofu.then(|| home.join(".tofurc")),
        Some(home.join(".terraformrc")),
        xdg.as_ref().map(|folder| folder.join("tofurc")),
    ];
    let folder =
        [Some(home.join(".terraform.d")), xdg].into_iter().flatten().find(|folder| folder.is_dir());
    let is_configuration = |path: &PathBuf| {
        [".tfrc", ".tfrc.json"].iter().any(|ending| path.to_string_lossy().ends_with(ending))
    };
    let others =
        folder.and_then(|folder| std::fs::read_dir(folder).ok()).into_iter().flatten().flatten();
    let others: BTreeSet<PathBuf> =
        others.map(|entry| entry.path()).filter(is_configuration).collect();
    mains.into_iter().flatten().find(|path| path.exists()).into_iter().chain(others).collect()
}

/// Rewrites JSON settings as HCL, because the one merged file cannot mix the two syntaxes.
fn json_as_hcl(settings: &Object) -> String {
    fn body(fields: &Object, nested_blocks: bool) -> String {
        let field = |(key, value): (&String, &Value)| match value {
            Value::Array(blocks) if nested_blocks && blocks.iter().all(Value::is_object) => blocks
                .iter()
                .filter_map(Value::as_object)
                .map(|block| format!("{key} {{\n{}}}\n", body(block, false)))
                .collect(),
            Value::Object(block) if nested_blocks => {
                format!("{key} {{\n{}}}\n", body(block, false))
            }
            Value::Null => String::new(),
            _ => format!("{} = {}\n", name(key), hcl_value(value, "")),
        };
        fields.iter().map(field).collect()
    }
    fn name(key: &str) -> String {
        if key.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'_') {
            key.to_owned()
        } else {
            quoted(key)
        }
    }
    let mut hcl = String::new();
    for (key, value) in settings {
        let objects = value
            .as_array()
            .map_or(std::slice::from_ref(value), Vec::as_slice)
            .iter()
            .filter_map(Value::as_object);
        match key.as_str() {
            "credentials" | "credentials_helper" | "host" | "oci_credentials" => {
                for (label, fields) in objects.flatten() {
                    hcl += &format!(
                        "{key} {} {{\n{}}}\n",
                        quoted(label),
                        body(&fields.as_object().cloned().unwrap_or_default(), false)
                    );
                }
            }
            "provider_installation" => {
                hcl += &format!(
                    "{key} {{\n{}}}\n",
                    objects.map(|methods| body(methods, true)).collect::<String>()
                )
            }
            _ => hcl += &body(&Object::from_iter([(key.clone(), value.clone())]), true),
        }
    }
    hcl
}

/// Writes the configuration for `terraform` or `tofu`, and returns what the user should be told.
pub fn write(
    path: &Path,
    environment: &Environment,
    tool: &str,
    mut additions: Additions,
) -> Result<Vec<&'static str>> {
    let mut warnings = Vec::new();
    let (mut merged, mut chooses_installation) = (String::new(), false);
    for file in users_files(environment, tool).into_iter().filter(|file| file.exists()) {
        let mut source = text::read_file(&file).map_err(Error::malformed)?;
        if source.trim_start().starts_with('{') {
            source = json_as_hcl(
                &json::parse(source.as_bytes()).map_err(|error| error.about(file.display()))?,
            );
        }
        // The CLI's older HCL allows things that this parser does not; such a file is only copied.
        let body = parse_hcl(&source).unwrap_or_default();
        chooses_installation |=
            source.lines().any(|line| line.trim_start().starts_with("provider_installation"));
        for block in body.blocks().filter(|block| block.identifier() == "host") {
            let host = block.labels().first().and_then(|label| normal_host(label.as_str()));
            let theirs = block
                .body()
                .attributes()
                .find(|attribute| attribute.key() == "services")
                .map(|services| literal(services.expr()));
            if let Some((ours, Value::Object(theirs))) =
                host.and_then(|host| additions.hosts.get_mut(&host)).zip(theirs)
            {
                ours.extend(
                    theirs.into_iter().filter(|(service, _)| {
                        service != "providers.v1" && service != "modules.v1"
                    }),
                );
            }
        }
        merged += &format!("{source}\n");
    }
    if chooses_installation
        && merged.lines().any(|line| line.trim_start().starts_with("network_mirror"))
    {
        warnings.push(
            "your CLI configuration has a `network_mirror` of its own, and its providers go past this mirror"
        );
    }
    // The mirror's `host` blocks go last, because the CLI uses the later of two for one host.
    merged += &render_host_blocks(&additions.hosts);
    if chooses_installation && !additions.unsigned.is_empty() {
        warnings.push(
            "your CLI configuration has its own `provider_installation`, so providers without a signature are not set up"
        );
    } else if !additions.unsigned.is_empty() {
        let typed = |pattern: &String| {
            pattern.split_once('/').map(|(host, rest)| format!("{}/{rest}", as_typed(host)))
        };
        let (url, patterns) = (
            quoted(&additions.network_mirror),
            hcl_value(&additions.unsigned.iter().filter_map(typed).collect(), ""),
        );
        merged += &format!(
            "provider_installation {{\n  network_mirror {{\n    url = {url}\n    include = {patterns}\n  }}\n  direct {{\n    exclude = {patterns}\n  }}\n}}\n"
        );
    }
    write_private(path, &merged).map(|()| warnings)
}

//! Merges a tool's CLI configuration files as the tool itself does.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::Value;

use super::syntax::{self, CliValue, Fields, field, list};
use crate::base::json::Object;
use crate::base::{Secret, normal_host};

#[derive(Clone, Default)]
pub struct CliSettings {
    /// The services in each `host` block.
    pub hosts: BTreeMap<String, Object>,
    /// The tokens by host. A `credentials` block without a token still disables the helper there.
    pub tokens: BTreeMap<String, Option<Secret>>,
    /// The name and the arguments of the `credentials_helper`.
    pub helper: Option<(String, Vec<String>)>,
    /// The kind and the settings of each method in the first `provider_installation`.
    pub installation: Option<Vec<(String, Fields)>>,
    /// All other settings. Those that are recognised have been checked to have the right type.
    pub others: Fields,
    pub comments: Vec<String>,
    /// Why the first faulty file was skipped. The tools skip such a file too.
    pub error: Option<String>,
}

impl CliSettings {
    /// Adds the next file, unless `source` could not be read or has a mistake.
    pub fn add(&mut self, path: &Path, source: &Result<String, String>) {
        let mut next = self.clone();
        let added = source.clone().and_then(|source| {
            next.add_text(&source, path.parent().unwrap_or(path))
                .map_err(|problem| format!("{}, {problem}", path.display()))
        });
        match added {
            Ok(()) => *self = next,
            Err(error) => self.error = self.error.take().or(Some(error)),
        }
    }

    fn add_text(&mut self, source: &str, folder: &Path) -> Result<(), String> {
        let body = syntax::parse(source, &mut self.comments)?;
        // For these settings the last one in a file wins, but an earlier file wins over a later.
        let earlier_files = std::mem::take(&mut self.others);
        for (name, node) in body {
            self.set(&name, node, folder)
                .ok_or_else(|| format!("`{name}` has a value of the wrong type"))?;
        }
        earlier_files.into_iter().for_each(|(name, node)| self.set_other(name, node));
        Ok(())
    }

    /// Applies one top-level setting. Returns `None` if its value has the wrong type.
    fn set(&mut self, name: &str, node: CliValue, folder: &Path) -> Option<()> {
        let lower_case = name.to_ascii_lowercase();
        match lower_case.as_str() {
            "host" => {
                for (host, mut body) in by_host(&node)? {
                    body.retain(|(key, _)| key.eq_ignore_ascii_case("services"));
                    let blocks = CliValue::List(body.into_iter().map(|(_, node)| node).collect());
                    let service = |(name, node): (String, CliValue)| (name, node.to_json());
                    self.hosts.insert(host, blocks.body()?.into_iter().map(service).collect());
                }
            }
            "credentials" => {
                for (host, body) in by_host(&node)? {
                    let token = field(&body, "token").and_then(CliValue::text);
                    self.tokens.insert(host, token.map(Secret::new));
                }
            }
            "credentials_helper" => {
                for (helper, body) in labelled(&node)? {
                    let arguments = field(&body, "args").map(CliValue::texts).unwrap_or_default();
                    self.helper = Some((helper, arguments));
                }
            }
            // Unlike other names, the tools recognise this name only in lower case.
            "provider_installation" if name == lower_case => {
                self.installation.get_or_insert(labelled(&node)?);
            }
            "disable_checkpoint"
            | "disable_checkpoint_signature"
            | "plugin_cache_may_break_dependency_lock_file" => {
                let is_set = match node.to_json() {
                    Value::Bool(is_set) => is_set,
                    other => other.as_str()?.parse().ok()?,
                };
                if is_set {
                    self.set_other(lower_case, CliValue::Plain(true.into()));
                }
            }
            "plugin_cache_dir" if node.text()?.is_empty() => {}
            "plugin_cache_dir" => self.set_other(lower_case, node),
            "providers" | "provisioners" => {
                let paths =
                    node.body().filter(|body| body.iter().all(|(_, path)| path.text().is_some()));
                self.set_other(lower_case, CliValue::Block(paths?));
            }
            "registry_protocols" => self.set_other(name.to_owned(), CliValue::Block(node.body()?)),
            "oci_default_credentials" => {
                let body = with_absolute_paths(node.body()?, folder);
                self.set_other(name.to_owned(), CliValue::Block(body));
            }
            // An unknown setting is passed on, since a newer tool may know it. A name without an
            // underscore is dropped: it may match an internal field, which the tools would fill.
            _ if name.is_ascii() && name.contains('_') => self.others.push((name.to_owned(), node)),
            _ => {}
        }
        Some(())
    }

    /// Overrides a setting, or those fields of a block that `node` has.
    fn set_other(&mut self, name: String, node: CliValue) {
        match (self.others.iter_mut().find(|(existing, _)| *existing == name), node) {
            (Some((_, CliValue::Block(body))), CliValue::Block(fields)) => {
                body.retain(|(key, _)| field(&fields, key).is_none());
                body.extend(fields);
            }
            (Some((_, existing)), node) => *existing = node,
            (None, node) => self.others.push((name, node)),
        }
    }

    /// OpenTofu's `request_timeout_seconds`.
    pub fn timeout(&self) -> Option<u64> {
        let protocols = field(&self.others, "registry_protocols")?.body()?;
        let seconds = field(&protocols, "request_timeout_seconds")?.to_json();
        seconds.as_u64().or_else(|| seconds.as_str()?.parse().ok())
    }
}

/// The label and body of each block in `node`, as in `credentials "label" { body }`.
pub fn labelled(node: &CliValue) -> Option<Vec<(String, Fields)>> {
    let mut blocks = Vec::new();
    for (label, node) in node.body()? {
        let repeated = if let CliValue::List(items) = node { items } else { vec![node] };
        for block in repeated {
            blocks.push((label.clone(), block.body()?));
        }
    }
    Some(blocks)
}

/// Like [`labelled`], but skips a block whose label is not a host name, as the tools do.
fn by_host(node: &CliValue) -> Option<Vec<(String, Fields)>> {
    let blocks = labelled(node)?.into_iter();
    Some(blocks.filter_map(|(label, body)| Some((normal_host(&label)?, body))).collect())
}

/// Makes `docker_style_config_files` absolute. OpenTofu resolves them from its configuration's
/// folder, and `exec` gives it a copy of the configuration in another folder.
fn with_absolute_paths(mut body: Fields, folder: &Path) -> Fields {
    for (_, files) in body.iter_mut().filter(|(key, _)| key == "docker_style_config_files") {
        let absolute = |file: String| std::path::absolute(folder.join(file)).ok();
        let paths = files.texts().into_iter().filter_map(absolute);
        *files = list(paths.map(|path| path.display().to_string()));
    }
    body
}

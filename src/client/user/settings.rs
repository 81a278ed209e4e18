//! What a tool's CLI configuration files come to, taken together as the tool takes them.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::Value;

use super::syntax::{self, Body, Node, field};
use crate::base::json::Object;
use crate::base::reference::normal_host;
use crate::base::secret::Secret;

#[derive(Clone, Default)]
pub struct Settings {
    /// The services in each `host` block.
    pub hosts: BTreeMap<String, Object>,
    /// A `credentials` block may have no token, and then keeps the helper from being asked.
    pub tokens: BTreeMap<String, Option<Secret>>,
    /// The name and the arguments of the `credentials_helper`.
    pub helper: Option<(String, Vec<String>)>,
    /// The kind and the settings of each method in the first `provider_installation`.
    pub installation: Option<Vec<(String, Body)>>,
    /// The rest, of which each is of a type that the tools accept.
    pub others: Body,
    pub comments: Vec<String>,
    /// Why a file was left out. The tools leave out such a file too.
    pub fault: Option<String>,
}

impl Settings {
    /// Adds the next file, unless `source` could not be read or has a mistake.
    pub fn add(&mut self, path: &Path, source: &Result<String, String>) {
        let mut next = self.clone();
        let added = source.clone().and_then(|source| {
            next.add_text(&source, path.parent().unwrap_or(path))
                .map_err(|problem| format!("{}, {problem}", path.display()))
        });
        match added {
            Ok(()) => *self = next,
            Err(fault) => self.fault = self.fault.take().or(Some(fault)),
        }
    }

    fn add_text(&mut self, source: &str, folder: &Path) -> Result<(), String> {
        let file = syntax::parse(source)?;
        self.comments.extend(file.comments);
        // Where the tools take the last of two settings in one file, they take the first file's.
        let earlier_files = std::mem::take(&mut self.others);
        for (name, node) in file.body {
            self.set(&name, node, folder)
                .ok_or_else(|| format!("`{name}` has a value of the wrong type"))?;
        }
        earlier_files.into_iter().for_each(|(name, node)| self.set_other(name, node));
        Ok(())
    }

    fn set(&mut self, name: &str, node: Node, folder: &Path) -> Option<()> {
        let lower_case = name.to_ascii_lowercase();
        match lower_case.as_str() {
            "host" => {
                for (host, body) in by_host(&node)? {
                    let services =
                        body.iter().filter(|(key, _)| key.eq_ignore_ascii_case("services"));
                    let services =
                        services.map(|(_, node)| node.body()).collect::<Option<Vec<_>>>()?;
                    let service = |(name, node): (String, Node)| (name, node.to_json());
                    self.hosts.insert(host, services.concat().into_iter().map(service).collect());
                }
            }
            "credentials" => {
                for (host, body) in by_host(&node)? {
                    self.tokens
                        .insert(host, field(&body, "token").and_then(Node::text).map(Secret::new));
                }
            }
            "credentials_helper" => {
                for (helper, body) in labelled(&node)? {
                    self.helper =
                        Some((helper, field(&body, "args").map(Node::texts).unwrap_or_default()));
                }
            }
            // Unlike the others, the tools know this name only in lower case.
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
                    self.set_other(lower_case, Node::Plain(true.into()));
                }
            }
            "plugin_cache_dir" if node.text()?.is_empty() => {}
            "plugin_cache_dir" => self.set_other(lower_case, node),
            "providers" | "provisioners" => {
                let paths =
                    node.body().filter(|body| body.iter().all(|(_, path)| path.text().is_some()));
                self.set_other(lower_case, Node::Block(paths?));
            }
            "registry_protocols" => self.set_other(name.to_owned(), Node::Block(node.body()?)),
            "oci_default_credentials" => {
                let body = with_whole_paths(node.body()?, folder);
                self.set_other(name.to_owned(), Node::Block(body));
            }
            // A name without an underscore may be that of a field inside the tools, which they would
            // try to fill. Any other is passed on, since a newer tool may know it.
            _ if name.is_ascii() && name.contains('_') => self.others.push((name.to_owned(), node)),
            _ => {}
        }
        Some(())
    }

    /// Overrides a setting, or those fields of a block that `node` has.
    fn set_other(&mut self, name: String, node: Node) {
        match (self.others.iter_mut().find(|(own, _)| *own == name), node) {
            (Some((_, Node::Block(body))), Node::Block(fields)) => {
                body.retain(|(key, _)| field(&fields, key).is_none());
                body.extend(fields);
            }
            (Some((_, own)), node) => *own = node,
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

/// Each label with its block.
pub fn labelled(node: &Node) -> Option<Vec<(String, Body)>> {
    let mut blocks = Vec::new();
    for (label, node) in node.body()? {
        let repeated = if let Node::List(items) = node { items } else { vec![node] };
        for block in repeated {
            blocks.push((label.clone(), block.body()?));
        }
    }
    Some(blocks)
}

/// The tools pass over a block whose label is no host name.
fn by_host(node: &Node) -> Option<Vec<(String, Body)>> {
    let blocks = labelled(node)?.into_iter();
    Some(blocks.filter_map(|(label, body)| Some((normal_host(&label)?, body))).collect())
}

/// OpenTofu looks for these files beside its configuration, of which it gets a copy elsewhere.
fn with_whole_paths(mut body: Body, folder: &Path) -> Body {
    for (_, files) in body.iter_mut().filter(|(key, _)| key == "docker_style_config_files") {
        let whole = |file: String| std::path::absolute(folder.join(file)).ok();
        let paths = files.texts().into_iter().filter_map(whole);
        *files = Node::List(paths.map(|path| Node::Plain(path.to_string_lossy().into())).collect());
    }
    body
}

//! What the files of one folder declare.

use std::collections::BTreeMap;

use hcl::{Block, Body};
use serde_json::Value;

use super::{attribute, label, literal, parse_hcl};
use crate::base::text;
use crate::ecosystems::terraform::address::PUBLIC_HOSTS;

/// The fallback for a file that fails to parse: this parser is stricter than Terraform's in places,
/// such as a repeated key in an object. It parses a formatted file's top-level blocks one by one,
/// and reduces a block that still fails to the lines that name packages.
fn needed_blocks(source: &str) -> Option<Body> {
    let (mut blocks, mut lines, mut has_block) = (Vec::new(), source.lines(), false);
    while let Some(first) = lines.next() {
        if !first.starts_with(char::is_alphabetic) {
            continue;
        }
        let is_open = first.trim_end().ends_with('{');
        let inner: Vec<&str> = if is_open {
            lines.by_ref().take_while(|line| !line.starts_with('}')).collect()
        } else {
            Vec::new()
        };
        let with = |lines: &[&str]| {
            parse_hcl(&format!("{first}\n{}\n{}", lines.join("\n"), if is_open { "}" } else { "" }))
                .ok()
        };
        let is_needed = |line: &&str| {
            line.strip_prefix("  ")
                .and_then(|line| line.split_once('='))
                .is_some_and(|(key, _)| ["source", "version", "provider"].contains(&key.trim_end()))
        };
        let own_lines: Vec<&str> = inner.iter().copied().filter(is_needed).collect();
        let must_be_whole =
            ["terraform", "check", "run"].iter().any(|kind| first.starts_with(kind));
        blocks.extend(
            with(&inner).or_else(|| with(&own_lines).filter(|_| !must_be_whole))?.into_blocks(),
        );
        has_block |= is_open;
    }
    has_block.then(|| blocks.into_iter().collect())
}

/// A `source` and its `version`, either of which an override file may replace.
#[derive(Clone, Default)]
pub struct Requirement {
    pub source: Option<String>,
    pub version: Option<String>,
    /// The file that gave a module call its `source`.
    pub file: String,
}

impl Requirement {
    fn update(&mut self, fields: &Value) {
        let text = |value: &Value| {
            value.as_str().map(str::to_owned).or_else(|| value.as_number().map(ToString::to_string))
        };
        self.source = text(&fields["source"]).or(self.source.take());
        // The old syntax, `aws = "~> 2.0"`, gives the version as a string instead of an object.
        self.version = text(&fields["version"]).or_else(|| text(fields)).or(self.version.take());
    }
}

/// What the files of one folder declare.
#[derive(Default)]
pub struct Module {
    pub providers: BTreeMap<String, Requirement>,
    pub calls: BTreeMap<String, Requirement>,
}

impl Module {
    /// `files` are one folder's, by name. Blocks.
    pub fn parse(
        mut files: Vec<(String, Vec<u8>)>,
        default_host: &str,
        mistakes: &mut Vec<String>,
    ) -> Module {
        let mut module = Module::default();
        // Where `.tf` and `.tofu` files disagree, the client's own kind comes last and so wins.
        let is_own = |name: &str| name.contains(".tofu") != (default_host == PUBLIC_HOSTS[0]);
        files.sort_by_key(|(name, _)| (name.contains("override."), is_own(name), name.clone()));
        for (name, bytes) in files {
            // Only names and versions are read, so a comment in some legacy code page does no harm.
            let source = text::decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes));
            let before = module.calls.clone();
            let read = match name.to_ascii_lowercase().ends_with(".json") {
                true => serde_json::from_str(&source)
                    .map(|document| module.add_json(&document))
                    .map_err(|cause| cause.to_string()),
                false => parse_hcl(&source)
                    .or_else(|problem| needed_blocks(&source).ok_or(problem))
                    .map(|body| module.add_hcl(&body)),
            };
            for (label, call) in &mut module.calls {
                if before.get(label).is_none_or(|earlier| earlier.source != call.source) {
                    call.file.clone_from(&name);
                }
            }
            mistakes.extend(read.err().map(|problem| format!("cannot parse {name}: {problem}")));
        }
        module
    }

    fn add_hcl(&mut self, body: &Body) {
        for block in body.blocks() {
            // A `check` block may hold a data source, and a test's `run` block may call a module.
            match block.identifier() {
                "check" => self.add_hcl(block.body()),
                "run" => {
                    // The label is made unique, because a `run` in another file, or one of the
                    // module's own calls, may have the same one.
                    let labels = vec![format!("{}#{}", label(block), self.calls.len()).into()];
                    let call = |call: &Block| Block { labels: labels.clone(), ..call.clone() };
                    self.add_hcl(&block.body().blocks().map(call).collect());
                }
                _ => {}
            }
            let fields = ["source", "version", "provider"].into_iter().filter_map(|name| {
                Some((name.to_owned(), literal(attribute(block.body(), name)?)))
            });
            self.add_block(block.identifier(), label(block), &Value::Object(fields.collect()));
            let required = block.body().blocks().filter(|inner| {
                block.identifier() == "terraform" && inner.identifier() == "required_providers"
            });
            for entry in required.flat_map(|inner| inner.body().attributes()) {
                self.providers
                    .entry(entry.key().to_owned())
                    .or_default()
                    .update(&literal(entry.expr()));
            }
        }
    }

    /// In JSON every level of a block may be an object or a list of them.
    fn add_json(&mut self, document: &Value) {
        fn members(value: &Value) -> Vec<(&String, &Value)> {
            let objects = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
            objects
                .iter()
                .filter_map(Value::as_object)
                .flatten()
                .filter(|(key, _)| *key != "//")
                .collect()
        }
        for (identifier, blocks) in members(document) {
            for (label, body) in members(blocks) {
                match (identifier.as_str(), label.as_str()) {
                    ("terraform", "required_providers") => {
                        members(body).into_iter().for_each(|(name, fields)| {
                            self.providers.entry(name.clone()).or_default().update(fields)
                        });
                    }
                    ("module" | "provider", _) => {
                        self.add_block(identifier, label, body.get(0).unwrap_or(body))
                    }
                    _ => members(body)
                        .into_iter()
                        .for_each(|(_, fields)| self.add_block(identifier, label, fields)),
                }
            }
        }
    }

    fn add_block(&mut self, identifier: &str, label: &str, fields: &Value) {
        match identifier {
            "module" => self.calls.entry(label.to_owned()).or_default().update(fields),
            "provider" => self
                .providers
                .entry(label.to_owned())
                .or_default()
                .update(&serde_json::json!({"version": fields["version"]})),
            "resource" | "data" | "ephemeral" => {
                let chosen = fields["provider"]
                    .as_str()
                    .and_then(|text| text.trim_start_matches("${").split(['.', '}', '[']).next());
                let name = chosen.or_else(|| label.split('_').next()).unwrap_or_default();
                self.providers.entry(name.to_owned()).or_default();
            }
            _ => {}
        }
    }
}

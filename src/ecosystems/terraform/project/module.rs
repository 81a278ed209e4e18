//! What the files of one folder declare.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::place::Place;
use super::source::{Problems, gap_in_draft};
use super::variables::constant;
use crate::base::text;
use crate::ecosystems::terraform::address::PUBLIC_HOSTS;
use crate::ecosystems::terraform::language::{Block, Expression, Value, parse_file};

#[derive(Default)]
pub struct Module {
    pub providers: BTreeMap<String, Requirement>,
    pub calls: BTreeMap<String, ModuleBlock>,
    /// The default of each variable that has one.
    pub defaults: BTreeMap<String, Expression>,
    /// Its `locals` blocks, as if they stood in one file.
    pub locals: Block,
}

/// A provider's `source` and `version`, either of which an override file may replace.
#[derive(Default)]
pub struct Requirement {
    pub source: Option<String>,
    pub version: Option<String>,
    pub file: String,
}

#[derive(Default)]
pub struct ModuleBlock {
    pub attributes: BTreeMap<String, Rc<Expression>>,
    /// The file that gave it its `source`.
    pub file: String,
}

fn schema(kind: &str, key: &str) -> Option<usize> {
    match (kind, key) {
        ("", "terraform" | "locals") | ("terraform", "required_providers") | ("run", "module") => {
            Some(0)
        }
        ("", "module" | "provider" | "variable" | "check" | "run") => Some(1),
        ("" | "check", "resource" | "data" | "ephemeral") => Some(2),
        _ => None,
    }
}

/// The fallback for a file that fails to parse: this parser is stricter than Terraform's in places,
/// and a generated file may be only a draft. It parses a formatted file's top-level blocks one by one,
/// and reduces a block that still fails to the lines that name packages.
fn needed_blocks(source: &str) -> Option<Block> {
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
            let block =
                format!("{first}\n{}\n{}", lines.join("\n"), if is_open { "}" } else { "" });
            parse_file("", block.as_bytes(), schema).ok()
        };
        let is_needed = |line: &&str| {
            line.strip_prefix("  ")
                .and_then(|line| line.split_once('='))
                .is_some_and(|(key, _)| ["source", "version", "provider"].contains(&key.trim_end()))
        };
        let own_lines: Vec<&str> = inner.iter().copied().filter(is_needed).collect();
        let must_be_whole =
            ["terraform", "check", "run"].iter().any(|kind| first.starts_with(kind));
        blocks.extend(with(&inner).or_else(|| with(&own_lines).filter(|_| !must_be_whole))?.blocks);
        has_block |= is_open;
    }
    has_block.then(|| Block { blocks, ..Block::default() })
}

impl Module {
    /// `files` are one folder's.
    pub fn parse(mut files: Vec<Place>, default_host: &str, problems: &mut Problems) -> Module {
        let mut module = Module::default();
        // Where `.tf` and `.tofu` files disagree, the client's own kind comes last and so wins.
        let is_own = |name: &str| name.contains(".tofu") != (default_host == PUBLIC_HOSTS[0]);
        files.sort_by_cached_key(|file| (file.name().contains("override."), is_own(&file.name())));
        for file in files {
            let Some(bytes) = problems.note(file.read()).flatten() else { continue };
            let source =
                || text::decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes));
            let parsed = parse_file(&file.name(), &bytes, schema)
                .or_else(|problem| needed_blocks(&source()).ok_or(problem));
            match parsed {
                Ok(parsed) => module.add(parsed.blocks, &file.to_string()),
                Err(_) if let Some(gap) = gap_in_draft(&source()) => {
                    problems.cannot_evaluate(&file.to_string(), "contents", &gap);
                }
                Err(problem) => problems.mistakes.push(format!("cannot parse {file}: {problem}")),
            }
        }
        module
    }

    fn add(&mut self, blocks: Vec<Block>, file: &str) {
        for block in blocks {
            match block.kind.as_str() {
                "module" => {
                    let call = self.calls.entry(block.label.clone()).or_default();
                    if block.attribute("source").is_some() || call.file.is_empty() {
                        call.file = file.to_owned();
                    }
                    call.attributes.extend(block.attributes);
                }
                "terraform" => {
                    for (name, entry) in
                        block.blocks_of("required_providers").flat_map(|all| &all.attributes)
                    {
                        let entry = Value::deferred(constant(entry)).drafted();
                        // The old syntax, `aws = "~> 2.0"`, gives the version alone.
                        let version =
                            entry.select(Some("version")).unwrap_or_else(|_| entry.clone());
                        self.require(name, entry.select(Some("source")).ok(), Some(version), file);
                    }
                }
                "provider" => {
                    let version =
                        block.attribute("version").and_then(|version| constant(version).ok());
                    self.require(&block.label, None, version, file);
                }
                "resource" | "data" | "ephemeral" => {
                    let chosen = block.attribute("provider").and_then(provider_named_by);
                    let implied = block.label.split('_').next().unwrap_or_default();
                    self.require(chosen.unwrap_or(implied), None, None, file);
                }
                "variable" => {
                    let default = block.attribute("default").cloned();
                    self.defaults.extend(default.map(|default| (block.label, default)));
                }
                "locals" => self.locals.blocks.push(block),
                // A `check` block may hold a data source, and a test's `run` block may call a module.
                "check" => self.add(block.blocks, file),
                "run" => {
                    // The label is made unique, because a `run` in another file, or one of the
                    // module's own calls, may have the same one.
                    let label = format!("{}#{}", block.label, self.calls.len());
                    let labelled = |call| Block { label: label.clone(), ..call };
                    self.add(block.blocks.into_iter().map(labelled).collect(), file);
                }
                _ => {}
            }
        }
    }

    fn require(&mut self, name: &str, source: Option<Value>, version: Option<Value>, file: &str) {
        let text = |value: Option<Value>| Some(value?.as_text().ok()?.to_string());
        let (source, version) = (text(source), text(version));
        let provider = self.providers.entry(name.to_owned()).or_default();
        if source.is_some() || version.is_some() || provider.file.is_empty() {
            provider.file = file.to_owned();
        }
        provider.source = source.or(provider.source.take());
        provider.version = version.or(provider.version.take());
    }
}

/// The `aws` of a resource's `provider = aws.west`, which JSON and old files put in quotes.
fn provider_named_by(expression: &Expression) -> Option<&str> {
    match expression {
        Expression::Variable(name) => Some(name.as_str()),
        Expression::Traversal(traversal) => provider_named_by(&traversal.expr),
        Expression::String(text) => text.split(['.', '[']).next(),
        Expression::StringTemplate(template) => {
            provider_named_by(&template.as_single_element()?.as_interpolation()?.expr)
        }
        _ => None,
    }
}

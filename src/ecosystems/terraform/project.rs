//! What a Terraform configuration will ask a registry for, read from its files.

use std::collections::{BTreeMap, BTreeSet};

use hcl::{Block, Body, Expression};
use serde_json::Value;

use super::address::{MODULE, PROVIDER, PUBLIC_HOSTS};
use crate::base::kind::Kind;
use crate::base::reference::Reference;
use crate::base::text;
use crate::ecosystems::common::NotMirrored;

pub const LOCK_FILE: &str = ".terraform.lock.hcl";
const ENDINGS: [&str; 4] = [".tf", ".tf.json", ".tofu", ".tofu.json"];

/// The HCL parser recurses, so deep nesting could overflow its stack. Deeper files are refused
/// before parsing, and the parser runs on a thread with a large stack.
const DEEPEST_NESTING: usize = 200;
const PARSER_STACK: usize = 256 << 20;

pub fn is_configuration(path: &str) -> bool {
    let name = path.rsplit('/').next().unwrap_or(path).to_ascii_lowercase();
    !name.starts_with(['.', '#']) && ENDINGS.iter().any(|ending| name.ends_with(ending))
}

/// Blocks.
pub fn parse_hcl(source: &str) -> Result<Body, String> {
    let source = source.replace("\r\n", "\n") + "\n";
    let depths = source.bytes().scan(0_usize, |depth, byte| {
        *depth = if b"([{".contains(&byte) {
            *depth + 1
        } else {
            depth.saturating_sub(b")]}".contains(&byte).into())
        };
        Some(*depth)
    });
    if depths.max().is_some_and(|deepest| deepest > DEEPEST_NESTING) {
        return Err(format!("it nests more than {DEEPEST_NESTING} deep"));
    }
    let parse = move || match hcl::edit::parser::parse_body(&source) {
        Ok(body) => Ok(Body::from(body)),
        // The parser's full message quotes the line, which in a CLI configuration may hold a token.
        Err(error) => Err(format!("line {}: {}", error.location().line(), error.message())),
    };
    let parser = std::thread::Builder::new()
        .stack_size(PARSER_STACK)
        .spawn(parse)
        .map_err(|cause| cause.to_string())?;
    parser.join().unwrap_or_else(|_| Err("the HCL parser failed on it".to_owned()))
}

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

fn attribute<'a>(body: &'a Body, name: &str) -> Option<&'a Expression> {
    body.attributes().find(|attribute| attribute.key() == name).map(|attribute| attribute.expr())
}

/// A literal as JSON. Anything computed becomes the text `${…}`.
pub fn literal(expression: &Expression) -> Value {
    serde_json::to_value(hcl::Value::from(expression.clone())).unwrap_or_default()
}

fn label(block: &Block) -> &str {
    block.labels().first().map_or("", |label| label.as_str())
}

/// A provider's entry in a lock file.
#[derive(Clone)]
pub struct Locked {
    pub reference: Reference,
    pub hashes: Vec<String>,
}

/// Blocks.
pub fn parse_lock_file(source: &str) -> Result<Vec<Locked>, String> {
    let locked = |block: &Block| {
        let version = attribute(block.body(), "version").map(literal).unwrap_or_default();
        let version = version
            .as_str()
            .ok_or_else(|| format!("the provider {} has no `version`", label(block)))?;
        let hashes = attribute(block.body(), "hashes").map(literal).unwrap_or_default();
        let hashes = hashes.as_array().into_iter().flatten().filter_map(Value::as_str).map(
            |hash| match hash.starts_with("h1:") {
                true => hash.to_owned(),
                false => hash.to_lowercase(),
            },
        );
        Ok(Locked {
            reference: Reference::of_kind(PROVIDER, &format!("{}@{version}", label(block)))?,
            hashes: hashes.collect(),
        })
    };
    parse_hcl(source)?
        .blocks()
        .filter(|block| block.identifier() == "provider")
        .map(locked)
        .collect()
}

/// A `source` and its `version`, either of which an override file may replace.
#[derive(Clone, Default)]
struct Requirement {
    source: Option<String>,
    version: Option<String>,
    /// The file that gave a module call its `source`.
    file: String,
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
    providers: BTreeMap<String, Requirement>,
    calls: BTreeMap<String, Requirement>,
}

/// What a configuration needs, with its local modules followed.
#[derive(Default)]
pub struct Needs {
    pub providers: Vec<Reference>,
    /// Each with the `//subdirectory` that is called.
    pub modules: Vec<(Reference, String)>,
    /// Sources that the client fetches by itself, past the mirror.
    pub not_mirrored: Vec<NotMirrored>,
    pub mistakes: Vec<String>,
    pub root: String,
    /// The folders that were reached, the root included.
    pub folders: BTreeSet<String>,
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

/// Resolves `path` relative to `folder`. The result has `/` between its parts.
fn join(folder: &str, path: &str) -> String {
    let mut parts: Vec<&str> = Vec::new();
    for part in folder.split('/').chain(path.split(['/', '\\'])) {
        match part {
            ".." if parts.last().is_some_and(|last| *last != "..") => drop(parts.pop()),
            "" | "." => {}
            _ => parts.push(part),
        }
    }
    format!("{}{}", if folder.starts_with('/') { "/" } else { "" }, parts.join("/"))
}

impl Needs {
    /// Follows local module calls from `root`. `read` gives a folder's configuration files, and
    /// addresses without a host get `default_host`. Blocks.
    pub fn gather(
        root: &str,
        default_host: &str,
        mut read: impl FnMut(&str) -> Result<Vec<(String, Vec<u8>)>, String>,
    ) -> Needs {
        let (mut needs, mut pending) =
            (Needs { root: join(root, ""), ..Needs::default() }, vec![join(root, "")]);
        while let Some(folder) = pending.pop() {
            if needs.folders.len() >= 10_000 || !needs.folders.insert(folder.clone()) {
                continue;
            }
            let files = read(&folder).unwrap_or_else(|problem| {
                needs.mistakes.push(problem);
                Vec::new()
            });
            let module = Module::parse(files, default_host, &mut needs.mistakes);
            for (name, Requirement { source, version, .. }) in module.providers {
                let source = source.unwrap_or_else(|| name.clone());
                let source =
                    if source.contains('/') { source } else { format!("hashicorp/{source}") };
                if source != "hashicorp/terraform" && !source.starts_with("terraform.io/builtin/") {
                    let provider = needs.reference(
                        PROVIDER,
                        &source,
                        version.as_deref(),
                        default_host,
                        &folder,
                    );
                    needs.providers.extend(provider);
                }
            }
            for Requirement { source, version, file } in module.calls.into_values() {
                let source = source.unwrap_or_default();
                let (address, subdir) = source.split_once("//").unwrap_or((&source, ""));
                let is_address = matches!(address.split('/').count(), 3 | 4)
                    && !source.contains("::")
                    && !source.contains(['?', '@', '$']);
                let is_shorthand =
                    ["github.com/", "bitbucket.org/"].iter().any(|host| source.starts_with(host));
                if ["./", "../", ".\\", "..\\"].iter().any(|start| source.starts_with(start)) {
                    pending.push(join(&folder, &source));
                } else if is_address && !is_shorthand && !source.starts_with('/') {
                    let module =
                        needs.reference(MODULE, address, version.as_deref(), default_host, &folder);
                    needs.modules.extend(module.map(|module| (module, subdir.to_owned())));
                } else {
                    needs.not_mirrored.push(NotMirrored {
                        file,
                        source,
                        reason: "it is not from a registry".to_owned(),
                        remedy: "publish the module in a registry, or copy it into the project"
                            .to_owned(),
                    });
                }
            }
        }
        needs
    }

    fn reference(
        &mut self,
        kind: Kind,
        source: &str,
        version: Option<&str>,
        default_host: &str,
        folder: &str,
    ) -> Option<Reference> {
        let host = if source.split('/').count() > kind.depth() {
            String::new()
        } else {
            format!("{default_host}/")
        };
        let version = version.filter(|version| !version.trim().is_empty()).unwrap_or("*");
        let reference = Reference::of_kind(kind, &format!("{host}{source}@{version}"));
        reference.map_err(|problem| self.mistakes.push(format!("in {folder}: {problem}"))).ok()
    }
}

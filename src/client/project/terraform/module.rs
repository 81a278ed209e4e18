//! What the files of one folder declare, once its override files are merged in.

use std::collections::BTreeMap;

use super::blocks::blocks_in;
use super::files::{ModuleFiles, is_override};
use super::problems::Problems;
use super::tool::{Tool, ToolHint};
use super::variables::{Attributes, Declarations, constant, text_of};
use super::vfs::VfsPath;
use crate::hcl::{Block, Value, names_in_reference};

#[derive(Default)]
pub struct Module {
    /// The entries of `required_providers`, by their local names.
    required: BTreeMap<String, Requirement>,
    /// The blocks that use a provider, keyed by `[block kind, type, name]` for a resource and by
    /// `["provider", name, alias]` for a provider. An override file replaces entries by key.
    uses: BTreeMap<[String; 3], ProviderUse>,
    pub calls: BTreeMap<String, ModuleBlock>,
    pub declared: Declarations,
    /// The `backend`, `cloud` or `state_store` block. It is empty if the module has none.
    pub backend: Block,
    /// Syntax that only one of the tools accepts.
    pub hints: Vec<ToolHint>,
}

#[derive(Clone)]
pub struct Requirement {
    pub source: String,
    pub version: Option<String>,
    pub file: String,
}

struct ProviderUse {
    /// The provider's local name.
    provider: String,
    /// The version constraint, which only a `provider` block can have.
    version: Option<String>,
    file: String,
}

#[derive(Default)]
pub struct ModuleBlock {
    pub attributes: Attributes,
    /// The file that sets the block's `source`.
    pub file: String,
}

/// The file whose blocks are being added, and the tool that reads it.
struct SourceFile {
    file: String,
    is_override: bool,
    is_opentofu: bool,
}

impl Module {
    /// `files` are one folder's, with the override files last.
    pub fn parse(files: &[VfsPath], is_opentofu: bool, problems: &mut Problems) -> Module {
        let mut module = Module::default();
        for file in files {
            let is_override = is_override(&file.name());
            let origin = SourceFile { file: file.to_string(), is_override, is_opentofu };
            blocks_in(file, problems).into_iter().for_each(|block| module.add(block, &origin));
        }
        module
    }

    /// Reads a Terraform stack's own files. Each block that has a source becomes a call, named by
    /// its kind and label, such as `component.app`.
    pub fn parse_stack(files: &[VfsPath], problems: &mut Problems) -> Module {
        let mut module = Module::default();
        for file in files {
            let origin =
                SourceFile { file: file.to_string(), is_override: false, is_opentofu: false };
            for block in blocks_in(file, problems) {
                let label = match block.kind.as_str() {
                    "component" | "stack" => block.label,
                    "removed" => module.calls.len().to_string(),
                    _ => {
                        module.add_setting(&block, &origin);
                        continue;
                    }
                };
                let attributes = block.attributes.into_iter().collect();
                let call = ModuleBlock { attributes, file: origin.file.clone() };
                module.calls.insert(format!("{}.{label}", block.kind), call);
            }
        }
        module
    }

    /// Adds what `init` installs for a root module's test file.
    pub fn add_test(&mut self, file: &VfsPath, is_opentofu: bool, problems: &mut Problems) {
        for (position, block) in blocks_in(file, problems).into_iter().enumerate() {
            // The name is unique, so it cannot replace a block of the module or of another test.
            let name = format!("{} in {file}, block {position}", block.label);
            let file = file.to_string();
            match block.kind.as_str() {
                "provider" if is_opentofu => {
                    let version = text_of(&block, "version");
                    let usage = ProviderUse { provider: block.label, version, file };
                    self.uses.insert([block.kind, name, String::new()], usage);
                }
                "run" if let Some(call) = block.blocks_of("module").next() => {
                    let is_argument =
                        |(name, _): &(String, _)| !matches!(&**name, "source" | "version");
                    let arguments =
                        block.blocks_of("variables").flat_map(|all| all.attributes.clone());
                    let attributes = arguments.filter(is_argument).chain(call.attributes.clone());
                    self.calls.insert(name, ModuleBlock { attributes: attributes.collect(), file });
                }
                _ => {}
            }
        }
    }

    fn add(&mut self, block: Block, origin: &SourceFile) {
        self.hints.extend(exclusive_syntax(&block));
        match block.kind.as_str() {
            "module" => {
                let call = self.calls.entry(block.label.clone()).or_default();
                if block.attribute("source").is_some() || call.file.is_empty() {
                    call.file.clone_from(&origin.file);
                }
                call.attributes.extend(block.attributes);
            }
            "terraform" => block.blocks.iter().for_each(|inner| self.add_setting(inner, origin)),
            "provider" => {
                let alias = text_of(&block, "alias").unwrap_or_default();
                let key = [block.kind.clone(), block.label.clone(), alias];
                let version = text_of(&block, "version");
                if version.is_some() || !self.uses.contains_key(&key) {
                    let file = origin.file.clone();
                    self.uses.insert(key, ProviderUse { provider: block.label, version, file });
                }
            }
            // Terraform accepts an override of an ephemeral resource, but does not apply it.
            "ephemeral" if origin.is_override && !origin.is_opentofu => {}
            "resource" | "data" | "ephemeral" | "action" => {
                let key = [block.kind.clone(), block.label.clone(), block.second_label.clone()];
                self.add_use(key, &block, origin);
            }
            "import" => self.add_import(&block, origin),
            "variable" => {
                self.declared.variables.entry(block.label).or_default().extend(block.attributes)
            }
            "locals" => self.declared.locals.blocks.push(block),
            // A `check` block may hold a data source.
            "check" => block.blocks.into_iter().for_each(|inner| self.add(inner, origin)),
            _ => {}
        }
    }

    /// Adds one of the blocks inside `terraform`.
    fn add_setting(&mut self, block: &Block, origin: &SourceFile) {
        match (block.kind.as_str(), block.label.as_str()) {
            ("required_providers", _) => {
                // An override file replaces a whole entry, including the old entry's `source`.
                for (name, entry) in &block.attributes {
                    let entry = Value::deferred(constant(entry)).with_placeholders();
                    let text = |value: Value| Some(value.as_text().ok()?.to_string());
                    let source = entry.select(Some("source")).ok().and_then(text);
                    // The old syntax, `aws = "~> 2.0"`, gives the version alone.
                    let version = text(entry.select(Some("version")).unwrap_or(entry));
                    let source = source.unwrap_or_else(|| implied_source(name));
                    let file = origin.file.clone();
                    self.required.insert(name.clone(), Requirement { source, version, file });
                }
            }
            ("backend" | "cloud" | "state_store", _) => self.backend = block.clone(),
            _ => {}
        }
    }

    /// Records a block's provider: its `provider` attribute, or else the first word of the resource
    /// type in `key`, such as `aws` for `aws_vpc`.
    fn add_use(&mut self, key: [String; 3], block: &Block, origin: &SourceFile) {
        let reference = block.attribute("provider").map(names_in_reference);
        let chosen = reference.and_then(|names| names.into_iter().next());
        if chosen.is_some() || !self.uses.contains_key(&key) {
            let [_, resource_type, _] = &key;
            let implied = || resource_type.split('_').next().unwrap_or_default().to_lowercase();
            let provider = chosen.unwrap_or_else(implied);
            let file = origin.file.clone();
            self.uses.insert(key, ProviderUse { provider, version: None, file });
        }
    }

    fn add_import(&mut self, block: &Block, origin: &SourceFile) {
        let target = block.attribute("to").map(names_in_reference).unwrap_or_default();
        let [modules @ .., resource_type, name] = &target[..] else { return };
        let mut kind = "import".to_owned();
        if origin.is_opentofu {
            // OpenTofu counts every import, so each import gets a key of its own.
            kind = format!("import {}", self.uses.len());
        } else if modules.first().is_some_and(|first| first == "module") {
            return;
        }
        self.add_use([kind, resource_type.clone(), name.clone()], block, origin);
    }

    /// The blocks whose providers `init` installs.
    fn uses(&self) -> impl Iterator<Item = &ProviderUse> {
        // For Terraform, a resource's own block says which provider imports it.
        let is_declared = |[kind, resource_type, name]: &[String; 3]| {
            let resource = || ["resource".to_owned(), resource_type.clone(), name.clone()];
            kind == "import" && self.uses.contains_key(&resource())
        };
        let counted = self.uses.iter().filter(move |(key, _)| !is_declared(key));
        counted.map(|(_, usage)| usage).filter(|usage| !usage.provider.is_empty())
    }

    /// Every requirement on a provider that is not built in. A provider may have several.
    pub fn requirements(&self) -> Vec<Requirement> {
        let of_use = |ProviderUse { provider, version, file }: &ProviderUse| {
            let source = match self.required.get(provider) {
                Some(_) if version.is_none() => return None,
                Some(required) => required.source.clone(),
                None => implied_source(provider),
            };
            Some(Requirement { source, version: version.clone(), file: file.clone() })
        };
        let all = self.required.values().cloned().chain(self.uses().filter_map(of_use));
        all.filter(|requirement| !is_built_in(&requirement.source)).collect()
    }

    /// Whether this module, whose files contain `text`, seems to rely on a variable, a local or a
    /// provider requirement in `other`, which holds further files of the same folder.
    pub fn relies_on(&self, other: &Module, text: &str) -> bool {
        let is_declared_there = |usage: &ProviderUse| {
            other.required.contains_key(&usage.provider)
                && !self.required.contains_key(&usage.provider)
        };
        let locals = other.declared.locals.blocks.iter().flat_map(|block| &block.attributes);
        let mut references = (other.declared.variables.keys().map(|name| format!("var.{name}")))
            .chain(locals.map(|(name, _)| format!("local.{name}")));
        let is_used = |reference: String| {
            let continues_name = |next: char| next.is_alphanumeric() || matches!(next, '_' | '-');
            text.split(&reference).skip(1).any(|after| !after.starts_with(continues_name))
        };
        references.any(is_used)
            || (self.required.is_empty() && !other.required.is_empty())
            || self.uses().any(is_declared_there)
    }
}

/// The host that `localterraform.com` stands for in the root module in `folder`.
pub fn generic_host_in(folder: &VfsPath, tool: &Tool) -> Option<String> {
    let files = ModuleFiles::configuration(folder).ok()?.read_by(tool.is_opentofu);
    let module = Module::parse(&files, tool.is_opentofu, &mut Problems::default());
    tool.host_settings.host_for(&module.backend)
}

/// Whether the folder seems to be a complete module for Terraform, which ignores `.tofu` files.
pub fn is_complete_for_terraform(files: &ModuleFiles) -> bool {
    // Any problem is reported when the project itself is read.
    let parse = |files: Vec<VfsPath>| Module::parse(&files, false, &mut Problems::default());
    let text: String = files.read_by(false).iter().filter_map(VfsPath::text).collect();
    !files.has_only_tofu_files()
        && !parse(files.read_by(false)).relies_on(&parse(files.additions()), &text)
}

/// The source of a provider that has only a local name.
fn implied_source(name: &str) -> String {
    if name == "terraform" { "terraform.io/builtin/terraform" } else { name }.to_owned()
}

pub fn is_built_in(source: &str) -> bool {
    source.to_lowercase().starts_with("terraform.io/builtin/")
}

/// Detects syntax that only one of the two tools accepts.
fn exclusive_syntax(block: &Block) -> Option<ToolHint> {
    let has = |kind| block.blocks_of(kind).next().is_some();
    let (is_opentofu, syntax) = match block.kind.as_str() {
        "language" => (true, "a `language` block"),
        "terraform" if has("encryption") => (true, "an `encryption` block"),
        "provider" if block.attribute("for_each").is_some() => (true, "`for_each` on a provider"),
        "action" => (false, "an `action` block"),
        "terraform" if has("state_store") => (false, "a `state_store` block"),
        "resource" | "data" | "ephemeral" | "module"
            if block.blocks_of("lifecycle").any(|inner| inner.attribute("enabled").is_some()) =>
        {
            (true, "`enabled` in a `lifecycle` block")
        }
        _ => return None,
    };
    Some(ToolHint { is_opentofu, reason: format!("it has {syntax}") })
}

//! What the files of one folder declare, once its override files are merged in.

use std::collections::BTreeMap;

use super::blocks::blocks_in;
use super::files::{Files, is_override};
use super::place::Place;
use super::problems::Problems;
use super::tool::Sign;
use super::variables::{Attributes, Declarations, constant};
use crate::hcl::{Block, Value, names_in_reference};

#[derive(Default)]
pub struct Module {
    /// The entries of `required_providers`, by their local names.
    required: BTreeMap<String, Requirement>,
    /// The blocks that use a provider, by their kind and what tells them from others of that kind.
    users: BTreeMap<[String; 3], User>,
    pub calls: BTreeMap<String, ModuleBlock>,
    pub declared: Declarations,
    pub backend: Backend,
    /// Syntax that only one of the tools accepts.
    pub signs: Vec<Sign>,
}

#[derive(Clone)]
pub struct Requirement {
    pub source: String,
    pub version: Option<String>,
    pub file: String,
}

struct User {
    /// The provider's local name.
    provider: String,
    /// Only a `provider` block can have one.
    version: Option<String>,
    file: String,
}

#[derive(Default)]
pub struct ModuleBlock {
    pub attributes: Attributes,
    /// The file that gave it its `source`.
    pub file: String,
}

/// Where a local state is kept. With a remote backend these are the defaults, where a state that has
/// yet to be migrated is.
#[derive(Default)]
pub struct Backend {
    pub path: Option<String>,
    pub workspace_dir: Option<String>,
}

/// The file that is being added, and who reads it.
struct Origin {
    file: String,
    is_override: bool,
    is_opentofu: bool,
}

impl Module {
    /// `files` are one folder's, with the override files last.
    pub fn parse(files: &[Place], is_opentofu: bool, problems: &mut Problems) -> Module {
        let mut module = Module::default();
        for file in files {
            let is_override = is_override(&file.name());
            let origin = Origin { file: file.to_string(), is_override, is_opentofu };
            blocks_in(file, problems).into_iter().for_each(|block| module.add(block, &origin));
        }
        module
    }

    /// Adds what `init` installs for a root module's test file.
    pub fn add_test(&mut self, file: &Place, is_opentofu: bool, problems: &mut Problems) {
        for (position, block) in blocks_in(file, problems).into_iter().enumerate() {
            // No block of the module itself or of another test can have this name.
            let (name, file) =
                (format!("{} in {file}, block {position}", block.label), file.to_string());
            match block.kind.as_str() {
                "provider" if is_opentofu => {
                    let user =
                        User { version: text_of(&block, "version"), provider: block.label, file };
                    self.users.insert([block.kind, name, String::new()], user);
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

    fn add(&mut self, block: Block, origin: &Origin) {
        self.signs.extend(sign_in(&block));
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
                if version.is_some() || !self.users.contains_key(&key) {
                    let file = origin.file.clone();
                    self.users.insert(key, User { provider: block.label, version, file });
                }
            }
            // Terraform accepts an override of an ephemeral resource, but does not apply it.
            "ephemeral" if origin.is_override && !origin.is_opentofu => {}
            "resource" | "data" | "ephemeral" | "action" => {
                let key = [block.kind.clone(), block.label.clone(), block.second_label.clone()];
                self.add_user(key, &block, origin);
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
    fn add_setting(&mut self, block: &Block, origin: &Origin) {
        match (block.kind.as_str(), block.label.as_str()) {
            ("required_providers", _) => {
                // An override file replaces a whole entry, and does not keep the `source` of the old one.
                for (name, entry) in &block.attributes {
                    let entry = Value::deferred(constant(entry)).drafted();
                    let text = |value: Value| Some(value.as_text().ok()?.to_string());
                    let source = entry.select(Some("source")).ok().and_then(text);
                    // The old syntax, `aws = "~> 2.0"`, gives the version alone.
                    let version = text(entry.select(Some("version")).unwrap_or(entry));
                    let source = source.unwrap_or_else(|| implied_source(name));
                    let file = origin.file.clone();
                    self.required.insert(name.clone(), Requirement { source, version, file });
                }
            }
            ("backend", "local") => {
                let [path, workspace_dir] =
                    ["path", "workspace_dir"].map(|key| text_of(block, key));
                self.backend = Backend { path, workspace_dir };
            }
            ("backend" | "cloud" | "state_store", _) => self.backend = Backend::default(),
            _ => {}
        }
    }

    /// The second part of `key` is a resource's type, whose first word names its provider unless the
    /// block names another.
    fn add_user(&mut self, key: [String; 3], block: &Block, origin: &Origin) {
        let reference = block.attribute("provider").map(names_in_reference);
        let chosen = reference.and_then(|names| names.into_iter().next());
        if chosen.is_some() || !self.users.contains_key(&key) {
            let [_, resource_type, _] = &key;
            let implied = || resource_type.split('_').next().unwrap_or_default().to_lowercase();
            let provider = chosen.unwrap_or_else(implied);
            self.users.insert(key, User { provider, version: None, file: origin.file.clone() });
        }
    }

    fn add_import(&mut self, block: &Block, origin: &Origin) {
        let target = block.attribute("to").map(names_in_reference).unwrap_or_default();
        let [modules @ .., resource_type, name] = &target[..] else { return };
        let kind = match origin.is_opentofu {
            // OpenTofu counts every import, and so each gets a key of its own.
            true => format!("import {}", self.users.len()),
            false if modules.first().is_some_and(|first| first == "module") => return,
            false => "import".to_owned(),
        };
        self.add_user([kind, resource_type.clone(), name.clone()], block, origin);
    }

    /// The blocks whose providers `init` installs.
    fn users(&self) -> impl Iterator<Item = &User> {
        // For Terraform, a resource's own block says which provider imports it.
        let is_declared = |[kind, resource_type, name]: &[String; 3]| {
            let resource = || ["resource".to_owned(), resource_type.clone(), name.clone()];
            kind == "import" && self.users.contains_key(&resource())
        };
        let counted = self.users.iter().filter(move |(key, _)| !is_declared(key));
        counted.map(|(_, user)| user).filter(|user| !user.provider.is_empty())
    }

    /// Every demand on a provider. Those on the same one add up.
    pub fn requirements(&self) -> Vec<Requirement> {
        let of_user = |User { provider, version, file }: &User| {
            let source = match self.required.get(provider) {
                Some(_) if version.is_none() => return None,
                Some(required) => required.source.clone(),
                None => implied_source(provider),
            };
            Some(Requirement { source, version: version.clone(), file: file.clone() })
        };
        let all = self.required.values().cloned().chain(self.users().filter_map(of_user));
        all.filter(|requirement| !is_built_in(&requirement.source)).collect()
    }

    /// Whether this module seems incomplete without `other`, which is more files of its folder.
    /// `text` is that of its own files.
    pub fn leans_on(&self, other: &Module, text: &str) -> bool {
        let is_declared_there = |user: &User| {
            other.required.contains_key(&user.provider)
                && !self.required.contains_key(&user.provider)
        };
        let locals = other.declared.locals.blocks.iter().flat_map(|block| &block.attributes);
        let mut references = (other.declared.variables.keys().map(|name| format!("var.{name}")))
            .chain(locals.map(|(name, _)| format!("local.{name}")));
        let is_used = |reference: String| {
            let goes_on = |next: char| next.is_alphanumeric() || matches!(next, '_' | '-');
            text.split(&reference).skip(1).any(|after| !after.starts_with(goes_on))
        };
        references.any(is_used)
            || (self.required.is_empty() && !other.required.is_empty())
            || self.users().any(is_declared_there)
    }
}

/// Whether Terraform, which passes over a folder's `.tofu` files, seems to lack nothing for that.
pub fn is_whole_without_opentofus(files: &Files) -> bool {
    // Any problem is reported when the project itself is read.
    let parse = |files: Vec<Place>| Module::parse(&files, false, &mut Problems::default());
    let text: String = files.read_by(false).iter().filter_map(Place::text).collect();
    !files.has_only_opentofus()
        && !parse(files.read_by(false)).leans_on(&parse(files.additions()), &text)
}

fn text_of(block: &Block, attribute: &str) -> Option<String> {
    Some(constant(block.attribute(attribute)?).ok()?.as_text().ok()?.to_string())
}

/// The source of a provider that has only a local name.
fn implied_source(name: &str) -> String {
    if name == "terraform" { "terraform.io/builtin/terraform" } else { name }.to_owned()
}

pub fn is_built_in(source: &str) -> bool {
    source.to_lowercase().starts_with("terraform.io/builtin/")
}

fn sign_in(block: &Block) -> Option<Sign> {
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
    Some(Sign { is_opentofu, reason: format!("it has {syntax}") })
}

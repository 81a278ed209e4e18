//! Generates a project, and the providers and modules that it may use.

use std::collections::BTreeMap;
use std::fmt;

use fastrand::Rng;
use serde_json::json;

use super::syntax::{self, Block};
use super::versions::{Version, Versions};
use crate::support::{Eco, HOST};

pub const PUBLIC_HOSTS: [&str; 2] = ["registry.terraform.io", "registry.opentofu.org"];
const PROVIDERS: [&str; 4] = ["ant", "bee", "cat", "dog"];
/// Each may call those before it.
const MODULES: [&str; 2] = ["leaf", "trunk"];
const SUBFOLDER: &str = "modules/a@b";

/// The texts of files by their paths. One that starts with `-> ` is a symbolic link.
pub type Files = BTreeMap<String, String>;

/// Which client it is, and so which syntax it knows.
#[derive(Clone, Copy)]
pub struct Language {
    pub is_opentofu: bool,
    pub minor: u32,
}

pub struct Release {
    pub eco: Eco,
    pub name: &'static str,
    pub version: Version,
    pub files: Files,
}

pub struct Case {
    /// The project is in the folder `root`.
    pub files: Files,
    pub releases: Vec<Release>,
    /// What `prefetch` is given.
    pub target: String,
    /// Whether `prefetch` has reason to fetch more than this client installs.
    pub may_fetch_more: bool,
    /// Whether it may have a constraint that no version fits.
    pub is_wild: bool,
}

struct Generator {
    random: Rng,
    versions: Versions,
    language: Language,
    has_tofu_files: bool,
    /// Whether sources and versions may be made of locals and variables.
    may_compute: bool,
    /// The registry modules that may be called, with their versions.
    callable: Vec<(&'static str, Vec<Version>)>,
    /// The package that is being made.
    files: Files,
    names: usize,
}

/// One module's blocks, before they are dealt out to files.
#[derive(Default)]
struct Draft {
    blocks: Vec<Block>,
    overrides: Vec<Block>,
}

impl Case {
    pub fn generate(seed: u64, language: Language) -> Case {
        let mut random = Rng::with_seed(seed);
        // A project that serves both tools must install under both, so its constraints are tame.
        let (is_wild, has_tofu_files, has_lock_file) = match random.u8(..10) {
            0..4 => (true, false, false),
            4..7 => (false, true, random.u8(..4) == 0),
            7 => (false, false, true),
            _ => (false, false, false),
        };
        let versions = Versions::new(random.fork(), is_wild);
        let may_compute = match (language.is_opentofu, language.minor) {
            (true, 12..) => true,
            (true, _) | (false, 15..) => random.bool(),
            _ => false,
        };
        let (callable, files) = Default::default();
        let mut generator = Generator {
            random,
            versions,
            language,
            has_tofu_files,
            may_compute,
            callable,
            files,
            names: 0,
        };
        let releases = generator.releases();
        let main = generator.module("root", 2);
        generator.surround_root(has_lock_file);
        let is_whole_folder = generator.one_in(4);
        Case {
            files: generator.files,
            releases,
            target: format!("top/{}", if is_whole_folder { "root" } else { &main }),
            may_fetch_more: has_tofu_files || has_lock_file || is_whole_folder,
            is_wild,
        }
    }
}

impl Generator {
    fn one_in(&mut self, count: u8) -> bool {
        self.random.u8(..count) == 0
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    fn name(&mut self) -> String {
        self.names += 1;
        format!("n{}", self.names)
    }

    fn write(&mut self, path: String, blocks: Vec<Block>) {
        let text = syntax::file(&path, blocks, &mut self.random);
        self.files.insert(path.trim_start_matches("./").to_owned(), text);
    }

    fn releases(&mut self) -> Vec<Release> {
        let mut releases = Vec::new();
        for name in PROVIDERS {
            let release =
                |version| Release { eco: Eco::Provider, name, version, files: Files::new() };
            releases.extend(self.versions.list(Eco::Provider).into_iter().map(release));
        }
        for name in MODULES {
            let list = self.versions.list(Eco::Module);
            for version in list.clone() {
                self.module(".", 0);
                self.module(SUBFOLDER, 1);
                let files = std::mem::take(&mut self.files);
                releases.push(Release { eco: Eco::Module, name, version, files });
            }
            self.callable.push((name, list));
        }
        releases
    }

    /// Writes a module that calls local ones down to `depth`, and gives the path of one of its files.
    fn module(&mut self, folder: &str, depth: usize) -> String {
        let (mut draft, is_root) = (Draft::default(), folder == "root");
        for _ in 0..self.random.usize(..if is_root { 5 } else { 2 }) {
            self.provider_user(&mut draft, is_root);
        }
        for _ in 0..self.random.usize(..if is_root { 4 } else { 2 }) {
            self.call(&mut draft, folder, depth);
        }
        let [json, other_json] = [(); 2].map(|()| self.pick(&["", "", ".json"]));
        // These names only look like those of override files and of an editor's leftovers.
        let stem = self.pick(&["main", "main", "nooverride", "#main", "z.override"]);
        let main = format!("{folder}/{stem}.tf{json}");
        self.write(main.clone(), draft.blocks);
        let requirements = self.requirements();
        self.write(format!("{folder}/versions.tf{other_json}"), vec![requirements]);
        if self.has_tofu_files && self.one_in(2) {
            let requirements = self.requirements();
            self.write(format!("{folder}/versions.tofu{other_json}"), vec![requirements]);
        }
        for stem in ["a_override", "override"] {
            let mut blocks = std::mem::take(&mut draft.overrides);
            if self.one_in(5) {
                blocks.push(self.requirements());
            }
            if !blocks.is_empty() {
                let ending = self.pick(&["tf", "tf.json"]);
                self.write(format!("{folder}/{stem}.{ending}"), blocks);
            }
        }
        if self.one_in(5) {
            let ignored =
                self.pick(&[".hidden.tf", "main.tf~", "#main.tf#", "OLD.TF", "main.tf.bak"]);
            self.write(format!("{folder}/{ignored}"), vec![Block::new("provider", &["absent"])]);
        }
        main
    }

    fn provider_constraint(&mut self) -> Option<String> {
        (!self.one_in(3)).then(|| self.versions.constraint(Eco::Provider, &[]))
    }

    fn requirements(&mut self) -> Block {
        let mut required = Block::new("required_providers", &[]);
        for name in PROVIDERS {
            if !self.one_in(3) {
                continue;
            }
            let (other, private) = (self.pick(&PROVIDERS), format!("{HOST}/acme/"));
            let start = self.pick(&["acme/", "acme/", "ACME/", "hashicorp/", "", &private]);
            let source = format!("{start}{}", self.pick(&[name, name, other]));
            let entry = match (self.provider_constraint(), self.random.u8(..6)) {
                (Some(version), 0) => json!(version),
                (Some(version), 1) => json!({"version": version}),
                (Some(version), _) => json!({"source": source, "version": version}),
                (None, _) => json!({"source": source}),
            };
            required = required.set(name, entry);
        }
        Block::new("terraform", &[]).with(required)
    }

    /// Adds a block that may make `init` install a provider.
    fn provider_user(&mut self, draft: &mut Draft, is_root: bool) {
        let (name, provider, other) = (self.name(), self.pick(&PROVIDERS), self.pick(&PROVIDERS));
        let resource_type = format!("{provider}{}", self.pick(&["_thing", "_big_thing", ""]));
        let Language { is_opentofu, minor } = self.language;
        let kind = match self.random.u8(..6) {
            0 if minor >= 11 => "ephemeral",
            1 if minor >= 14 && !is_opentofu => "action",
            2 => "data",
            _ => "resource",
        };
        let plain = |kind| Block::new(kind, &[&resource_type, &name]);
        let names_another = self.one_in(3);
        let choose =
            |block: Block| if names_another { block.refer("provider", other) } else { block };
        let import = |target: String| Block::new("import", &[]).refer("to", &target).set("id", "x");
        let block = match self.random.u8(..10) {
            0 | 1 => {
                let aliased = Block::new("provider", &[provider]).set("alias", &*name);
                if self.one_in(3) {
                    draft
                        .overrides
                        .push(aliased.clone().maybe("version", self.provider_constraint()));
                }
                aliased.maybe("version", self.provider_constraint())
            }
            2 => {
                let condition = format!("data.{resource_type}.{name}.id != null");
                let assertion = Block::new("assert", &[]).compute("condition", &condition);
                let check = Block::new("check", &[&name]).with(choose(plain("data")));
                check.with(assertion.set("error_message", "x"))
            }
            3 if is_root => choose(import(format!("{resource_type}.{name}"))),
            4 if is_root => import(format!("module.absent[\"a.b\"].{resource_type}.{name}[0]")),
            5 if is_root => {
                draft.blocks.push(choose(plain("resource")));
                import(format!("{resource_type}.{name}"))
            }
            6 if self.one_in(2) => Block::new("resource", &["terraform_data", &name]),
            6 => {
                let removed =
                    Block::new("removed", &[]).refer("from", &format!("{resource_type}.{name}"));
                removed.with(Block::new("lifecycle", &[]).set("destroy", false))
            }
            _ => {
                if self.one_in(3) {
                    draft.overrides.push(plain(kind).refer("provider", self.pick(&PROVIDERS)));
                }
                choose(plain(kind))
            }
        };
        draft.blocks.push(block);
    }

    /// The source of a registry module and perhaps a constraint, if there is one to call yet.
    fn registry_module(&mut self) -> Option<(String, Option<String>)> {
        let (name, listed) = self.random.choice(&self.callable)?.clone();
        let host = if self.one_in(4) { format!("{HOST}/") } else { String::new() };
        let subfolder = if self.one_in(3) { format!("//{SUBFOLDER}") } else { String::new() };
        let version = (!self.one_in(5)).then(|| self.versions.constraint(Eco::Module, &listed));
        Some((format!("{host}acme/{name}/aws{subfolder}"), version))
    }

    /// Writes a module for `folder` to call, and gives its source.
    fn local_module(&mut self, folder: &str, depth: usize) -> String {
        let (name, parent) = (self.name(), folder.rsplit_once('/').map(|(parent, _)| parent));
        let (source, called) = match parent {
            Some(parent) if self.one_in(2) => (format!("../{name}"), format!("{parent}/{name}")),
            None if self.one_in(2) => {
                self.files.insert(format!("{folder}/{name}"), format!("-> ../shared/{name}"));
                (format!("./{name}"), format!("shared/{name}"))
            }
            _ => (format!("./{name}/"), format!("{folder}/{name}")),
        };
        self.module(&called, depth - 1);
        source
    }

    fn call(&mut self, draft: &mut Draft, folder: &str, depth: usize) {
        let call = Block::new("module", &[&self.name()]);
        if depth > 0 && self.one_in(3) {
            return draft.blocks.push(call.set("source", self.local_module(folder, depth)));
        }
        let Some((source, version)) = self.registry_module() else { return };
        if self.one_in(4) {
            let (source, version) = self.registry_module().unwrap();
            let source = Some(source).filter(|_| self.one_in(2));
            draft.overrides.push(call.clone().maybe("source", source).maybe("version", version));
        }
        let mut call = call;
        for (setting, text) in [("source", Some(source)), ("version", version)] {
            call = match text {
                Some(text) if self.may_compute && self.one_in(3) => {
                    call.compute(setting, &self.expression_for(text, draft, folder))
                }
                text => call.maybe(setting, text),
            };
        }
        draft.blocks.push(call);
    }

    /// Declares a local or a variable by which the expression that this gives comes to `text`.
    fn expression_for(&mut self, text: String, draft: &mut Draft, folder: &str) -> String {
        let name = self.name();
        let mut variable = Block::new("variable", &[&name]);
        if !self.language.is_opentofu {
            variable = variable.set("const", true);
        }
        let locals = |value: &str| Block::new("locals", &[]).set(&name, value);
        let (declaration, expression) = match self.random.u8(..6) {
            0 => (locals(&text), format!("local.{name}")),
            1 => {
                draft.overrides.push(locals(&text));
                (locals("overridden"), format!("trimspace(local.{name})"))
            }
            2 => {
                draft.overrides.push(variable.clone().set("default", text));
                (variable.set("default", "overridden"), format!("var.{name}"))
            }
            3 if folder == "root" => {
                self.files
                    .insert(format!("root/{name}.auto.tfvars"), format!("{name} = \"{text}\"\n"));
                (variable.set("default", "overridden"), format!("var.{name}"))
            }
            4 => {
                let declared = format!("object({{ a = optional(string, \"{text}\") }})");
                (
                    variable.refer("type", &declared).set("default", json!({})),
                    format!("var.{name}.a"),
                )
            }
            _ => (variable.set("default", text), format!("var.{name}")),
        };
        draft.blocks.push(declaration);
        expression
    }

    fn test_file(&mut self, path: String) {
        let (source, version) = match self.one_in(3) {
            true => (self.local_module("root", 1), None),
            false => self.registry_module().unwrap(),
        };
        let call = Block::new("module", &[]).set("source", source).maybe("version", version);
        let mut blocks = vec![Block::new("run", &["setup"]).with(call)];
        if self.one_in(3) {
            let kind = self.pick(&["provider", "mock_provider"]);
            blocks.push(Block::new(kind, &[self.pick(&PROVIDERS)]).set("alias", "tested"));
        }
        self.write(path, blocks);
    }

    /// Adds the files that only a root module has.
    fn surround_root(&mut self, has_lock_file: bool) {
        // Terraform evaluates nothing in the sources of the modules that a test leads to.
        // OpenTofu 1.11 crashes on a variable in the source of a module that a test file calls.
        let computes_in_tests = self.language.is_opentofu && self.language.minor >= 12;
        let may_test = computes_in_tests || !self.may_compute;
        for folder in ["root", "root/tests"].into_iter().filter(|_| may_test) {
            let format = self.pick(&["hcl", "json"]);
            if self.one_in(4) {
                self.test_file(format!("{folder}/a.tftest.{format}"));
            }
            if self.has_tofu_files && self.one_in(4) {
                self.test_file(format!("{folder}/a.tofutest.{format}"));
            }
        }
        let is_opentofu = self.language.is_opentofu;
        // OpenTofu takes over what Terraform has recorded.
        let host = PUBLIC_HOSTS[usize::from(is_opentofu && self.one_in(2))];
        let namespace = self.pick(&["acme", "hashicorp"]);
        if has_lock_file {
            let entry = |name| {
                let entry = Block::new("provider", &[&format!("{host}/{namespace}/{name}")]);
                entry.set("version", self.versions.common())
            };
            let entries = PROVIDERS[..2].iter().map(entry).collect();
            self.write("root/.terraform.lock.hcl".to_owned(), entries);
        }
        if self.one_in(6) {
            let name = self.pick(&PROVIDERS);
            let resource = json!({
                "mode": "managed", "type": format!("{name}_thing"), "name": "old",
                "provider": format!("provider[\"{host}/{namespace}/{name}\"]"),
                "instances": [{"schema_version": 0, "attributes": {"id": "x"}}],
            });
            let state = json!({"version": 4, "serial": 1, "lineage": "x", "resources": [resource]});
            self.files.insert("root/terraform.tfstate".to_owned(), state.to_string());
        }
        let tool = if is_opentofu { "opentofu" } else { "terraform" };
        let (name, text) = match self.random.u8(..if is_opentofu { 3 } else { 5 }) {
            0 => (format!(".{tool}-version"), "latest\n".to_owned()),
            1 => (".tool-versions".to_owned(), format!("nodejs 22\n{tool} latest\n")),
            2 => ("mise.toml".to_owned(), format!("[tools]\n{tool} = \"latest\"\n")),
            _ => return,
        };
        let folder = self.pick(&["", "root/"]);
        self.files.insert(format!("{folder}{name}"), text);
    }
}

impl fmt::Display for Case {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "===== the project, for `prefetch {}`", self.target)?;
        self.files.iter().try_for_each(|(path, text)| writeln!(out, "--- {path}\n{text}"))?;
        for Release { eco, name, version, files } in &self.releases {
            writeln!(out, "===== {eco:?} {name} {}", version.listed)?;
            files.iter().try_for_each(|(path, text)| writeln!(out, "--- {path}\n{text}"))?;
        }
        Ok(())
    }
}

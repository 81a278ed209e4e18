//! What a Terraform configuration will fetch, read from its files. Everything here blocks, and but
//! for [`parse_hcl`] must run inside [`on_large_stack`].

mod blocks;
pub mod constraints;
mod files;
mod lock_file;
mod module;
mod needs;
mod place;
mod problems;
mod source;
mod state;
mod tool;
mod tree;
mod types;
pub mod variables;

use std::collections::BTreeSet;

use hcl::{Body, Expression};

use crate::hcl::{Value, on_large_stack, parse_body};
use lock_file::read_lock_file;
use module::Module;

pub use files::{Files, is_configuration, is_project_file};
pub use lock_file::{Locked, address, parse_lock_file};
pub use needs::{Needs, Visits};
pub use place::{Place, Written};
pub use problems::Problems;
pub use source::{Call, Dialect, Package, Repository, Source, SourceText};
pub use tool::{Sign, Tool};
pub use tree::Tree;

pub const LOCK_FILE: &str = ".terraform.lock.hcl";

/// A root module, which `init` would be run in, as one tool reads it.
#[derive(Default)]
pub struct Project {
    /// What messages call it.
    pub name: String,
    pub needs: Needs,
    pub locked: Vec<Locked>,
    pub tool: Tool,
    /// The addresses, in lower case, of the providers that it has in `terraform.d/plugins`.
    pub vendored: BTreeSet<String>,
}

impl Project {
    /// `given` are maps of values for its variables, of which the later win, and its own `.tfvars`
    /// files over all of them.
    pub fn read(folder: &Place, given: Vec<Value>, tool: Tool) -> Project {
        Project::read_between(folder, given, Vec::new(), tool)
    }

    /// The same, with the maps in `last` winning over its files.
    pub fn read_between(
        folder: &Place,
        mut given: Vec<Value>,
        last: Vec<Value>,
        tool: Tool,
    ) -> Project {
        let files = folder.children().unwrap_or_default();
        let mut values: Vec<&Place> =
            files.iter().filter(|file| variables::is_loaded_by_itself(&file.name())).collect();
        values.sort_by_key(|file| file.name().contains(".auto."));
        given.extend(values.into_iter().map(|file| Value::deferred(variables::in_file(file))));
        given.extend(last);
        let mut needs = Needs::of_project(folder, given, &tool);
        let locked =
            lock_file_in(folder).and_then(|file| needs.problems.note(read_lock_file(&file)));
        let (locked, vendored) = (locked.unwrap_or_default(), vendored_in(folder));
        Project { name: folder.to_string(), needs, locked, tool, vendored }
    }
}

/// The tools take these from the folder, and do not ask a registry about them.
fn vendored_in(root: &Place) -> BTreeSet<String> {
    let inside = |folder: &Place| folder.children().unwrap_or_default();
    let hosts = inside(&root.join("terraform.d/plugins"));
    let namespaces: Vec<Place> = hosts.iter().flat_map(inside).collect();
    let providers = namespaces.iter().flat_map(inside).filter(|one| !inside(one).is_empty());
    let address = |provider: Place| {
        let parts = [provider.parent().parent(), provider.parent(), provider];
        parts.map(|part| part.name().to_lowercase()).join("/")
    };
    providers.map(address).collect()
}

/// Where there are several, the one in lower case is taken, which sorts last.
pub fn lock_file_in(folder: &Place) -> Option<Place> {
    folder.children().ok()?.into_iter().rfind(|file| file.name().eq_ignore_ascii_case(LOCK_FILE))
}

/// Whether Terraform, which passes over a folder's `.tofu` files, seems to lack nothing for that.
pub fn is_whole_without_opentofus(files: &Files) -> bool {
    // Any problem is reported when the project itself is read.
    let parse = |files: Vec<Place>| Module::parse(&files, false, &mut Problems::default());
    let text: String = files.read_by(false).iter().filter_map(Place::text).collect();
    !files.has_only_opentofus()
        && !parse(files.read_by(false)).leans_on(&parse(files.additions()), &text)
}

/// Parses a file in which nothing needs evaluating.
pub fn parse_hcl(source: &str) -> Result<Body, String> {
    on_large_stack(|| parse_body(source).map(Body::from))?
}

/// A literal as JSON. Anything computed becomes the text `${…}`.
pub fn literal(expression: &Expression) -> serde_json::Value {
    serde_json::to_value(hcl::Value::from(expression.clone())).unwrap_or_default()
}

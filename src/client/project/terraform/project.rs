//! A root module, with its variable files, its lock file and its vendored providers.

use std::collections::BTreeSet;

use super::files::is_loaded_by_itself;
use super::lock_file::{Locked, lock_file_in, read_lock_file};
use super::{Needs, Place, Tool, variables};
use crate::hcl::Value;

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
    /// `given` and `last` are maps of variable values. From weakest to strongest, values come from
    /// `given`, from the `.tfvars` files that load automatically, and from `last`.
    pub fn read(folder: &Place, mut given: Vec<Value>, last: Vec<Value>, tool: Tool) -> Project {
        let files = folder.children().unwrap_or_default();
        let mut values: Vec<&Place> =
            files.iter().filter(|file| is_loaded_by_itself(&file.name())).collect();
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

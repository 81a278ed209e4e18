//! What a Terraform configuration will fetch, read from its files. Everything here blocks, and but
//! for [`parse_hcl`] must run inside [`on_large_stack`].

pub mod constraints;
mod lock_file;
mod module;
mod needs;
mod place;
mod source;
mod tree;
pub mod variables;

use hcl::{Body, Expression};

use super::address::PUBLIC_HOSTS;
use super::language::{Value, on_large_stack, parse_body};
use lock_file::read_lock_file;

pub use lock_file::{Locked, parse_lock_file};
pub use needs::{Needs, Tool, Visits, configuration_files};
pub use place::{Place, Written};
pub use source::{Call, Dialect, Package, Problems, Repository, Source, SourceText};
pub use tree::Tree;

pub const LOCK_FILE: &str = ".terraform.lock.hcl";
const ENDINGS: [&str; 4] = [".tf", ".tf.json", ".tofu", ".tofu.json"];

/// A root module, which `init` would be run in.
#[derive(Default)]
pub struct Project {
    pub needs: Needs,
    pub locked: Vec<Locked>,
    pub tool: Tool,
}

impl Project {
    /// `given` are maps of values for its variables, of which the later win, and its own `.tfvars`
    /// files over all of them.
    pub fn read(folder: &Place, mut given: Vec<Value>, tool: Tool) -> Project {
        let files = folder.children().unwrap_or_default();
        let mut values: Vec<&Place> =
            files.iter().filter(|file| variables::is_loaded_by_itself(&file.name())).collect();
        values.sort_by_key(|file| file.name().contains(".auto."));
        given.extend(values.into_iter().map(|file| Value::deferred(variables::in_file(file))));
        // `init` also installs what the root module's tests call.
        let tests = files.into_iter().chain(folder.join("tests").children().unwrap_or_default());
        let tests = tests.filter(|file| is_test(&file.name())).collect();
        let mut needs = Needs::gather(folder, tests, given, &tool);
        let locked =
            lock_file_in(folder).and_then(|file| needs.problems.note(read_lock_file(&file)));
        Project { needs, locked: locked.unwrap_or_default(), tool }
    }
}

pub fn lock_file_in(folder: &Place) -> Option<Place> {
    folder.children().ok()?.into_iter().find(|file| file.name().eq_ignore_ascii_case(LOCK_FILE))
}

/// Whether a `.tofu` file or the lock file shows that the project in `folder` is OpenTofu's.
pub fn points_to_opentofu(folder: &Place) -> bool {
    let [terraform, opentofu] = PUBLIC_HOSTS;
    let locked =
        lock_file_in(folder).and_then(|file| read_lock_file(&file).ok()).unwrap_or_default();
    let locks = |host| locked.iter().any(|entry| entry.reference.scope.as_deref() == Some(host));
    let files = configuration_files(folder).unwrap_or_default();
    files.iter().any(|file| file.name().ends_with(".tofu"))
        || (locks(opentofu) && !locks(terraform))
}

fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

pub fn is_configuration(path: &str) -> bool {
    let name = file_name(path).to_ascii_lowercase();
    !name.starts_with(['.', '#']) && ENDINGS.iter().any(|ending| name.ends_with(ending))
}

fn is_test(path: &str) -> bool {
    [".tftest.hcl", ".tofutest.hcl"].iter().any(|ending| path.ends_with(ending))
}

/// Whether [`Project::read`] would read a file of this name.
pub fn is_project_file(path: &str) -> bool {
    let name = file_name(path);
    is_configuration(name)
        || is_test(name)
        || name == LOCK_FILE
        || variables::is_loaded_by_itself(name)
}

/// Parses a file in which nothing needs evaluating.
pub fn parse_hcl(source: &str) -> Result<Body, String> {
    on_large_stack(|| parse_body(source).map(Body::from))?
}

/// A literal as JSON. Anything computed becomes the text `${…}`.
pub fn literal(expression: &Expression) -> serde_json::Value {
    serde_json::to_value(hcl::Value::from(expression.clone())).unwrap_or_default()
}

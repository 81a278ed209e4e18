//! Reads Terragrunt's projects as a run would find them, without running a command or making a call.
//! Everything here blocks, and must run inside `on_large_stack`.

mod config;
mod functions;
mod invocation;
mod settings;
mod stack;
#[cfg(test)]
mod tests;
mod unit;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::terraform::{Call, Place, Problems, is_project_file};
use crate::hcl::Value;
use config::Parsed;
use settings::Settings;
use stack::Component;

pub use invocation::Invocation;
pub use unit::Unit;

/// Where a folder has both, Terragrunt takes the first.
const UNIT_FILES: [&str; 2] = ["terragrunt.hcl.json", "terragrunt.hcl"];
const STACK_FILE: &str = "terragrunt.stack.hcl";

fn unit_file_in(folder: &Place) -> Option<Place> {
    UNIT_FILES.iter().map(|name| folder.join(name)).find(Place::exists)
}

pub fn is_unit(folder: &Place) -> bool {
    unit_file_in(folder).is_some()
}

pub fn is_stack(folder: &Place) -> bool {
    folder.join(STACK_FILE).exists()
}

pub fn is_unit_or_stack_file(name: &str) -> bool {
    UNIT_FILES.contains(&name) || name == STACK_FILE
}

/// Whether a file in a stack's remote source may be needed, which includes what `file` commonly reads.
pub fn is_catalog_file(path: &str) -> bool {
    let endings =
        [".hcl", ".json", ".yaml", ".yml", ".tfvars", ".tpl", ".tftpl", ".tmpl", ".txt", "version"];
    is_project_file(path)
        || endings.iter().any(|ending| path.to_ascii_lowercase().ends_with(ending))
}

/// The remote sources of stacks by their packages' keys, each `None` if it could not be fetched.
pub type Catalogs = BTreeMap<String, Option<Place>>;

/// What some folders with units and stacks come to.
#[derive(Default)]
pub struct Reading {
    pub units: Vec<Unit>,
    /// The remote sources of the stacks' components. Those in no catalog have not been followed.
    pub components: Vec<Call>,
    pub problems: Problems,
    /// What on the disk is read as a part of something else: included files, the files that stacks
    /// copy or generate, and the folders of local sources.
    pub parts: BTreeSet<PathBuf>,
}

/// One pass over a project.
struct Reader<'a> {
    invocation: &'a Invocation,
    catalogs: &'a Catalogs,
    parsed: Parsed,
    components_read: usize,
}

/// A unit or a stack, with what the stack that generates it adds.
struct Instance {
    folder: Place,
    /// Stands in for the folder's `terragrunt.values.hcl`.
    values: Option<Value>,
    /// What a unit's `autoinclude` block sets.
    settings: Settings,
    /// What a stack's `autoinclude` block adds.
    components: Vec<Component>,
    /// How many stacks are around it.
    depth: usize,
}

impl Instance {
    fn on_disk(folder: &Place) -> Instance {
        let settings = Settings::default();
        Instance {
            folder: folder.clone(),
            values: None,
            settings,
            components: Vec::new(),
            depth: 0,
        }
    }
}

/// Reads the unit or the stack in each of `folders`, but for those that only serve another as a
/// template or an include. Alone, they would lack their values.
pub fn read(folders: &[Place], invocation: &Invocation, catalogs: &Catalogs) -> Reading {
    let mut reader = Reader { invocation, catalogs, parsed: Parsed::default(), components_read: 0 };
    let mut readings = Vec::new();
    for folder in folders {
        for read_one in [Reader::stack, Reader::unit] {
            let mut reading = Reading::default();
            if let Some(file) = read_one(&mut reader, Instance::on_disk(folder), &mut reading) {
                readings.push((file.resolved().path().to_owned(), reading));
            }
        }
    }
    let parts = readings.iter().flat_map(|(_, reading)| reading.parts.clone()).collect();
    let mut all = Reading { parts, ..Reading::default() };
    for (file, reading) in readings {
        // What is a part of itself is kept, or a circle of stacks would vanish with its mistake.
        if all.parts.contains(&file) && !reading.parts.contains(&file) {
            continue;
        }
        all.units.extend(reading.units);
        all.components.extend(reading.components);
        all.problems.append(reading.problems);
    }
    all
}

//! Finding Terraform projects on the disk. Everything here blocks.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::address::PUBLIC_HOSTS;
use super::project::{LOCK_FILE, Locked, Needs, is_configuration, parse_lock_file};
use crate::base::text;

const LARGEST_FILE: u64 = 16 << 20;

/// A root module, which `terraform init` would be run in.
#[derive(Default)]
pub struct Project {
    pub needs: Needs,
    pub locked: Vec<Locked>,
    pub default_host: String,
}

fn entries(folder: &Path) -> Result<Vec<std::fs::DirEntry>, String> {
    let entries = std::fs::read_dir(folder).and_then(Iterator::collect::<std::io::Result<Vec<_>>>);
    let mut entries =
        entries.map_err(|cause| format!("cannot read {}: {cause}", folder.display()))?;
    entries.sort_by_key(std::fs::DirEntry::file_name);
    Ok(entries)
}

fn configuration_files(folder: &Path) -> Result<Vec<PathBuf>, String> {
    let paths = entries(folder)?.into_iter().map(|entry| entry.path());
    Ok(paths.filter(|path| is_configuration(&path.to_string_lossy()) && path.is_file()).collect())
}

/// `terraform init` also installs what the root module's tests call.
fn test_files(root: &Path) -> Vec<PathBuf> {
    let paths = [root.to_owned(), root.join("tests")]
        .into_iter()
        .flat_map(|folder| entries(&folder).unwrap_or_default())
        .map(|entry| entry.path());
    paths
        .filter(|path| {
            [".tftest.hcl", ".tofutest.hcl"]
                .iter()
                .any(|ending| path.to_string_lossy().ends_with(ending))
        })
        .collect()
}

fn read_folder(folder: &str, more: Vec<PathBuf>) -> Result<Vec<(String, Vec<u8>)>, String> {
    let read = |path: PathBuf| match std::fs::metadata(&path).map(|file| file.len()) {
        Ok(size) if size > LARGEST_FILE => Err(format!("{} is larger than 16 MiB", path.display())),
        _ => std::fs::read(&path)
            .map(|bytes| (path.display().to_string(), bytes))
            .map_err(|cause| format!("cannot read {}: {cause}", path.display())),
    };
    configuration_files(Path::new(if folder.is_empty() { "." } else { folder }))?
        .into_iter()
        .chain(more)
        .map(read)
        .collect()
}

fn lock_file_in(folder: &Path) -> Option<PathBuf> {
    entries(folder)
        .ok()?
        .into_iter()
        .find(|entry| entry.file_name().eq_ignore_ascii_case(LOCK_FILE))
        .map(|entry| entry.path())
}

fn read_lock_file(path: &Path) -> Result<Vec<Locked>, String> {
    parse_lock_file(&text::read_file(path)?)
        .map_err(|problem| format!("cannot parse {}: {problem}", path.display()))
}

pub fn in_folder(folder: &Path, default_host: Option<&str>) -> Project {
    let locked = lock_file_in(folder).map_or(Ok(Vec::new()), |path| read_lock_file(&path));
    let [terraform, opentofu] = PUBLIC_HOSTS;
    let locks =
        |host| locked.iter().flatten().any(|entry| entry.reference.scope.as_deref() == Some(host));
    let has_tofu_files = configuration_files(folder).is_ok_and(|paths| {
        paths.iter().any(|path| path.extension().is_some_and(|ending| ending == "tofu"))
    });
    let default_host =
        default_host.unwrap_or(if has_tofu_files || (locks(opentofu) && !locks(terraform)) {
            opentofu
        } else {
            terraform
        });
    let mut tests = test_files(folder);
    let mut needs = Needs::gather(&folder.to_string_lossy(), default_host, |next| {
        read_folder(next, std::mem::take(&mut tests))
    });
    needs.mistakes.extend(locked.as_ref().err().cloned());
    Project { needs, locked: locked.unwrap_or_default(), default_host: default_host.to_owned() }
}

/// A lock file alone, or every project in a folder and below it.
pub fn at(path: &Path, default_host: Option<&str>) -> Result<Vec<Project>, String> {
    if !path.is_dir() {
        if is_configuration(&path.to_string_lossy()) {
            return Ok(vec![in_folder(
                path.parent().filter(|folder| folder.is_dir()).unwrap_or(Path::new(".")),
                default_host,
            )]);
        }
        return Ok(vec![Project { locked: read_lock_file(path)?, ..Project::default() }]);
    }
    let (mut found, mut pending, mut called) = (Vec::new(), vec![path.to_owned()], BTreeSet::new());
    while let Some(folder) = pending.pop() {
        let is_searched = |entry: &std::fs::DirEntry| {
            let name = entry.file_name();
            entry.file_type().is_ok_and(|kind| kind.is_dir())
                && !name.as_encoded_bytes().starts_with(b".")
                && name != "node_modules"
        };
        match entries(&folder) {
            Ok(entries) => pending.extend(
                entries
                    .iter()
                    .rev()
                    .filter(|entry| is_searched(entry))
                    .map(std::fs::DirEntry::path),
            ),
            Err(problem) => found.push((
                true,
                Project {
                    needs: Needs { mistakes: vec![problem], ..Needs::default() },
                    ..Project::default()
                },
            )),
        }
        let is_locked = lock_file_in(&folder).is_some();
        if is_locked || configuration_files(&folder).is_ok_and(|files| !files.is_empty()) {
            let project = in_folder(&folder, default_host);
            // Note the folders that this project calls as modules, but not those above it: a folder
            // is still a project if an example inside it calls it.
            let root = &project.needs.root;
            called.extend(
                project
                    .needs
                    .folders
                    .iter()
                    .filter(|other| !Path::new(root).starts_with(other))
                    .cloned(),
            );
            found.push((is_locked, project));
        }
    }
    if found.is_empty() {
        return Err(format!(
            "{} has no {LOCK_FILE} and no Terraform configuration",
            path.display()
        ));
    }
    // A folder that another project calls is left out, unless it has its own lock file. Resolved
    // alone, it would ask for newer providers than the project that calls it.
    Ok(found
        .into_iter()
        .filter(|(is_root, project)| *is_root || !called.contains(&project.needs.root))
        .map(|(_, project)| project)
        .collect())
}

//! Generated module archives, repositories and locations, with the real client as the oracle: what it
//! installs from the registry itself, it must install alike through the mirror.
//!
//! `PLUGMIRROR_CASES` sets how many cases run, and `PLUGMIRROR_SEED` the seed of the first. A failure
//! prints its seed and its location.

mod contents;
mod locations;
mod sources;

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::terraform::direct;
use super::tool;
use crate::support::git::GitServer;
use crate::support::process::variable;
use crate::support::*;
use locations::Case;

/// One run of the client installs this many modules.
const CASES_AT_ONCE: usize = 20;

/// Each path below a folder, with its mode and, for a file, its contents.
type Listing = BTreeMap<String, String>;

/// Lists `folder` as a module sees it: through every link that leads to something else in `package`.
/// `open` are the targets of the links that led here.
fn list(folder: &Path, shown_as: &str, package: &Path, open: &[PathBuf], into: &mut Listing) {
    let folder = folder.canonicalize().unwrap();
    for entry in std::fs::read_dir(&folder).unwrap().map(Result::unwrap) {
        let name = entry.file_name().as_bytes().escape_ascii().to_string();
        let Ok(real) = entry.path().canonicalize() else { continue };
        let is_circular =
            entry.path().is_symlink() && (folder.starts_with(&real) || open.contains(&real));
        if name == ".git"
            || name.starts_with("zzz_plugmirror_")
            || is_circular
            || !real.starts_with(package)
        {
            continue;
        }
        let (shown, mode) =
            (format!("{shown_as}/{name}"), real.metadata().unwrap().permissions().mode());
        if real.is_dir() {
            into.insert(shown.clone(), format!("{mode:o}"));
            let target = entry.path().is_symlink().then(|| real.clone());
            list(&real, &shown, package, &[open, target.as_slice()].concat(), into);
        } else {
            into.insert(shown, format!("{mode:o} {}", std::fs::read(real).unwrap().escape_ascii()));
        }
    }
}

/// A project that calls the cases' modules, after the client has installed those that it can.
struct Project {
    home: Cli,
    complaints: String,
}

impl Project {
    /// The client records nothing after a failure, so it runs again without the calls that it blames.
    async fn get(program: &str, settings: &str, mut cases: Vec<&Case>) -> Project {
        let mut complaints = String::new();
        loop {
            let home = Cli::new("contexts: {}");
            home.write(".terraformrc", settings);
            home.write("main.tf", cases.iter().map(|case| case.call()).collect::<String>());
            let ran =
                tool(&home, "sh", &["-c", "umask 022 && exec \"$0\" get -no-color", program]).await;
            if ran.code == 0 {
                return Project { home, complaints };
            }
            let words: Vec<&str> = ran.err.split(|c: char| !c.is_alphanumeric()).collect();
            let before = cases.len();
            cases.retain(|case| !words.contains(&case.name.as_str()));
            assert!(cases.len() < before, "{}", ran.err);
            complaints += &ran.err;
        }
    }

    /// The case's files, and the own `main.tf` of each module that it calls. `None` if it failed.
    fn installed(&self, case: &Case) -> Option<Listing> {
        let manifest: serde_json::Value = serde_json::from_slice(
            &std::fs::read(self.home.path(".terraform/modules/modules.json")).ok()?,
        )
        .unwrap();
        let records = manifest["Modules"].as_array().unwrap().iter();
        let folders: BTreeMap<&str, PathBuf> = records
            .map(|record| {
                (record["Key"].as_str().unwrap(), self.home.path(record["Dir"].as_str().unwrap()))
            })
            .filter(|(key, _)| key.split('.').next() == Some(&case.name))
            .collect();
        folders.get(case.name.as_str())?;
        let package = self.home.path(".terraform/modules").join(&case.name).canonicalize().unwrap();
        let mut listing = Listing::new();
        list(&package, "", &package, &[], &mut listing);
        for (key, folder) in folders {
            let main = std::fs::read_to_string(folder.join("main.tf"));
            listing.insert(format!("the call {key}"), main.ok()?);
        }
        Some(listing)
    }
}

/// Returns how many of the cases the client can install at all, and the seeds of those that differ.
async fn compare(program: &str, seeds: &[u64]) -> (usize, Vec<u64>) {
    let (registry, git) = (Registry::start().await, GitServer::start().await);
    let cases: Vec<Case> = seeds.iter().map(|seed| Case::publish(*seed, &registry, &git)).collect();
    let oracle = Project::get(program, &direct(&registry), cases.iter().collect()).await;
    let expected: Vec<(&Case, Listing)> =
        cases.iter().filter_map(|case| Some((case, oracle.installed(case)?))).collect();
    if expected.len() < cases.len() {
        println!("directly, {program} says: {}", oracle.complaints);
    }

    let mirror = Mirror::start(&registry.config("")).await;
    let settings = mirror.cli.ok(&["client-config", "terraform", "--url", &mirror.base]).await.out;
    let possible: Vec<&Case> = expected.iter().map(|(case, _)| *case).collect();
    let mirrored = Project::get(program, &settings, possible).await;
    let mut failed = Vec::new();
    for (case, expected) in &expected {
        let installed = mirrored.installed(case);
        if installed.as_ref() == Some(expected) {
            continue;
        }
        failed.push(case.seed);
        println!("===== seed {}: {}\n{}", case.seed, case.location, case.call());
        let Some(installed) = installed else {
            println!(
                "{:?}\n{}",
                mirror.download(Eco::Module, &case.name, "1.0.0").await.err(),
                mirrored.complaints
            );
            continue;
        };
        for (side, one, other) in
            [("directly", expected, &installed), ("mirrored", &installed, expected)]
        {
            for (path, what) in one.iter().filter(|(path, what)| other.get(*path) != Some(what)) {
                println!("only {side}: {path} {what:.200}");
            }
        }
    }
    (expected.len(), failed)
}

async fn check_cases(program: &str) {
    let number = |name, usual: u64| variable(name).map_or(usual, |text| text.parse().unwrap());
    let (first, count) = (number("PLUGMIRROR_SEED", 0), number("PLUGMIRROR_CASES", 60));
    let (mut possible, mut failed) = (0, Vec::new());
    for seeds in (first..first + count).collect::<Vec<_>>().chunks(CASES_AT_ONCE) {
        let (installed, different) = compare(program, seeds).await;
        possible += installed;
        failed.extend(different);
    }
    println!(
        "{program}: of {count} cases, {possible} install directly, and {} of those differed",
        failed.len()
    );
    assert!(failed.is_empty(), "these seeds differ: {failed:?}");
    assert!(possible as u64 >= count * 3 / 4, "too few modules could be installed at all");
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn modules_install_as_terraform_installs_them() {
    check_cases("terraform").await;
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn modules_install_as_real_opentofu_installs_them() {
    check_cases("tofu").await;
}

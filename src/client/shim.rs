//! Shims for the tools that the command of an `exec` may run.
//!
//! The command is often a script, which picks its tool only as it runs. So `exec` puts a folder
//! first on `PATH`. For each tool, the folder has a symlink to this program and a JSON manifest.
//! Started through the symlink, this program applies the manifest and then runs the real tool.
//! Unlike a shell script, a symlink works on a `noexec` mount and passes on variables of any name.
//!
//! An `exec` of another version may run inside this one and read the manifests, so their JSON field
//! names must not change. Everything here blocks.

use std::env::{join_paths, split_paths};
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde::{Deserialize, Serialize};

use crate::base::program::find_program;
use crate::base::read_text_file;
use crate::config::Environment;

/// Names the shims' folder, so that a shim finds its manifest even if its caller changes `PATH`.
pub const FOLDER_VARIABLE: &str = "PLUGMIRROR_STAND_INS";
pub const GIT: &str = "git";

/// What a shim does before it runs the real tool.
#[derive(Serialize, Deserialize)]
pub struct Shim {
    pub tool: String,
    pub swaps: Vec<VariableSwap>,
    /// Set if the tool could not be pointed at the mirror, and so must not run.
    pub refusal: Option<String>,
    /// The tool's CLI configuration as `exec` saw it: a serialised `ConfigSnapshot`.
    #[serde(rename = "note")]
    pub snapshot: serde_json::Value,
}

/// An environment variable that has one value for the command and another for the tool.
#[derive(Clone, Serialize, Deserialize)]
pub struct VariableSwap {
    pub name: String,
    /// The value that `exec` gave the command. If the script has changed it, no swap is made.
    pub given: String,
    /// The value for the tool. `None` unsets the variable.
    pub instead: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct ShimManifest {
    #[serde(rename = "stand_in")]
    pub shim: Shim,
    /// The `PATH` that `exec` was started with.
    pub first_path: String,
}

pub fn manifest_path(folder: &Path, tool: &OsStr) -> PathBuf {
    folder.join(format!(".{}.plugmirror.json", tool.display()))
}

/// Whether `tool` is on `PATH`. A missing tool gets no shim, as wrappers choose by what they find.
pub fn is_installed(environment: &Environment, tool: &str) -> bool {
    environment.get("PATH").is_some_and(|path| find_program(split_paths(path), tool).is_some())
}

/// The path by which this process was started. A caller may find a shim on its own `PATH`, and then
/// run it under its bare name with an empty environment.
fn started_by() -> Option<PathBuf> {
    #[cfg(target_os = "linux")]
    return rustix::param::linux_execfn().to_str().ok().map(PathBuf::from);
    // Elsewhere this path does not have its links resolved.
    #[cfg(not(target_os = "linux"))]
    std::env::current_exe().ok()
}

/// A shim that an `exec` has installed, as found on disk.
pub struct InstalledShim {
    /// The shims' folder, which is directly below the private folder of the `exec`.
    pub folder: PathBuf,
    pub manifest: ShimManifest,
}

impl InstalledShim {
    /// Finds the shim for `program`, which is a tool's name or a path to the tool.
    pub fn find(environment: &Environment, program: &Path) -> Option<InstalledShim> {
        let tool = program.file_name()?;
        let parent = program.parent().filter(|folder| !folder.as_os_str().is_empty());
        // A script may have made a link of its own to the shim.
        let links = [started_by(), started_by().and_then(|link| link.read_link().ok())].into_iter();
        let mut folders = (parent.map(Path::to_owned).into_iter())
            .chain(environment.get("PATH").into_iter().flat_map(split_paths))
            .chain(environment.path(FOLDER_VARIABLE))
            .chain(links.flatten().filter_map(|link| Some(link.parent()?.to_owned())));
        folders.find_map(|folder| {
            // A manifest counts only beside a symlink, so a stray file cannot redirect a command.
            folder.join(tool).read_link().ok().filter(|_| folder.is_absolute())?;
            let manifest = read_text_file(&manifest_path(&folder, tool)).ok()?;
            Some(InstalledShim { manifest: serde_json::from_str(&manifest).ok()?, folder })
        })
    }

    fn swaps<'a>(&'a self, environment: &'a Environment) -> impl Iterator<Item = &'a VariableSwap> {
        let is_untouched = |swap: &&VariableSwap| environment.get(&swap.name) == Some(&swap.given);
        self.manifest.shim.swaps.iter().filter(is_untouched)
    }

    /// The value that this shim would swap in for the variable `name`, if any.
    pub fn value_of(&self, environment: &Environment, name: &str) -> Option<String> {
        self.swaps(environment).find(|swap| swap.name == name)?.instead.clone()
    }

    /// Builds the command that runs the real tool, with the swaps applied.
    pub fn command(
        &self,
        environment: &Environment,
        program: &Path,
        arguments: impl Iterator<Item = OsString>,
    ) -> io::Result<Command> {
        let ShimManifest { shim, first_path } = &self.manifest;
        if let Some(refusal) = &shim.refusal {
            return Err(io::Error::other(refusal.as_str()));
        }
        let path = environment.get("PATH").unwrap_or(first_path);
        let is_other = |folder: &PathBuf| *folder != self.folder;
        // Skip `PATH` up to the shims: an earlier entry may be a wrapper that called this shim.
        let later = split_paths(path).skip_while(is_other).filter(is_other);
        let Some(real) = find_program(later.chain(split_paths(first_path)), &shim.tool) else {
            return Err(io::Error::new(io::ErrorKind::NotFound, "it is no longer on PATH"));
        };
        let mut command = Command::new(real);
        command.args(arguments);
        if program == Path::new(&shim.tool) {
            command.arg0(program);
        }
        // Drop the shims from `PATH`, or a version manager looking for the tool would loop back.
        command.envs(join_paths(split_paths(path).filter(is_other)).map(|path| ("PATH", path)));
        for VariableSwap { name, instead, .. } in self.swaps(environment) {
            match instead {
                Some(value) => command.env(name, value),
                None => command.env_remove(name),
            };
        }
        Ok(command)
    }
}

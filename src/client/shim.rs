//! Shims for the tools that the command of an `exec` may run.
//!
//! The command is often a script, which picks its tool only as it runs. So a folder goes first on
//! `PATH`, with a symbolic link to this program under each tool's name, and a brief beside it.
//! Started under that name, this program follows the brief and then becomes the real tool. A link
//! works where the temporary folder is mounted `noexec`, and unlike a shell script it passes on
//! variables of any name. Everything here blocks.

use std::env::{join_paths, split_paths};
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{Access, access};
use serde::{Deserialize, Serialize};

use crate::base::text;
use crate::config::Environment;

/// Names the folder, for a shim whose caller gives it another `PATH` than it was found on.
pub const FOLDER_VARIABLE: &str = "PLUGMIRROR_STAND_INS";

/// What one shim does before it becomes its tool.
#[derive(Default, Serialize, Deserialize)]
pub struct Shim {
    pub tool: String,
    pub swaps: Vec<Swap>,
    /// Set if the tool could not be pointed at the mirror, and so must not run.
    pub refusal: Option<String>,
    /// What `exec` knew of the tool's CLI configuration.
    pub note: serde_json::Value,
}

/// A variable that the tool gets with another value than the command did.
#[derive(Clone, Serialize, Deserialize)]
pub struct Swap {
    pub name: String,
    /// What the command got. Any other value was set on purpose, and is left alone.
    pub given: String,
    /// `None` unsets the variable.
    pub instead: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Brief {
    // An `exec` of another version may run inside this one, and reads the field by this name.
    #[serde(rename = "stand_in")]
    pub shim: Shim,
    /// The `PATH` that `exec` was started with.
    pub first_path: String,
}

pub fn brief_file(folder: &Path, tool: &OsStr) -> PathBuf {
    folder.join(format!(".{}.plugmirror.json", tool.display()))
}

fn program_in(folders: impl IntoIterator<Item = PathBuf>, tool: &str) -> Option<PathBuf> {
    // An empty entry means the working folder, and without the dot it would be searched for again.
    let mut files = folders.into_iter().map(|folder| Path::new(".").join(folder).join(tool));
    files.find(|file| file.is_file() && access(file, Access::EXEC_OK).is_ok())
}

/// A tool that is not installed gets no shim, since wrappers choose by what they find.
pub fn is_installed(environment: &Environment, tool: &str) -> bool {
    environment.get("PATH").is_some_and(|path| program_in(split_paths(path), tool).is_some())
}

/// A shim that an `exec` has placed.
pub struct Placed {
    folder: PathBuf,
    brief: Brief,
}

impl Placed {
    /// The shim that `program` leads to, if any. That is a tool's name, or a path to it.
    pub fn find(environment: &Environment, program: &Path) -> Option<Placed> {
        let tool = program.file_name()?;
        let own = program.parent().filter(|folder| !folder.as_os_str().is_empty());
        let mut folders = (own.map(Path::to_owned).into_iter())
            .chain(environment.get("PATH").into_iter().flat_map(split_paths))
            .chain(environment.path(FOLDER_VARIABLE));
        folders.find_map(|folder| {
            // A brief counts only beside a link, so that a stray file cannot redirect a command.
            folder.join(tool).read_link().ok().filter(|_| folder.is_absolute())?;
            let brief = text::read_file(&brief_file(&folder, tool)).ok()?;
            Some(Placed { brief: serde_json::from_str(&brief).ok()?, folder })
        })
    }

    fn swaps<'a>(&'a self, environment: &'a Environment) -> impl Iterator<Item = &'a Swap> {
        let is_untouched = |swap: &&Swap| environment.get(&swap.name) == Some(&swap.given);
        self.brief.shim.swaps.iter().filter(is_untouched)
    }

    /// What this shim would set the variable to, if it would set it.
    pub fn value_of(&self, environment: &Environment, name: &str) -> Option<String> {
        self.swaps(environment).find(|swap| swap.name == name)?.instead.clone()
    }

    pub fn shim(&self) -> &Shim {
        &self.brief.shim
    }

    /// The private folder of the `exec` that placed this shim.
    pub fn private_folder(&self) -> &Path {
        self.folder.parent().unwrap_or(&self.folder)
    }

    /// The real tool, as it is to be run.
    pub fn command(
        &self,
        environment: &Environment,
        program: &Path,
        arguments: impl Iterator<Item = OsString>,
        variables: Vec<(String, OsString)>,
    ) -> io::Result<Command> {
        let Brief { shim, first_path } = &self.brief;
        if let Some(refusal) = &shim.refusal {
            return Err(io::Error::other(refusal.as_str()));
        }
        let path = environment.get("PATH").unwrap_or(first_path);
        let is_other = |folder: &PathBuf| *folder != self.folder;
        // What comes before the shim on `PATH` may be the very shim that has called it.
        let later = split_paths(path).skip_while(is_other).filter(is_other);
        let Some(real) = program_in(later.chain(split_paths(first_path)), &shim.tool) else {
            return Err(io::Error::new(io::ErrorKind::NotFound, "it is no longer on PATH"));
        };
        let mut command = Command::new(real);
        command.args(arguments);
        if program == Path::new(&shim.tool) {
            command.arg0(program);
        }
        // A version manager's shim may look for the tool on `PATH`, and must not come back here.
        command.envs(join_paths(split_paths(path).filter(is_other)).map(|path| ("PATH", path)));
        for Swap { name, instead, .. } in self.swaps(environment) {
            match instead {
                Some(value) => command.env(name, value),
                None => command.env_remove(name),
            };
        }
        command.envs(variables);
        Ok(command)
    }
}

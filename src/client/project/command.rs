//! Reads from a command line which tool it runs, and in which folder.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

pub const TOOLS: [&str; 2] = ["terraform", "tofu"];

pub fn is_tofu(command: &[OsString]) -> bool {
    program_contains(command, "tofu")
}

/// Whether the file name of the command's program contains `word`, as `tofu-1.9` contains `tofu`.
pub fn program_contains(command: &[OsString], word: &str) -> bool {
    let program = command.first().and_then(|program| Path::new(program).file_name());
    program.is_some_and(|name| name.to_string_lossy().contains(word))
}

/// The tool that the command runs directly, or `None` for a wrapper such as `terragrunt` or `make`.
pub fn tool_of(command: &[OsString]) -> Option<&'static str> {
    let program = Path::new(command.first()?);
    TOOLS.into_iter().find(|tool| program.ends_with(tool))
}

/// The value of `-chdir=`, or else the current folder.
pub fn working_folder(command: &[OsString]) -> PathBuf {
    let mut arguments = command.iter().skip(1);
    arguments.find_map(|argument| argument.to_str()?.strip_prefix("-chdir=")).unwrap_or(".").into()
}

pub fn mentions_terragrunt(command: &[OsString]) -> bool {
    command.iter().any(|word| word.to_string_lossy().contains("terragrunt"))
}

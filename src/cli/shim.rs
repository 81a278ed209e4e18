//! The entry point when the program is started as a shim, under a name such as `terraform`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::output;
use crate::client::exec::{exit_code, run_shim};
use crate::client::shim::InstalledShim;
use crate::config::Environment;

/// Replaces this process with the real tool, or runs the tool as a child if `exec` needs its exit
/// status. Returns `None` if this process is not a shim.
///
/// A wrapper may run its tool hundreds of times, so a shim reads no settings and starts no thread.
pub fn run() -> Option<ExitCode> {
    let mut arguments = std::env::args_os();
    let program = PathBuf::from(arguments.next()?);
    if program.ends_with("plugmirror") {
        return None;
    }
    let environment = Environment::capture();
    let placed = InstalledShim::find(&environment, &program)?;
    let ended = run_shim(&placed, &environment, &program, arguments, output::note);
    Some(ended.map_or_else(|cause| output::cannot_run(program.as_os_str(), &cause), exit_code))
}

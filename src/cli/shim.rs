//! What the program does when it is started as a shim, under the name of another tool.

use std::path::PathBuf;
use std::process::ExitCode;

use super::output;
use crate::client::exec::{exit_code, run_shim};
use crate::client::shim::Placed;
use crate::config::Environment;

/// Becomes the real tool, or runs it if `exec` must hear how it ends. Returns `None` if this process is no shim.
///
/// A wrapper may run its tool hundreds of times, so no configuration is read and no thread started.
pub fn run() -> Option<ExitCode> {
    let mut arguments = std::env::args_os();
    let program = PathBuf::from(arguments.next()?);
    if program.ends_with("plugmirror") {
        return None;
    }
    let environment = Environment::capture();
    let placed = Placed::find(&environment, &program)?;
    let ended = run_shim(&placed, &environment, &program, arguments, output::note);
    Some(ended.map_or_else(|cause| output::cannot_run(program.as_os_str(), &cause), exit_code))
}

//! What the program does when it is started as a stand-in, under the name of another tool.

use std::path::PathBuf;
use std::process::ExitCode;

use super::exec::cannot_run;
use crate::config::Environment;
use crate::ecosystems::common::stand_ins::Placed;

/// Becomes the real tool, or fails to. Returns `None` if this process is no stand-in.
///
/// A wrapper may run its tool hundreds of times, so no configuration is read and no thread started.
pub fn run() -> Option<ExitCode> {
    let mut arguments = std::env::args_os();
    let program = PathBuf::from(arguments.next()?);
    if program.ends_with("plugmirror") {
        return None;
    }
    let environment = Environment::capture();
    let failure = Placed::find(&environment, &program)?.run(&environment, &program, arguments);
    Some(cannot_run(program.as_os_str(), &failure))
}

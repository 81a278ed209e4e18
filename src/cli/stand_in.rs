//! What the program does when it is started as a stand-in, under the name of another tool.

use std::path::PathBuf;
use std::process::ExitCode;

use super::child::cannot_run;
use super::output;
use crate::config::Environment;
use crate::ecosystems;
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
    let (placed, mut variables) = (Placed::find(&environment, &program)?, Vec::new());
    for before_tool in ecosystems::ALL.iter().filter_map(|ecosystem| ecosystem.before_tool) {
        let last_word = match placed.last_word(&environment, before_tool) {
            Ok(last_word) => last_word,
            Err(error) => {
                return Some(cannot_run(program.as_os_str(), &std::io::Error::other(error)));
            }
        };
        last_word
            .warnings
            .iter()
            .for_each(|warning| output::note(format!("plugmirror: {warning}")));
        variables.extend(last_word.variables);
    }
    let failure = placed.run(&environment, &program, arguments, variables);
    Some(cannot_run(program.as_os_str(), &failure))
}

//! What the program does when it is started as a stand-in, under the name of another tool.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::ExitCode;

use super::child::{cannot_run, exit_code, signals, supervise};
use super::output;
use super::runs::report;
use crate::config::Environment;
use crate::ecosystems;
use crate::ecosystems::common::runs::Watcher;
use crate::ecosystems::common::stand_ins::Placed;

/// Becomes the real tool, or runs it if `exec` must hear how it ends. Returns `None` if this process is no stand-in.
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
    let run = || {
        let mut command = placed.command(&environment, &program, arguments, variables)?;
        let Some(watcher) = Watcher::announce(&placed.socket(), &command, &environment) else {
            return Err(command.exec());
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let ended = runtime.block_on(async { supervise(command.into(), &mut signals()?).await });
        report(watcher, ended).map(exit_code)
    };
    Some(run().unwrap_or_else(|failure| cannot_run(program.as_os_str(), &failure)))
}

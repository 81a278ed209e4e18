//! Finds a program on `PATH`, and runs one for what it prints, such as a credentials helper.

use std::io;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use rustix::fs::{Access, access};
use tokio::process::Command;

use super::clock::Clock;

/// A helper may wait for the user to unlock a keychain.
const PROGRAM_TIMEOUT: Duration = Duration::from_secs(120);

/// The first of `folders` that has an executable file named `tool`. Blocks.
pub fn find_program(folders: impl IntoIterator<Item = PathBuf>, tool: &str) -> Option<PathBuf> {
    // An empty entry means the working folder. Without `./`, the result would be a bare name, which
    // would be looked up on `PATH` again.
    let mut files = folders.into_iter().map(|folder| Path::new(".").join(folder).join(tool));
    files.find(|file| file.is_file() && access(file, Access::EXEC_OK).is_ok())
}

/// The program's standard output. If the program fails, the error quotes its standard error.
pub async fn output(command: &mut Command) -> io::Result<Vec<u8>> {
    let running = command.stdin(Stdio::null()).kill_on_drop(true).output();
    let output = Clock::default().within(PROGRAM_TIMEOUT, running).await;
    let output = output.ok_or(io::ErrorKind::TimedOut)??;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        return Err(io::Error::other(format!("{}, {}", output.status, said.trim())));
    }
    Ok(output.stdout)
}

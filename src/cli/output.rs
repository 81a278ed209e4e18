//! Printing. Write errors are ignored, so that a closed pipe, as after `| head`, causes no panic.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::fmt::Display;
use std::io::{BufWriter, Write};
use std::process::ExitCode;

use clap::Args;
use clap::builder::BoolishValueParser;
use serde::Serialize;

use crate::base::printable;

#[derive(Args)]
pub struct Format {
    /// Print JSON
    #[arg(long, env = "PLUGMIRROR_JSON", value_parser = BoolishValueParser::new())]
    pub json: bool,
}

tokio::task_local!(static CAPTURED: RefCell<Vec<u8>>);

/// Runs `work`, and returns what it would have printed.
pub async fn capture<T>(work: impl Future<Output = T>) -> (T, String) {
    let captured = async { (work.await, CAPTURED.with(RefCell::take)) };
    let (outcome, text) = CAPTURED.scope(RefCell::default(), captured).await;
    (outcome, String::from_utf8_lossy(&text).into_owned())
}

fn write_to(stream: impl Write, write: impl Fn(&mut dyn Write) -> std::io::Result<()>) {
    if CAPTURED.try_with(|captured| write(&mut *captured.borrow_mut())).is_err() {
        write(&mut BufWriter::new(stream)).ok();
    }
}

pub fn print(text: impl Display) {
    write_to(std::io::stdout().lock(), |out| write!(out, "{text}"));
}

/// Prints a line to standard output, with control characters escaped.
pub fn line(text: impl AsRef<str>) {
    print(format_args!("{}\n", printable(text.as_ref(), 4000)));
}

/// Prints a line to standard error, with control characters escaped.
pub fn note(text: impl AsRef<str>) {
    write_to(std::io::stderr().lock(), |out| writeln!(out, "{}", printable(text.as_ref(), 4000)));
}

pub fn warning(text: impl Display) {
    note(format!("warning: {text}"));
}

pub fn json(value: &impl Serialize) {
    write_to(std::io::stdout().lock(), |out| {
        serde_json::to_writer_pretty(&mut *out, value)?;
        writeln!(out)
    });
}

pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).to_string()
}

pub fn table<const COLUMNS: usize>(
    headings: [&str; COLUMNS],
    rows: impl IntoIterator<Item = [String; COLUMNS]>,
) {
    let shown =
        |cell: String| if cell.is_empty() { "-".to_owned() } else { printable(&cell, 2000) };
    let mut rows: Vec<_> = rows.into_iter().map(|row| row.map(shown)).collect();
    rows.insert(0, headings.map(str::to_owned));
    let widths: [usize; COLUMNS] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    write_to(std::io::stdout().lock(), |out| {
        rows.iter().try_for_each(|row| {
            let cells: Vec<String> =
                row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
            writeln!(out, "{}", cells.join("  ").trim_end())
        })
    });
}

/// Reports why `program` did not start. Returns a shell's code: 127 if not found, otherwise 126.
pub fn cannot_run(program: &OsStr, cause: &std::io::Error) -> ExitCode {
    note(format!("error: cannot run {}: {cause}", program.display()));
    ExitCode::from(if cause.kind() == std::io::ErrorKind::NotFound { 127 } else { 126 })
}

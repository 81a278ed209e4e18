//! Printing. Write errors are ignored, so that a closed pipe, as after `| head`, causes no panic.

use std::ffi::OsStr;
use std::fmt::Display;
use std::io::Write;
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

pub fn print(text: impl Display) {
    write!(std::io::stdout().lock(), "{text}").ok();
}

/// Prints a line to standard output, with control characters escaped.
pub fn line(text: impl AsRef<str>) {
    print(format_args!("{}\n", printable(text.as_ref(), 4000)));
}

/// Prints a line to standard error, with control characters escaped.
pub fn note(text: impl AsRef<str>) {
    writeln!(std::io::stderr().lock(), "{}", printable(text.as_ref(), 4000)).ok();
}

pub fn warning(text: impl Display) {
    note(format!("warning: {text}"));
}

pub fn json(value: &impl Serialize) {
    let mut out = std::io::BufWriter::new(std::io::stdout().lock());
    serde_json::to_writer_pretty(&mut out, value).ok();
    writeln!(out).ok();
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
    let mut out = std::io::BufWriter::new(std::io::stdout().lock());
    for row in rows {
        let cells: Vec<String> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        writeln!(out, "{}", cells.join("  ").trim_end()).ok();
    }
}

/// Reports why `program` did not start. Returns a shell's code: 127 if not found, otherwise 126.
pub fn cannot_run(program: &OsStr, cause: &std::io::Error) -> ExitCode {
    note(format!("error: cannot run {}: {cause}", program.display()));
    ExitCode::from(if cause.kind() == std::io::ErrorKind::NotFound { 127 } else { 126 })
}

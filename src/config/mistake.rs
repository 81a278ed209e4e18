use std::fmt;
use std::path::{Path, PathBuf};

use serde_saphyr::Spanned;

use crate::base::text;

/// A mistake in the configuration, with its file and line where it has one.
#[derive(Debug)]
pub struct ConfigError {
    file: Option<PathBuf>,
    line: Option<u64>,
    message: String,
}

impl ConfigError {
    pub(crate) fn general(message: impl AsRef<str>) -> ConfigError {
        ConfigError::on_line(0, message)
    }

    /// Line 0 is a value that came from a flag or a default.
    pub(super) fn on_line(line: u64, message: impl AsRef<str>) -> ConfigError {
        let message = text::printable(message.as_ref(), 1000);
        ConfigError { file: None, line: (line > 0).then_some(line), message }
    }

    pub(super) fn at<T>(value: &Spanned<T>, message: impl AsRef<str>) -> ConfigError {
        ConfigError::on_line(value.referenced.line(), message)
    }

    pub(super) fn in_file(self, file: Option<&Path>) -> ConfigError {
        ConfigError { file: file.filter(|_| self.line.is_some()).map(Path::to_owned), ..self }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(file) = &self.file {
            write!(out, "{}, ", file.display())?;
        }
        if let Some(line) = self.line {
            write!(out, "line {line}: ")?;
        }
        out.write_str(&self.message)
    }
}

impl std::error::Error for ConfigError {}

/// "unknown key `x`; did you mean `y`?"
pub fn unknown(what: &str, given: &str, valid: &[&str]) -> String {
    let lower = given.to_lowercase();
    let closeness = |name: &str| strsim::jaro_winkler(&lower, name);
    match valid.iter().max_by(|a, b| closeness(a).total_cmp(&closeness(b))) {
        Some(nearest) => {
            format!(
                "unknown {what} `{given}`; did you mean `{nearest}`? Valid here: {}",
                valid.join(", ")
            )
        }
        None => format!("unknown {what} `{given}`"),
    }
}

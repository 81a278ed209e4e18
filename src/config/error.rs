use std::fmt;
use std::path::{Path, PathBuf};

use serde_saphyr::Spanned;

use crate::base::printable;

/// An error in the configuration, with its file and line where those are known.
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

    /// Line 0 means that the value came from a flag or a default.
    pub(super) fn on_line(line: u64, message: impl AsRef<str>) -> ConfigError {
        let message = printable(message.as_ref(), 1000);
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

/// A setting that this run may never need. An error in the setting fails only the work that uses
/// it, so the same file suits the server, a developer's machine and an air-gapped machine.
pub type Deferred<T> = Result<T, String>;

/// A message for a misspelt name, such as "unknown key `x`; did you mean `y`?".
pub fn unknown(what: &str, given: &str, valid: &[&str]) -> String {
    let lower = given.to_lowercase();
    let similarity = |name: &str| strsim::jaro_winkler(&lower, name);
    let Some(nearest) = valid.iter().max_by(|a, b| similarity(a).total_cmp(&similarity(b))) else {
        return format!("unknown {what} `{given}`");
    };
    format!("unknown {what} `{given}`; did you mean `{nearest}`? Valid here: {}", valid.join(", "))
}

//! Reads, parses and validates the configuration file.

use std::path::Path;

use super::{Config, ConfigError, Inputs, WatchedFile, settings, yaml};
use crate::base::read_text_file;

impl Config {
    /// Without a file, the defaults apply. Blocks.
    pub(crate) fn load(inputs: Inputs) -> Result<Config, ConfigError> {
        let watched = inputs.file.clone().map(WatchedFile::stat);
        let text = match &inputs.file {
            Some(path) => read_text_file(path).map_err(ConfigError::general)?,
            None => String::new(),
        };
        let file = inputs.file.clone();
        let folder = file.as_deref().and_then(Path::parent).unwrap_or(Path::new(""));
        let names: Vec<&str> = inputs.ecosystems.iter().map(|ecosystem| ecosystem.name).collect();
        let is_comment = |line: &str| matches!(line.trim().chars().next(), None | Some('#'));
        let in_file = |error: ConfigError| error.in_file(file.as_deref());
        let document = yaml::parse(&text, &names).map_err(in_file)?;
        let config = settings::validate(document, inputs, folder, watched).map_err(in_file)?;
        let warnings = config.warnings.into_iter().map(in_file).collect();
        Ok(Config { is_blank: text.lines().all(is_comment), warnings, ..config })
    }
}

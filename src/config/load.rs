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
        yaml::parse(&text, &names)
            .and_then(|document| settings::validate(document, inputs, folder, watched))
            .map(|config| Config { is_blank: text.lines().all(is_comment), ..config })
            .map_err(|error| error.in_file(file.as_deref()))
    }
}

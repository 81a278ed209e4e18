//! From a file to a validated configuration.

use std::path::Path;

use super::{Config, ConfigError, Source, Watched, settings, yaml};
use crate::base::text;

impl Config {
    /// Blocks.
    pub(crate) fn load(source: Source) -> Result<Config, ConfigError> {
        let watched = source.file.clone().map(Watched::now);
        let text = match &source.file {
            Some(path) => text::read_file(path).map_err(ConfigError::general)?,
            None => String::new(),
        };
        let file = source.file.clone();
        let folder = file.as_deref().and_then(Path::parent).unwrap_or(Path::new(""));
        let names: Vec<&str> = source.ecosystems.iter().map(|ecosystem| ecosystem.name).collect();
        yaml::parse(&text, &names)
            .and_then(|document| settings::validate(document, source, folder, watched))
            .map(|config| Config {
                is_blank: text
                    .lines()
                    .all(|line| matches!(line.trim().chars().next(), None | Some('#'))),
                ..config
            })
            .map_err(|mistake| mistake.in_file(file.as_deref()))
    }
}

//! The settings of a unit that decide what it fetches, merged from its files.

use std::collections::BTreeMap;

use super::config::ConfigFile;
use crate::client::project::terraform::VfsPath;
use crate::hcl::{Block, EvalResult, Value};

#[derive(Clone, Default)]
pub struct UnitSettings {
    pub source: Option<SourceSetting>,
    /// The version of a `tfr://` source, if it is in a `version` attribute and not in the URL.
    pub version: Option<EvalResult<String>>,
    pub binary: Option<EvalResult<String>>,
    pub generate: BTreeMap<String, Generate>,
}

#[derive(Clone)]
pub struct SourceSetting {
    pub text: EvalResult<String>,
    pub file: VfsPath,
    /// Set by `update_source_with_cas`: a path is relative to where `file` was before a stack
    /// copied it.
    pub is_origin_relative: bool,
}

#[derive(Clone)]
pub struct Generate {
    /// A map of the block's attributes.
    pub attributes: Value,
    pub file: VfsPath,
}

impl SourceSetting {
    pub fn of(config: &ConfigFile<'_>, block: &Block) -> Option<SourceSetting> {
        Some(SourceSetting {
            text: config.text(block, "source")?,
            file: config.file.clone(),
            is_origin_relative: config.is_set(block, "update_source_with_cas"),
        })
    }

    /// Resolves the local source `path` of the unit or stack in `folder`.
    pub fn locate(&self, folder: &VfsPath, path: &str) -> VfsPath {
        let base = if self.is_origin_relative { &self.file.origin().parent() } else { folder };
        base.join(path)
    }
}

impl UnitSettings {
    /// Fills the settings that are still unset from `body`, evaluated in `config`. Callers add
    /// files from highest to lowest precedence, so an overridden setting is never evaluated. Both
    /// of Terragrunt's merge strategies treat these settings alike.
    pub fn fill_in(&mut self, config: &ConfigFile<'_>, body: &Block) {
        for terraform in body.blocks_of("terraform") {
            self.source = self.source.take().or_else(|| SourceSetting::of(config, terraform));
            self.version = self.version.take().or_else(|| config.text(terraform, "version"));
        }
        self.binary = self.binary.take().or_else(|| config.text(body, "terraform_binary"));

        let generate = |attributes| Generate { attributes, file: config.file.clone() };
        for block in body.blocks_of("generate") {
            let entry = self.generate.entry(block.label.clone());
            entry.or_insert_with(|| generate(config.attributes(block)));
        }
        // `generate` may also be one attribute with a map of blocks, often read from another file.
        let Some(all) = config.value(body, "generate").map(Value::deferred) else { return };
        let by_label =
            all.as_map().cloned().unwrap_or_else(|_| [("*".to_owned(), all.clone())].into());
        for (label, attributes) in by_label {
            self.generate.entry(label).or_insert_with(|| generate(attributes));
        }
    }
}

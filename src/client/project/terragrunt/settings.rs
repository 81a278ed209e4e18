//! The settings of a unit that decide what it fetches, merged from its files.

use std::collections::BTreeMap;

use super::config::Config;
use crate::client::project::terraform::Place;
use crate::hcl::{Block, Outcome, Value};

#[derive(Clone, Default)]
pub struct Settings {
    pub source: Option<SourceSetting>,
    /// The version of a `tfr://` source, where that is set apart from it.
    pub version: Option<Outcome<String>>,
    pub binary: Option<Outcome<String>>,
    pub generate: BTreeMap<String, Generate>,
}

#[derive(Clone)]
pub struct SourceSetting {
    pub text: Outcome<String>,
    pub file: Place,
    /// With `update_source_with_cas`, a path starts from where its file was before a stack copied it.
    pub starts_from_origin: bool,
}

#[derive(Clone)]
pub struct Generate {
    /// A map of the block's attributes.
    pub attributes: Value,
    pub file: Place,
}

impl SourceSetting {
    pub fn of(config: &Config<'_>, block: &Block) -> Option<SourceSetting> {
        Some(SourceSetting {
            text: config.text(block, "source")?,
            file: config.file.clone(),
            starts_from_origin: config.is_set(block, "update_source_with_cas"),
        })
    }

    /// What a local source names, for a unit or a stack in `folder`.
    pub fn locate(&self, folder: &Place, path: &str) -> Place {
        match self.starts_from_origin {
            true => self.file.origin().parent().join(path),
            false => folder.join(path),
        }
    }
}

impl Settings {
    /// Takes from `body`, which stands in the file of `config`, whatever is not set yet. So files are
    /// added from the strongest to the weakest, and what is overridden is never evaluated. Both of
    /// Terragrunt's merge strategies treat these settings alike.
    pub fn fill_in(&mut self, config: &Config<'_>, body: &Block) {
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
        // The blocks may also be given as one attribute, which is how they are taken from another file.
        let Some(all) = config.value(body, "generate").map(Value::deferred) else { return };
        let by_label =
            all.as_map().cloned().unwrap_or_else(|_| [("*".to_owned(), all.clone())].into());
        for (label, attributes) in by_label {
            self.generate.entry(label).or_insert_with(|| generate(attributes));
        }
    }
}

//! The names of plugins.

use crate::base::{Kind, Naming, Result, Scope};
use crate::ecosystems::common::names;
use crate::service::Name;

pub const ECOSYSTEM_NAME: &str = "celerity";

pub const PLUGIN: Kind = Kind(&Naming {
    prefix: "celerity",
    ecosystem: ECOSYSTEM_NAME,
    rank: 3,
    form: "NAMESPACE/NAME",
    scope: Scope::None,
    normalise: str::to_lowercase,
    has_any_depth: false,
    has_platforms: true,
    has_index: false,
    is_repository: false,
});

pub fn name(path: &str) -> Result<Name> {
    path.split('/').try_for_each(|part| names::check("part of a plugin ID", part, "-_."))?;
    Ok(Name::new(PLUGIN, None, path))
}

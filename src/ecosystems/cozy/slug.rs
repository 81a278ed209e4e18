//! Validates app names (slugs) and spaces. A space is a separate set of apps within one registry.

use crate::base::{Error, Kind, Naming, Result, Scope};
use crate::service::Name;

pub const ECOSYSTEM_NAME: &str = "cozy";

pub const APP: Kind = Kind(&Naming {
    prefix: "cozy",
    ecosystem: ECOSYSTEM_NAME,
    rank: 4,
    form: "SLUG",
    scope: Scope::Section("SPACE"),
    normalise: str::to_lowercase,
    has_any_depth: false,
    has_platforms: false,
    has_index: true,
    is_repository: false,
});

pub fn is_slug(text: &str) -> bool {
    (1..=255).contains(&text.len())
        && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

/// A name with an empty slug, which identifies the space itself in requests about all its apps.
pub fn whole_space(space: Option<&str>) -> Result<Name> {
    let is_space = |text: &str| {
        text.starts_with(|first: char| first.is_ascii_lowercase())
            && is_slug(&text.replace('_', "-"))
    };
    match space {
        Some(space) if !is_space(space) => Err(Error::malformed(format!(
            "`{space}` is not a space: a lower-case letter, then those, digits, `-` and `_`"
        ))),
        _ => Ok(Name::new(APP, space, "")),
    }
}

pub fn name(space: Option<&str>, slug: &str) -> Result<Name> {
    if !is_slug(slug) {
        let why = format!("`{slug}` is not an app slug: lower-case letters, digits and `-`");
        return Err(Error::malformed(why));
    }
    whole_space(space).map(|_| Name::new(APP, space, slug))
}

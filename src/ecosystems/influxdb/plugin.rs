//! The names and versions of plugins.

use crate::base::{Error, Kind, Naming, Result, Scope};
use crate::service::Name;

pub const ECOSYSTEM_NAME: &str = "influxdb";

pub const PLUGIN: Kind = Kind(&Naming {
    prefix: "influxdb",
    ecosystem: ECOSYSTEM_NAME,
    rank: 5,
    form: "NAME",
    scope: Scope::None,
    normalise: |name| name.to_lowercase().replace('-', "_"),
    has_any_depth: false,
    has_platforms: false,
    has_index: true,
    is_repository: false,
});

pub fn name(text: &str) -> Result<Name> {
    let form = "a letter, then up to 63 letters, digits, `-` or `_`";
    let invalid = || Error::malformed(format!("`{text}` is not a plugin name: {form}"));
    is_name(text).then(|| Name::new(PLUGIN, None, text)).ok_or_else(invalid)
}

/// Whether `text` is a valid plugin name. Windows device names such as `con` and `lpt1` are not.
pub fn is_name(text: &str) -> bool {
    let is_device = match text.to_ascii_lowercase().as_bytes() {
        b"con" | b"prn" | b"aux" | b"nul" => true,
        [b'c', b'o', b'm', digit] | [b'l', b'p', b't', digit] => digit.is_ascii_digit(),
        _ => false,
    };
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    let starts_well = text.starts_with(|first: char| first.is_ascii_alphabetic());
    starts_well && text.len() <= 64 && is_plain && !is_device
}

pub fn is_version(text: &str) -> bool {
    text.len() <= 180 && semver::Version::parse(text).is_ok()
}

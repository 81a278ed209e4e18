//! Reads single values: sizes, durations, addresses, paths and secrets.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_saphyr::Spanned;
use url::Url;

use super::ecosystem::{EcosystemSettings, WEB_SCHEMES};
use super::error::unknown;
use super::yaml::{self, Either, Text};
use super::{ConfigError, Deferred, Environment, WatchedFile};
use crate::base::{Kind, Secret, normal_host};

pub type Checked<T> = Result<T, ConfigError>;

/// The state of one validation. It resolves paths and secrets, and collects the files that were
/// read and the warnings.
pub struct Reader<'a> {
    pub ecosystems: &'a [&'static EcosystemSettings],
    pub environment: &'a Environment,
    /// The configuration file's folder, where relative paths start.
    pub folder: &'a Path,
    pub files: Vec<WatchedFile>,
    pub warnings: Vec<ConfigError>,
    /// True for a command or offline, where an upstream's or a proxy's settings may go unused.
    pub may_defer: bool,
}

impl Reader<'_> {
    pub fn kinds(&self) -> Vec<Kind> {
        self.ecosystems.iter().flat_map(|ecosystem| ecosystem.kinds).copied().collect()
    }

    /// Turns an error into a [`Deferred`] one if `may_defer` is set, and otherwise fails at once.
    pub fn defer<T>(&self, setting: Checked<T>) -> Checked<Deferred<T>> {
        match setting {
            Err(error) if self.may_defer => Ok(Err(error.to_string())),
            setting => setting.map(Ok),
        }
    }

    pub fn path(&self, text: &str) -> PathBuf {
        let in_home = text.strip_prefix("~/").zip(self.environment.path("HOME"));
        let path = in_home.map_or_else(|| self.folder.join(text), |(rest, home)| home.join(rest));
        std::path::absolute(&path).unwrap_or(path)
    }

    pub fn existing_file(&mut self, text: &Text) -> Checked<PathBuf> {
        let path = self.path(&text.value);
        std::fs::File::open(&path).map_err(|cause| {
            ConfigError::at(text, format!("cannot read {}: {cause}", path.display()))
        })?;
        self.files.push(WatchedFile::stat(path.clone()));
        Ok(path)
    }

    pub fn secret(&mut self, secret: &yaml::Secret) -> Checked<Secret> {
        if matches!(&secret.value, Either::Short(text) if looks_like_a_variable(text)) {
            let message = "this secret is taken literally, though it looks like a variable; write {env: NAME} to read one";
            self.warnings.push(ConfigError::at(secret, message));
        }
        self.resolve(&secret.value).map_err(|message| ConfigError::at(secret, message))
    }

    pub fn resolve(&mut self, secret: &Either<yaml::SecretSource>) -> Result<Secret, String> {
        match secret {
            Either::Short(text) => Ok(Secret::new(text)),
            Either::Full(yaml::SecretSource { env: Some(name), file: None }) => {
                let unset = || format!("the environment variable {name} is not set, or is empty");
                Ok(Secret::new(self.environment.get(name).ok_or_else(unset)?.trim()))
            }
            Either::Full(yaml::SecretSource { env: None, file: Some(path) }) => {
                let path = self.path(path);
                self.files.push(WatchedFile::stat(path.clone()));
                Secret::from_file(path)
            }
            Either::Full(_) => Err("a secret is a string, {env: NAME} or {file: PATH}".to_owned()),
        }
    }
}

fn looks_like_a_variable(text: &str) -> bool {
    text.strip_prefix('$').is_some_and(|name| {
        name.starts_with(['{', '('])
            || name.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'_')
    })
}

pub fn required<'a, T, M>(value: &'a Option<T>, key: &str, within: &Spanned<M>) -> Checked<&'a T> {
    let missing = || ConfigError::at(within, format!("the key `{key}` is missing here"));
    value.as_ref().ok_or_else(missing)
}

/// Parses a value, and gives any error the value's line.
pub fn read<T>(text: &Text, parse: impl FnOnce(&str) -> Result<T, String>) -> Checked<T> {
    parse(text.value.trim()).map_err(|message| ConfigError::at(text, message))
}

pub fn optional<T>(
    text: &Option<Text>,
    parse: impl FnOnce(&str) -> Result<T, String>,
) -> Checked<Option<T>> {
    text.as_ref().map(|text| read(text, parse)).transpose()
}

pub fn each<T>(
    list: &Option<yaml::Texts>,
    mut parse: impl FnMut(&str) -> Result<T, String>,
) -> Checked<Vec<T>> {
    yaml::items(list).iter().map(|text| read(text, &mut parse)).collect()
}

pub fn choice<T: Copy>(text: &Option<Text>, choices: &[(&str, T)]) -> Checked<Option<T>> {
    optional(text, |word| {
        let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(word));
        let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
        chosen.map(|(_, value)| *value).ok_or_else(|| unknown("value", word, &names))
    })
}

/// Reads a setting that is one of two words. It is off unless it is written.
pub fn switch(text: &Option<Text>, off: &str, on: &str) -> Checked<bool> {
    Ok(choice(text, &[(off, false), (on, true)])? == Some(true))
}

pub fn size(text: &str) -> Result<u64, String> {
    let size =
        text.parse::<bytesize::ByteSize>().ok().map(|size| size.0).filter(|&bytes| bytes > 0);
    size.ok_or_else(|| format!("`{text}` is not a size above zero; write one like 512MiB or 200GB"))
}

pub fn duration(text: &str) -> Result<Duration, String> {
    // humantime reads `5M` as five months, which nobody means by a TTL.
    if text.ends_with('M') {
        return Err(format!("`{text}` could be minutes or months; write `m` for minutes, or days"));
    }
    humantime::parse_duration(&text.to_lowercase())
        .map_err(|_| format!("`{text}` is not a duration; write one like 30s, 5m, 12h or 7d"))
}

pub fn count(text: &str) -> Result<usize, String> {
    let count = text.parse().ok().filter(|count| (1..=1_000_000).contains(count));
    count.ok_or_else(|| format!("`{text}` is not a whole number from 1 to 1000000"))
}

pub fn host(text: &str) -> Result<String, String> {
    normal_host(text)
        .ok_or_else(|| format!("`{text}` is not a host name; write it without a scheme or path"))
}

/// Parses `IP:PORT`, `localhost:PORT`, or `:PORT` for every interface.
pub fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let literal = match text.rsplit_once(':') {
        Some(("", port)) => format!("[::]:{port}"),
        Some((host, port)) if host.eq_ignore_ascii_case("localhost") => format!("127.0.0.1:{port}"),
        _ => text.to_owned(),
    };
    let invalid = |_| format!("`{text}` is not an address; write one like 127.0.0.1:8080");
    literal.parse().map_err(invalid)
}

/// Parses a URL with one of `schemes`. An error never quotes the URL, which may hold a password.
pub fn url(text: &str, schemes: &[&str]) -> Result<Url, String> {
    let accepted =
        schemes.iter().map(|scheme| format!("{scheme}://")).collect::<Vec<_>>().join(" or ");
    match Url::parse(text) {
        Ok(url) if schemes.contains(&url.scheme()) => Ok(url),
        Ok(url) if url.has_authority() => {
            Err(format!("the scheme `{}` is not supported here; use {accepted}", url.scheme()))
        }
        Ok(_) | Err(url::ParseError::RelativeUrlWithoutBase) => {
            Err(format!("this URL must start with {accepted}"))
        }
        Err(cause) => Err(format!("this is not a valid URL: {cause}")),
    }
}

pub fn web_url(text: &str) -> Result<Url, String> {
    url(text, WEB_SCHEMES)
}

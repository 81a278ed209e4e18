//! The parts of a location's text, and the sources that they can describe.

use std::sync::Arc;

use url::Url;

use crate::base::{Link, Secret};
use crate::upstream::s3::S3Access;
use crate::verify::NamedDigest;

/// The formats that mark an archive, as a URL's file extension or as the `archive` option.
const ARCHIVE_FORMATS: [&str; 9] =
    ["zip", "tar", "tar.gz", "tgz", "tar.bz2", "tbz2", "tar.tbz2", "tar.xz", "txz"];

#[derive(Debug, PartialEq)]
pub struct ModuleLocation {
    pub source: ModuleSource,
    /// A relative path without `.` or `..`. It may hold globs.
    pub subdir: String,
}

#[derive(Debug, PartialEq)]
pub enum ModuleSource {
    Git {
        url: Url,
        revision: Option<String>,
        is_shallow: bool,
        ssh_key: Option<Secret>,
    },
    Archive {
        url: Url,
        checksum: Option<Checksum>,
        /// The URL does not look like an archive, so its response may name another location.
        may_be_pointer: bool,
        s3: Option<Arc<S3Access>>,
    },
}

/// A location's `checksum` option: a digest, or the URL of a file that lists the digest.
#[derive(Debug, PartialEq)]
pub enum Checksum {
    Digest(NamedDigest),
    File(Link),
}

/// The parts of `[GETTER::]ADDRESS[//SUBDIR][?QUERY]`. A missing part is empty.
pub struct Parts<'a> {
    pub getter: &'a str,
    pub address: &'a str,
    /// Includes the leading `//`.
    pub subdir: &'a str,
    pub query: &'a str,
}

impl Parts<'_> {
    pub fn of(text: &str) -> Parts<'_> {
        let text = text.trim();
        let is_getter = |(name, _): &(&str, &str)| {
            !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric())
        };
        let (getter, text) = text.split_once("::").filter(is_getter).unwrap_or(("", text));
        let (address, query) = text.split_once('?').unwrap_or((text, ""));
        let after_scheme = address.find("://").map_or(0, |start| start + 3);
        let slashes = address.get(after_scheme..).and_then(|rest| rest.find("//"));
        let end = slashes.map_or(address.len(), |start| after_scheme + start);
        let (address, subdir) = address.split_at(end);
        Parts { getter, address, subdir, query }
    }

    pub fn option(&self, name: &str) -> Option<String> {
        url::form_urlencoded::parse(self.query.as_bytes())
            .find(|(key, _)| key == name)
            .map(|(_, value)| value.into_owned())
    }

    /// Like [`Parts::option`], but an empty value counts as none, as it does for go-getter.
    pub fn non_empty(&self, name: &str) -> Option<String> {
        self.option(name).filter(|value| !value.is_empty())
    }

    pub fn checksum(&self) -> Result<Option<Checksum>, String> {
        let Some(text) = self.non_empty("checksum") else { return Ok(None) };
        let checksum = match text.strip_prefix("file:") {
            Some(url) => web_url(Url::parse(url)).ok().map(Link::redacted).map(Checksum::File),
            None => NamedDigest::parse(&text).map(Checksum::Digest),
        };
        let why = "its `checksum` is no MD5, SHA-1, SHA-256 or SHA-512 digest, and no `file:` with an HTTP URL";
        checksum.map(Some).ok_or_else(|| why.to_owned())
    }
}

pub fn unsupported(kind: &str) -> String {
    format!(
        "`{kind}` sources are not supported; only git, and archives over HTTP or in S3 or GCS are"
    )
}

pub fn web_url(url: Result<Url, url::ParseError>) -> Result<Url, String> {
    let url = url.map_err(|_| "it is not an HTTP archive, a git URL or a github.com shorthand")?;
    match url.scheme() {
        "https" | "http" => Ok(url),
        other => Err(unsupported(&format!("{other}:"))),
    }
}

/// Whether the URL is an archive. The `archive` option, even `false`, overrides the file extension.
pub fn names_an_archive(parts: &Parts<'_>, url: &Url) -> bool {
    let path = percent_encoding::percent_decode_str(url.path()).decode_utf8_lossy();
    match parts.non_empty("archive") {
        Some(format) => ARCHIVE_FORMATS.contains(&format.as_str()),
        None => ARCHIVE_FORMATS.iter().any(|format| path.ends_with(&format!(".{format}"))),
    }
}

/// Resolves the path `source` against `folder` lexically. Returns `None` if it leaves the root.
pub fn join(folder: &str, source: &str) -> Option<String> {
    let mut path = Vec::new();
    for part in folder.split('/').chain(source.split('/')) {
        match part {
            "" | "." => {}
            ".." => drop(path.pop()?),
            _ => path.push(part),
        }
    }
    Some(path.join("/"))
}

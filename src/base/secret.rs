//! Values that print masked, so that nobody has to remember to mask them.

use std::fmt;
use std::path::PathBuf;

use url::Url;

use super::error::{Error, Result};
use super::{blocking, text};

/// A value that prints as `***`. If it came from a file, [`Secret::current`] reads that again.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret {
    value: String,
    file: Option<PathBuf>,
}

impl Secret {
    pub fn new(value: impl Into<String>) -> Secret {
        Secret { value: value.into(), file: None }
    }

    /// 256 random bits, in hex.
    pub fn random() -> Result<Secret> {
        let mut bytes = [0; 32];
        aws_lc_rs::rand::fill(&mut bytes)
            .map_err(|_| Error::internal("the system has no source of randomness"))?;
        Ok(Secret::new(hex::encode(bytes)))
    }

    /// Blocks.
    pub fn from_file(path: PathBuf) -> Result<Secret, String> {
        let value = text::read_text_file(&path)?.trim().to_owned();
        if value.is_empty() {
            return Err(format!("the secret file {} is empty", path.display()));
        }
        Ok(Secret { value, file: Some(path) })
    }

    /// The value as it was when the configuration was loaded.
    pub fn reveal(&self) -> &str {
        &self.value
    }

    /// Reads the secret's file again. If the file is missing or empty, as it may be during a
    /// rotation, or if there is no file, returns the loaded value.
    pub async fn current(&self) -> String {
        let Some(path) = self.file.clone() else { return self.value.clone() };
        let fresh = blocking(move || Secret::from_file(path).map_err(Error::internal)).await;
        fresh.map_or_else(|_| self.value.clone(), |secret| secret.value)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("***")
    }
}

/// A URL to fetch. It never prints its user or query, and it cannot be serialised.
#[derive(Clone, PartialEq, Eq)]
pub struct Link {
    url: Url,
    secret_path: bool,
}

impl Link {
    /// A URL that the mirror built from the configuration or a discovery document.
    pub fn api(url: Url) -> Link {
        Link { url, secret_path: false }
    }

    /// A URL from an upstream's response. Its path may hold a signature, so only the origin prints.
    pub fn redacted(url: Url) -> Link {
        Link { url, secret_path: true }
    }

    /// Resolves a possibly relative URL from the response to this link, such as a redirect's.
    pub fn follow(&self, reference: &str) -> Result<Link> {
        let url = self.url.join(reference.trim());
        url.map(Link::redacted)
            .map_err(|cause| Error::upstream(format!("{self} names an invalid URL: {cause}")))
    }

    /// Copies the user and password from `earlier`, if both links have the same origin and this
    /// link has no login. git does the same when it follows a redirect.
    pub fn with_login_of(mut self, earlier: &Link) -> Link {
        let (url, earlier) = (&mut self.url, &earlier.url);
        if url.origin() == earlier.origin() && url.username().is_empty() && url.password().is_none()
        {
            url.set_username(earlier.username()).and(url.set_password(earlier.password())).ok();
        }
        self
    }

    /// Appends path segments, each one escaped, and keeps the query.
    pub fn child<S: AsRef<str>>(&self, segments: impl IntoIterator<Item = S>) -> Link {
        let mut link = self.clone();
        if let Ok(mut path) = link.url.path_segments_mut() {
            path.pop_if_empty().extend(segments);
        }
        link
    }

    pub fn with_query(mut self, name: &str, value: &str) -> Link {
        self.url.query_pairs_mut().append_pair(name, value);
        self
    }

    pub fn reveal(&self) -> &Url {
        &self.url
    }
}

impl fmt::Display for Link {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = if self.secret_path { "/…" } else { self.url.path() };
        write!(out, "{}://{}{path}", self.url.scheme(), authority(&self.url))
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

/// The host, with the port unless it is the scheme's default.
pub fn authority(url: &Url) -> String {
    let host = url.host_str().unwrap_or_default();
    url.port().map_or_else(|| host.to_owned(), |port| format!("{host}:{port}"))
}

/// Masks the secrets in a module's source address: the user and password, and every query parameter
/// except `ref`, `depth`, `version` and `archive`. The text need not be a valid URL.
pub fn masked_source(source: &str) -> String {
    let after_prefix = |separator| {
        let (prefix, rest) = source.split_once(separator)?;
        (!prefix.contains(['?', '@'])).then(|| format!("{prefix}{separator}{}", masked_user(rest)))
    };
    let without_user =
        after_prefix("://").or_else(|| after_prefix("::")).unwrap_or_else(|| masked_user(source));
    let Some((address, query)) = without_user.split_once('?') else { return without_user };
    let is_harmless = |pair: &&str| matches!(pair.split_once('='), Some(("ref" | "depth" | "version" | "archive", value)) if !value.contains(['=', '?']));
    let (mut shown, hidden): (Vec<&str>, Vec<&str>) = query.split('&').partition(is_harmless);
    shown.extend(hidden.first().map(|_| "***"));
    format!("{address}?{}", shown.join("&"))
}

/// Masks the user and password at the start of `address`. The conventional user `git` stays.
fn masked_user(address: &str) -> String {
    let authority = address.split(['/', '?']).next().unwrap_or_default();
    // With an unescaped `/` or `?` in the password, `user:pass` looks like a host with a bad port.
    let has_bad_port = !authority.contains('@')
        && authority.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_err());
    let end = if has_bad_port { address.rfind('@') } else { authority.rfind('@') };
    match end.map(|end| address.split_at(end)) {
        Some((user, rest)) if user != "git" => format!("***{rest}"),
        _ => address.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn links_print_without_their_secrets() {
        let url: Url = "https://me:pw@files.example:8443/v1/object/TOKEN?sig=S".parse().unwrap();
        assert_eq!(Link::redacted(url.clone()).to_string(), "https://files.example:8443/…");
        assert_eq!(format!("{:?}", Link::api(url)), "https://files.example:8443/v1/object/TOKEN");
    }

    #[test]
    fn sources_print_without_their_secrets() {
        for (source, shown) in [
            ("git::https://me:pw@g.example/r?ref=v1", "git::https://***@g.example/r?ref=v1"),
            ("git::https://TOKEN@g.example/r", "git::https://***@g.example/r"),
            ("https://me:p/w?d@f.example/m.zip", "https://***@f.example/m.zip"),
            ("git@g.example:o/r?sshkey=KEY&depth=1", "git@g.example:o/r?depth=1&***"),
            ("git::me:pw@g.example/r", "git::***@g.example/r"),
            ("s3::https://b.example/m@1.zip?Sig=S&E=1", "s3::https://b.example/m@1.zip?***"),
            ("f.example/m?next=https://x&Sig=S", "f.example/m?***"),
        ] {
            assert_eq!(masked_source(source), shown);
            assert_eq!(masked_source(shown), shown);
        }
    }

    #[test]
    fn a_segment_stays_one_segment() {
        let base = Link::api("https://r.example/a/?t=1".parse().unwrap());
        let child = base.child(["x/../y?", "1.0.0+b"]);
        assert_eq!(child.reveal().as_str(), "https://r.example/a/x%2F..%2Fy%3F/1.0.0+b?t=1");
    }
}

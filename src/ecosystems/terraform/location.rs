//! Module locations, in the syntax of go-getter: `[GETTER::]URL[//SUBDIR][?OPTIONS]`.
//!
//! No message here quotes the URL, which may be a secret.

use url::Url;

use crate::upstream::git;
use crate::verify::Digest;

#[derive(Debug, PartialEq)]
pub struct ModuleLocation {
    pub source: ModuleSource,
    /// A glob for an archive's top folder, which is not part of the module's tree.
    pub wrapper: Option<String>,
    pub subdir: String,
}

#[derive(Debug, PartialEq)]
pub enum ModuleSource {
    Git { url: Url, revision: Option<String> },
    Archive { url: Url, sha256: Option<Digest>, may_be_pointer: bool },
}

const GIT_HOSTS: [&str; 3] = ["github.com/", "bitbucket.org/", "gitlab.com/"];
const ARCHIVE_ENDINGS: [&str; 9] =
    [".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.tbz2", ".tar.xz", ".txz"];

/// A location taken apart. What it lacks is empty.
pub struct Parts<'a> {
    pub getter: &'a str,
    pub address: &'a str,
    /// With the `//` before it.
    pub subdir: &'a str,
    pub query: &'a str,
}

impl Parts<'_> {
    pub fn of(text: &str) -> Parts<'_> {
        let text = text.trim();
        let (getter, text) = match text.split_once("::") {
            Some((getter, rest))
                if !getter.is_empty()
                    && getter.bytes().all(|byte| byte.is_ascii_alphanumeric()) =>
            {
                (getter, rest)
            }
            _ => ("", text),
        };
        let (address, query) = text.split_once('?').unwrap_or((text, ""));
        let after_scheme = address.find("://").map_or(0, |start| start + 3);
        let (address, subdir) = match address.get(after_scheme..).and_then(|rest| rest.find("//")) {
            Some(start) => address.split_at(after_scheme + start),
            None => (address, ""),
        };
        Parts { getter, address, subdir, query }
    }

    pub fn option(&self, name: &str) -> Option<String> {
        url::form_urlencoded::parse(self.query.as_bytes())
            .find(|(key, _)| key == name)
            .map(|(_, value)| value.into_owned())
    }
}

/// `base` is the URL of the answer that named it.
pub fn parse(text: &str, base: &Url) -> Result<ModuleLocation, String> {
    let parts = Parts::of(text);
    let Parts { getter, address, subdir, query } = parts;
    let option = |name: &str| parts.option(name);
    let shorthand = GIT_HOSTS.iter().any(|host| address.starts_with(host));
    let (source, subdir) = match getter {
        "" | "git" if shorthand => {
            let mut parts = address.splitn(4, '/');
            let [Some(host), Some(owner), Some(repository)] = std::array::from_fn(|_| parts.next())
            else {
                return Err("its shorthand is not HOST/OWNER/REPOSITORY".to_owned());
            };
            let url = format!("https://{host}/{owner}/{}.git", repository.trim_end_matches(".git"));
            (git_source(&url, &option)?, format!("{}/{subdir}", parts.next().unwrap_or_default()))
        }
        "git" => (git_source(address, &option)?, subdir.to_owned()),
        "" if !address.contains("://") && address.starts_with("git@") => {
            (git_source(address, &option)?, subdir.to_owned())
        }
        "" | "http" | "https" => {
            (archive_source(address, query, base, &option)?, subdir.to_owned())
        }
        other => {
            return Err(format!(
                "`{other}::` sources are not supported; only HTTP archives and git are"
            ));
        }
    };
    ModuleLocation { source, wrapper: None, subdir: String::new() }.with_subdir(&subdir)
}

fn git_source(
    address: &str,
    option: &dyn Fn(&str) -> Option<String>,
) -> Result<ModuleSource, String> {
    if option("sshkey").is_some() {
        return Err(
            "it carries an `sshkey`; give the upstream its own `ssh` key instead".to_owned()
        );
    }
    let revision = option("ref").filter(|revision| !revision.is_empty());
    if revision.as_deref().is_some_and(|revision| !git::is_revision(revision)) {
        return Err("its `ref` is not the name of a branch, tag or commit".to_owned());
    }
    Ok(ModuleSource::Git { url: git::parse_url(address)?, revision })
}

fn archive_source(
    address: &str,
    query: &str,
    base: &Url,
    option: &dyn Fn(&str) -> Option<String>,
) -> Result<ModuleSource, String> {
    let is_relative = ["/", "./", "../"].iter().any(|start| address.starts_with(start));
    let url = if is_relative { base.join(address) } else { Url::parse(address) };
    let mut url =
        url.map_err(|_| "it is not an HTTP archive, a git URL or a github.com shorthand")?;
    if !matches!(url.scheme(), "https" | "http") {
        return Err(format!(
            "`{}:` sources are not supported; only HTTP archives and git are",
            url.scheme()
        ));
    }
    // `archive` and `checksum` are go-getter's own options. The rest of the query may be signed, so
    // it is passed on exactly as written.
    let is_for_server = |pair: &&str| {
        !pair.is_empty() && !matches!(pair.split('=').next(), Some("archive" | "checksum"))
    };
    let rest = query.split('&').filter(is_for_server).collect::<Vec<_>>().join("&");
    url.set_query(Some(rest.as_str()).filter(|rest| !rest.is_empty()));
    let unverifiable = "its `checksum` is not a SHA-256 digest, so it cannot be verified";
    let sha256 = option("checksum")
        .map(|checksum| Digest::parse(checksum.trim_start_matches("sha256:")).ok_or(unverifiable))
        .transpose()?;
    let looks_like_one = option("archive").is_some()
        || ARCHIVE_ENDINGS.iter().any(|ending| url.path().ends_with(ending));
    Ok(ModuleSource::Archive { url, sha256, may_be_pointer: !looks_like_one })
}

impl ModuleLocation {
    /// Appends `path` to the subdirectory. Only an archive's very first folder may be a glob, which
    /// becomes the `wrapper`.
    fn with_subdir(mut self, path: &str) -> Result<ModuleLocation, String> {
        for folder in path.split('/').filter(|folder| !matches!(*folder, "" | ".")) {
            // The folder goes into a URL that the client does not decode, so it cannot be escaped.
            let is_plain =
                |byte: u8| (byte.is_ascii_graphic() || byte == b' ') && !b"?#\\[".contains(&byte);
            let may_unwrap = matches!(self.source, ModuleSource::Archive { .. })
                && self.wrapper.is_none()
                && self.subdir.is_empty();
            if folder == ".."
                || !folder.bytes().all(is_plain)
                || (folder.contains('*') && !may_unwrap)
            {
                return Err("its `//subdirectory` is not a plain path inside the module".to_owned());
            } else if folder.contains('*') {
                self.wrapper = Some(folder.to_owned());
            } else {
                self.subdir += if self.subdir.is_empty() { "" } else { "/" };
                self.subdir += folder;
            }
        }
        Ok(self)
    }

    /// This location, reached through `pointer`, whose own subdirectory still applies.
    pub fn descend(self, pointer: &ModuleLocation) -> Result<ModuleLocation, String> {
        self.with_subdir(pointer.wrapper.as_deref().unwrap_or_default())?
            .with_subdir(&pointer.subdir)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<String, String> {
        let base = "https://r.example/v1/modules/a/b/c/1.0.0/download".parse().unwrap();
        let ModuleLocation { source, wrapper, subdir } = parse(text, &base)?;
        let source = match source {
            ModuleSource::Git { url, revision } => {
                format!("git {url} {}", revision.unwrap_or_default())
            }
            ModuleSource::Archive { url, may_be_pointer: false, .. } => format!("archive {url}"),
            ModuleSource::Archive { url, .. } => format!("pointer {url}"),
        };
        Ok(format!("{source} [{}] [{subdir}]", wrapper.unwrap_or_default()))
    }

    #[test]
    fn the_forms_that_registries_use() {
        for (text, expected) in [
            ("git::https://github.com/o/r?ref=v1.2.0", "git https://github.com/o/r v1.2.0 [] []"),
            (
                "git::https://g.example/r.git//modules/x/?depth=1&ref=release%2F1",
                "git https://g.example/r.git release/1 [] [modules/x]",
            ),
            ("github.com/o/r/a//b?ref=main", "git https://github.com/o/r.git main [] [a/b]"),
            ("git@github.com:o/r.git//x", "git ssh://git@github.com/o/r.git  [] [x]"),
            ("git::ssh://git@g.example:2222/r.git", "git ssh://git@g.example:2222/r.git  [] []"),
            (
                "https://api.github.com/repos/o/r/tarball/v1//*?archive=tar.gz",
                "archive https://api.github.com/repos/o/r/tarball/v1 [*] []",
            ),
            (
                "https://f.example/m.zip//*/sub?Sig=a%2Fb&archive=zip&E=1",
                "archive https://f.example/m.zip?Sig=a%2Fb&E=1 [*] [sub]",
            ),
            ("./m.tgz//dir", "archive https://r.example/v1/modules/a/b/c/1.0.0/m.tgz [] [dir]"),
            (
                "https://blobs.example/v1/object/abc",
                "pointer https://blobs.example/v1/object/abc [] []",
            ),
        ] {
            assert_eq!(read(text).as_deref(), Ok(expected), "{text}");
        }
    }

    #[test]
    fn what_cannot_be_mirrored_says_why() {
        for (text, reason) in [
            ("s3::https://s3.example/b/m.zip", "`s3::`"),
            ("file:///etc/m.zip", "`file:`"),
            ("git::file:///srv/r.git", "git over `file`"),
            ("git::ext::sh -c id", "git over `ext`"),
            ("git::--upload-pack=x", "not a valid git URL"),
            ("git::ssh://-oProxyCommand=x/r", "not a plain name"),
            ("git::https://g.example/r?ref=--upload-pack=x", "`ref`"),
            ("git::https://g.example/r?ref=a:refs/heads/b", "`ref`"),
            ("git::https://g.example/r//../x", "subdirectory"),
            ("https://f.example/m.zip?checksum=md5:00", "SHA-256"),
            ("m.zip", "not an HTTP archive"),
        ] {
            let refusal = read(text).unwrap_err();
            assert!(refusal.contains(reason), "{text}: {refusal}");
        }
    }
}

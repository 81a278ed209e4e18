//! Parses a location as go-getter does, and refuses the kinds of source that cannot be mirrored.

use base64::prelude::{BASE64_STANDARD, Engine};
use url::Url;

use super::buckets;
use super::syntax::{
    ModuleLocation, ModuleSource, Parts, join, names_an_archive, unsupported, web_url,
};
use crate::base::Secret;
use crate::upstream::git;

const GIT_HOSTS: [&str; 3] = ["github.com/", "bitbucket.org/", "gitlab.com/"];
/// Parses a location. A relative one is resolved against `base`, the URL of the registry's
/// response.
pub fn parse(text: &str, base: &Url) -> Result<ModuleLocation, String> {
    let text = match text.trim() {
        // The slashes that start `//HOST/PATH` must not be mistaken for a subdirectory's.
        text if text.starts_with("//") => format!("{}:{text}", base.scheme()),
        text => text.to_owned(),
    };
    let mut parts = Parts::of(&text);
    parts.query = parts.query.split('#').next().unwrap_or_default();
    let Parts { getter, address, subdir, .. } = parts;
    let mut subdir = subdir.to_owned();
    let has_scheme = address.contains("://");
    let is_shorthand_for =
        |domain| !has_scheme && !is_relative(address) && address.contains(domain);
    let source = match getter {
        "" | "git" if GIT_HOSTS.iter().any(|host| address.starts_with(host)) => {
            let mut names = address.splitn(4, '/');
            let [Some(host), Some(owner), Some(repository)] = std::array::from_fn(|_| names.next())
            else {
                return Err("its shorthand is not HOST/OWNER/REPOSITORY".to_owned());
            };
            subdir = format!("{}/{subdir}", names.next().unwrap_or_default());
            let repository = repository.strip_suffix(".git").unwrap_or(repository);
            git_source(&format!("https://{host}/{owner}/{repository}.git"), &parts)?
        }
        "git" => git_source(address, &parts)?,
        "" if address.starts_with(if has_scheme { "git://" } else { "git@" }) => {
            git_source(address, &parts)?
        }
        "s3" => buckets::s3(&parts)?,
        "gcs" => buckets::gcs(&parts)?,
        "" if is_shorthand_for("googleapis.com/") => buckets::gcs(&parts)?,
        "" if is_shorthand_for(".amazonaws.com/") => buckets::s3(&parts)?,
        "" | "http" | "https" => archive_source(&parts, base)?,
        other => return Err(unsupported(&format!("{other}::"))),
    };
    Ok(ModuleLocation { source, subdir: clean_subdir(&subdir)? })
}

fn is_relative(address: &str) -> bool {
    ["/", "./", "../"].iter().any(|start| address.starts_with(start))
}

fn git_source(address: &str, parts: &Parts<'_>) -> Result<ModuleSource, String> {
    let option = |name| parts.non_empty(name);
    // The client checks out its `ref` twice, so `HEAD~1` ends up at `HEAD~1~1`.
    let revision =
        option("ref").map(|name| match name.find(['~', '^']).map(|end| name.split_at(end)) {
            Some(("HEAD" | "@", steps)) => format!("{name}{steps}"),
            _ => name,
        });
    if revision.as_deref().is_some_and(|revision| !git::is_expression(revision)) {
        return Err("its `ref` is not the name of a branch, tag or commit".to_owned());
    }
    let ssh_key = option("sshkey").map(|key| {
        let key = BASE64_STANDARD.decode(key.replace(['\r', '\n'], ""));
        key.map(|key| Secret::new(String::from_utf8_lossy(&key)))
            .map_err(|_| "its `sshkey` is not base64")
    });
    let url = git::parse_any_url(address)?;
    let is_shallow = option("depth").is_some_and(|it| it.parse().is_ok_and(|depth: i64| depth > 0));
    Ok(ModuleSource::Git { url, revision, is_shallow, ssh_key: ssh_key.transpose()? })
}

fn archive_source(parts: &Parts<'_>, base: &Url) -> Result<ModuleSource, String> {
    let address = parts.address;
    let mut url =
        web_url(if is_relative(address) { base.join(address) } else { Url::parse(address) })?;
    // `archive` and `checksum` are go-getter's own options. The rest of the query may be signed, so
    // it is passed on exactly as written.
    let is_for_server = |pair: &&str| {
        !pair.is_empty() && !matches!(pair.split('=').next(), Some("archive" | "checksum"))
    };
    let rest = parts.query.split('&').filter(is_for_server).collect::<Vec<_>>().join("&");
    url.set_query(Some(rest.as_str()).filter(|rest| !rest.is_empty()));
    let may_be_pointer = !names_an_archive(parts, &url);
    Ok(ModuleSource::Archive { url, checksum: parts.checksum()?, may_be_pointer, s3: None })
}

/// Normalises a subdirectory. Control characters are refused, because the result goes unescaped
/// into a header and into a URL that the client does not decode.
fn clean_subdir(path: &str) -> Result<String, String> {
    let cleaned = join("", path).filter(|path| !path.contains(char::is_control));
    cleaned.ok_or_else(|| "its `//subdirectory` is not a plain path inside the module".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<String, String> {
        let base = "https://r.example/v1/modules/a/b/c/1.0.0/download".parse().unwrap();
        let ModuleLocation { source, subdir } = parse(text, &base)?;
        let source = match source {
            ModuleSource::Git { url, revision, .. } => {
                format!("git {url} {}", revision.unwrap_or_default())
            }
            ModuleSource::Archive { url, may_be_pointer: false, .. } => format!("archive {url}"),
            ModuleSource::Archive { url, .. } => format!("pointer {url}"),
        };
        Ok(format!("{source} [{subdir}]"))
    }

    #[test]
    fn the_forms_that_registries_use() {
        for (text, expected) in [
            ("git::https://github.com/o/r?ref=v1.2.0", "git https://github.com/o/r v1.2.0 []"),
            (
                "git::https://g.example/r.git//modules/x/?depth=1&ref=release%2F1",
                "git https://g.example/r.git release/1 [modules/x]",
            ),
            ("github.com/o/r/a//b?ref=main", "git https://github.com/o/r.git main [a/b]"),
            ("git@github.com:o/r.git//x", "git ssh://git@github.com/o/r.git  [x]"),
            ("git::ssh://git@g.example:2222/r.git", "git ssh://git@g.example:2222/r.git  []"),
            (
                "https://api.github.com/repos/o/r/tarball/v1//*?archive=tar.gz",
                "archive https://api.github.com/repos/o/r/tarball/v1 [*]",
            ),
            (
                "https://f.example/m.zip//*/sub?Sig=a%2Fb&archive=zip&E=1",
                "archive https://f.example/m.zip?Sig=a%2Fb&E=1 [*/sub]",
            ),
            (
                "//f.example/m.zip//a/../grö#sse?x=1#y",
                "archive https://f.example/m.zip?x=1 [grö#sse]",
            ),
            ("https://f.example/m.zip?archive=false", "pointer https://f.example/m.zip []"),
            ("git://g.example/r?ref=v1^{}", "git git://g.example/r v1^{} []"),
            (
                "b.s3.eu-west-1.amazonaws.com/m.zip?version=7",
                "archive https://b.s3.eu-west-1.amazonaws.com/m.zip?versionId=7 []",
            ),
            (
                "gcs::https://www.googleapis.com/storage/v1/b/a/m.zip#7",
                "archive https://storage.googleapis.com/b/a/m.zip?generation=7 []",
            ),
            ("./m.tgz//dir", "archive https://r.example/v1/modules/a/b/c/1.0.0/m.tgz [dir]"),
            (
                "https://blobs.example/v1/object/abc",
                "pointer https://blobs.example/v1/object/abc []",
            ),
        ] {
            assert_eq!(read(text).as_deref(), Ok(expected), "{text}");
        }
    }

    #[test]
    fn what_cannot_be_mirrored_says_why() {
        for (text, reason) in [
            ("hg::https://hg.example/r", "`hg::`"),
            ("s3::https://s3.example/b/folder", "a folder"),
            ("file:///etc/m.zip", "`file:`"),
            ("git::file:///srv/r.git", "git over `file`"),
            ("git::ext::sh -c id", "git over `ext`"),
            ("git::--upload-pack=x", "not a valid git URL"),
            ("git::ssh://-oProxyCommand=x/r", "not a plain name"),
            ("git::https://g.example/r?ref=--upload-pack=x", "`ref`"),
            ("git::https://g.example/r?ref=a:refs/heads/b", "`ref`"),
            ("git::https://g.example/r//../x", "subdirectory"),
            ("https://f.example/m.zip?checksum=md5:00", "`checksum`"),
            ("m.zip", "not an HTTP archive"),
        ] {
            let refusal = read(text).unwrap_err();
            assert!(refusal.contains(reason), "{text}: {refusal}");
        }
    }
}

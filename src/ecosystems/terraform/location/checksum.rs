//! A location's `checksum`: a digest, or the URL of a file that lists one.

use url::Url;

use super::{Parts, web_url};
use crate::base::Link;
use crate::verify::NamedDigest;

#[derive(Debug, PartialEq)]
pub enum Checksum {
    Digest(NamedDigest),
    File(Link),
}

impl Checksum {
    pub(super) fn of(parts: &Parts<'_>) -> Result<Option<Checksum>, String> {
        let Some(text) = parts.option("checksum").filter(|text| !text.is_empty()) else {
            return Ok(None);
        };
        let checksum = match text.strip_prefix("file:") {
            Some(url) => {
                web_url(Url::parse(url)).ok().map(|url| Checksum::File(Link::redacted(url)))
            }
            None => NamedDigest::parse(&text).map(Checksum::Digest),
        };
        let why = "its `checksum` is no MD5, SHA-1, SHA-256 or SHA-512 digest, and no `file:` with an HTTP URL";
        checksum.map(Some).ok_or_else(|| why.to_owned())
    }
}

/// The digest of `archive` in the checksum file at `file`. Lines are `DIGEST NAME`, or
/// `ALGORITHM (NAME) = DIGEST`. One with a digest alone is for any file.
pub fn find(text: &str, file: &Url, archive: &Url) -> Option<NamedDigest> {
    let decoded = |url: &Url| {
        percent_encoding::percent_decode_str(url.path()).decode_utf8_lossy().into_owned()
    };
    let (file, path) = (decoded(file), decoded(archive));
    let (folder, base) = (file.rsplit_once('/')?.0, path.rsplit('/').next()?);
    let is_ours = |name: &str| {
        name.strip_prefix(['*', '?']).unwrap_or(name) == base
            || name == path
            || super::join(folder, name)
                .is_some_and(|joined| joined == path.trim_start_matches('/'))
    };
    text.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [algorithm, name, _, digits] => {
            let name = name.strip_prefix('(')?.strip_suffix(')')?;
            NamedDigest::parse(&format!("{algorithm}:{digits}")).filter(|_| is_ours(name))
        }
        [digits, name] => NamedDigest::parse(digits).filter(|_| is_ours(name)),
        [digits, ..] => NamedDigest::parse(digits),
        [] => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_names_the_archive_in_any_usual_way() {
        let [file, archive] = ["https://a.example/v1/SUMS", "https://a.example/v1/sub/m%2B.zip"]
            .map(|url| url.parse().unwrap());
        let (ours, other) = ("a".repeat(32), "b".repeat(32));
        for line in [
            "X m+.zip",
            "X *m+.zip\r",
            "X  sub/m+.zip",
            "X ./sub/m+.zip",
            "X /v1/sub/m+.zip",
            "MD5 (m+.zip) = X",
            "X",
        ] {
            let text =
                format!("# not a digest\n\n{other} other.zip\n{}\n", line.replace('X', &ours));
            assert_eq!(find(&text, &file, &archive), NamedDigest::parse(&ours), "{line}");
        }
        assert_eq!(find(&format!("{other} other.zip"), &file, &archive), None);
    }
}

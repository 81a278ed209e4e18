//! Reads the checksum file that a location's `checksum=file:URL` names.

use url::Url;

use super::syntax::join;
use crate::verify::NamedDigest;

/// Finds the digest of `archive` in `text`, the checksum file at `file`. Lines are `DIGEST NAME` or
/// `ALGORITHM (NAME) = DIGEST`. A line with only a digest matches any archive.
pub fn find(text: &str, file: &Url, archive: &Url) -> Option<NamedDigest> {
    let decoded = |url: &Url| {
        percent_encoding::percent_decode_str(url.path()).decode_utf8_lossy().into_owned()
    };
    let (file, path) = (decoded(file), decoded(archive));
    let (folder, base) = (file.rsplit_once('/')?.0, path.rsplit('/').next()?);
    let is_ours = |name: &str| {
        name.strip_prefix(['*', '?']).unwrap_or(name) == base
            || name == path
            || join(folder, name).is_some_and(|joined| joined == path.trim_start_matches('/'))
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

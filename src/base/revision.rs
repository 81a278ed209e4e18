//! The branches, tags and commits of a repository, and how a reference chooses among them.

use std::fmt;
use std::str::FromStr;

use wildmatch::WildMatch;

use super::version::{self, Constraint};

pub const BRANCHES: &str = "refs/heads/";
pub const TAGS: &str = "refs/tags/";
/// Where hosts keep the refs that are neither branches nor tags.
const OTHER_REFS: [&str; 5] =
    ["refs/pull/", "refs/merge-requests/", "refs/pull-requests/", "refs/changes/", "refs/notes/"];
/// The shortest commit id that a reference may give. It is git's default abbreviation.
const MIN_COMMIT_ID_LEN: usize = 7;

/// Splits a tag that ends in a three-part version: `net/v1.2.3` gives `net/` and `v1.2.3`.
pub fn version_of(tag: &str) -> Option<(&str, &str)> {
    let (folder, last) = tag.split_at(tag.rfind('/').map_or(0, |slash| slash + 1));
    let numbers = last.split(['-', '+']).next()?;
    (numbers.split('.').count() == 3 && version::parse(last).is_some()).then_some((folder, last))
}

/// `v1.2.3` for `refs/tags/v1.2.3`. `None` for a ref that is not a version tag.
pub fn version_tag(name: &str) -> Option<&str> {
    name.strip_prefix(TAGS).filter(|tag| version_of(tag).is_some())
}

/// `main` for `refs/heads/main`, and `v1` for `refs/tags/v1`.
pub fn short_name(name: &str) -> &str {
    name.strip_prefix(BRANCHES).or(name.strip_prefix(TAGS)).unwrap_or(name)
}

/// Whether `text` is a whole SHA-1 or SHA-256 object id, as git prints it.
pub fn is_object_id(text: &str) -> bool {
    matches!(text.len(), 40 | 64)
        && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

/// Whether `name` is a well-formed name of a branch or a tag.
pub fn is_branch_or_tag(name: &str) -> bool {
    short_name(name) != name && is_ref_name(name)
}

/// Whether `name` is a well-formed name of a ref that a clone leaves out, such as a pull request's.
pub fn is_other_ref(name: &str) -> bool {
    OTHER_REFS.iter().any(|start| name.starts_with(start)) && is_ref_name(name)
}

/// The rules of `git check-ref-format`.
fn is_ref_name(name: &str) -> bool {
    let is_part =
        |part: &str| !part.is_empty() && !part.starts_with('.') && !part.ends_with(".lock");
    name.len() <= 1024
        && name.split('/').all(is_part)
        && !name.ends_with('.')
        && !name.contains("..")
        && !name.contains("@{")
        && !name.chars().any(|c| c.is_ascii_control() || " ~^:?*[\\".contains(c))
}

/// What follows the `@` in a reference to a repository: a branch or tag (`main`), a glob
/// (`release/*`), a commit id, or a range of version tags (`~> 1.0`).
#[derive(Clone, Debug)]
pub struct Revisions {
    text: String,
    glob: WildMatch,
    /// The tags' prefix and the constraint. `net/~> 1.0` gives `net/` and `~> 1.0`.
    range: Option<(String, Constraint)>,
}

impl Revisions {
    /// Whether this matches the ref with the full name `name`, or any of the `ids` it points to.
    pub fn covers(&self, name: &str, ids: &[&str]) -> bool {
        let tag = version_tag(name).and_then(version_of);
        let in_range = |((folder, range), (tag_folder, version)): (&(String, Constraint), _)| {
            folder == tag_folder && range.covers(version)
        };
        let matches_id = |id: &&str| {
            self.text.len() >= MIN_COMMIT_ID_LEN
                && id.get(..self.text.len()).is_some_and(|id| id.eq_ignore_ascii_case(&self.text))
        };
        self.glob.matches(short_name(name))
            || (self.text.starts_with("refs/") && self.glob.matches(name))
            || self.range.as_ref().zip(tag).is_some_and(in_range)
            || ids.iter().any(matches_id)
    }

    /// Whether this is a glob or a range, rather than a single branch, tag or commit.
    pub fn is_glob_or_range(&self) -> bool {
        self.text.contains(['*', '?'])
            || self.range.as_ref().is_some_and(|(_, range)| range.exact().is_none())
    }

    pub fn range(&self) -> Option<&Constraint> {
        self.range.as_ref().map(|(_, range)| range)
    }

    /// The text in lower case, if it could be a commit id or an abbreviation of a commit id.
    pub fn as_commit(&self) -> Option<String> {
        let is_hex = self.text.bytes().all(|byte| byte.is_ascii_hexdigit());
        let is_id = is_hex && self.text.len() >= MIN_COMMIT_ID_LEN;
        is_id.then(|| self.text.to_ascii_lowercase())
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }
}

impl FromStr for Revisions {
    type Err = String;

    fn from_str(text: &str) -> Result<Revisions, String> {
        let text = text.trim();
        let (folder, last) = text.split_at(text.rfind('/').map_or(0, |slash| slash + 1));
        // `v1` names the tag `v1`. It is not a range, though a constraint would read it as 1.0.0.
        let is_range = version_of(text).is_some()
            || last.starts_with(['<', '>', '=', '!', '~', '^'])
            || last.ends_with(".*");
        let range = last.parse().ok().filter(|_| is_range).map(|range| (folder.to_owned(), range));
        let as_name = format!("{TAGS}{}", text.replace(['*', '?'], "x"));
        if range.is_none() && (text.starts_with(['<', '>', '-']) || !is_branch_or_tag(&as_name)) {
            return Err(format!(
                "`{text}` is not a branch, tag, commit or range of versions; write one like `v1.2.3`, `main` or `>= 1.0, < 2.0`"
            ));
        }
        Ok(Revisions { text: text.to_owned(), glob: WildMatch::new(text), range })
    }
}

impl fmt::Display for Revisions {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_full_version_is_a_version_tag() {
        for tag in ["v1.2.3", "1.2.3", "net/v1.2.3", "a/b/v0.1.0-rc.1+build"] {
            assert!(version_of(tag).is_some(), "{tag}");
        }
        for tag in ["v1", "v1.2", "v1.2-rc.1", "v1.2.3.4", "latest", "v1.2.3/docs", "v1.2.x"] {
            assert!(version_of(tag).is_none(), "{tag}");
        }
    }

    #[test]
    fn a_reference_covers_what_it_names_and_no_more() {
        let commit = "0123456789abcdef0123456789abcdef01234567";
        for (text, name, expected) in [
            ("v1.2.3", "refs/tags/v1.2.3", true),
            ("1.2.3", "refs/tags/v1.2.3", true),
            ("v1", "refs/tags/v1.0.0", false),
            ("v1", "refs/tags/v1", true),
            ("< 2", "refs/tags/v1.2.3", true),
            ("< 2", "refs/tags/net/v1.2.3", false),
            ("< 2", "refs/heads/main", false),
            ("net/~> 1.0", "refs/tags/net/v1.2.3", true),
            ("release/*", "refs/heads/release/a", true),
            ("refs/tags/*", "refs/heads/main", false),
            ("r*", "refs/heads/main", false),
            ("0123456789AB", "refs/heads/main", true),
            ("012", "refs/heads/main", false),
        ] {
            let revisions: Revisions = text.parse().unwrap();
            assert_eq!(revisions.covers(name, &[commit]), expected, "{text} and {name}");
        }
        for text in ["", "a b", "> x", "--upload-pack=x", "a..b"] {
            assert!(text.parse::<Revisions>().is_err(), "{text}");
        }
    }
}

//! The names of repositories.

use crate::base::{ANY_HOST, Error, Kind, Naming, Result, Scope, is_path_segment, normal_host};
use crate::service::Name;
pub use crate::upstream::git::ECOSYSTEM_NAME;

pub const PUBLIC_HOSTS: [&str; 3] = ["github.com", "gitlab.com", "bitbucket.org"];
const MAX_PATH_LEN: usize = 255;

pub const REPOSITORY: Kind = Kind(&Naming {
    prefix: "git",
    ecosystem: ECOSYSTEM_NAME,
    rank: 6,
    form: "PATH",
    scope: Scope::Host { default: PUBLIC_HOSTS[0], mistaken_for: None },
    normalise,
    has_any_depth: true,
    has_platforms: false,
    has_index: false,
    is_repository: true,
});

/// Hosting sites ignore letter case, and git's own server looks for a repository under its path
/// with `.git` or `/.git` added.
fn normalise(path: &str) -> String {
    let lower = path.to_lowercase();
    let mut path = lower.as_str();
    while let Some(shorter) = path.strip_suffix(".git") {
        path = shorter.trim_end_matches('/');
    }
    path.to_owned()
}

/// Like [`name`], for a path as it stands in a URL.
pub fn name_in_url(host: &str, path: &str) -> Result<Name> {
    let path = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
    name(host, &path.split('/').filter(|segment| !segment.is_empty()).collect::<Vec<_>>())
}

pub fn name(host: &str, segments: &[&str]) -> Result<Name> {
    let normal = normal_host(host).filter(|host| host != ANY_HOST);
    let host =
        normal.ok_or_else(|| Error::malformed(format!("`{host}` is not a valid host name")))?;
    let path = segments.join("/");
    let name = Name::new(REPOSITORY, Some(&host), &path);
    // Without its `.git`, a path could end in `..`.
    let mut parts = segments.iter().copied().chain(name.path.split('/'));
    // Over ssh the path is an argument, which a leading `-` would turn into an option.
    if path.len() > MAX_PATH_LEN || path.starts_with('-') || !parts.all(is_path_segment) {
        return Err(Error::malformed(format!(
            "`{path}` is not a repository's path: up to {MAX_PATH_LEN} bytes of letters, digits, spaces and `/-_.~+&()[]{{}}!,=`"
        )));
    }
    Ok(name)
}

/// Whether `url` has the form that a plugmirror gives the repositories of `host`.
pub fn is_at_a_mirror(url: &str, host: &str) -> bool {
    url.starts_with("http") && url.contains(&format!("/{ECOSYSTEM_NAME}/{host}/"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::Reference;

    fn named(path: &str) -> Result<Name> {
        name("GitHub.com:443", &path.split('/').collect::<Vec<_>>())
    }

    #[test]
    fn every_spelling_comes_to_one_name_or_is_refused() {
        for path in
            ["acme/net", "Acme/NET.Git", "acme/net/.git", "acme/net.git/.git", "acme/net.git.git"]
        {
            assert_eq!(named(path).unwrap().to_string(), "git:github.com/acme/net");
        }
        for path in
            ["acme/net.", "acme/net ", "acme/net;a", "acme/%6eet", "-o/x", ".git", "a/...git", ""]
        {
            assert!(named(path).is_err(), "{path}");
        }
    }

    #[test]
    fn a_final_star_covers_subgroups() {
        let matches = |glob: &str, path: &str| {
            Reference::of_kind(REPOSITORY, glob).unwrap().matches_name(REPOSITORY, path)
        };
        assert!(matches("*", "a/b/c") && matches("host/a/*", "a/b/c"));
        assert!(matches("host/A/B.git", "a/b"));
        assert!(!matches("host/a/b", "a/b/c") && !matches("host/a/b*", "a/b/c"));
        assert!(!matches("host/a/*", "a"));
    }
}

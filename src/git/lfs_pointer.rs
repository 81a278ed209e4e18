//! Finds the files of a commit that git-lfs would replace with their objects.

use std::collections::BTreeSet;
use std::io::Read;

use serde::{Deserialize, Serialize};

use super::attributes::Index;
use super::tree::{self, SYMLINK_MODE, TreeItem};
use crate::base::{Error, Result, blocking};
use crate::store::PinName;
use crate::upstream::git::Git;
use crate::verify::Digest;

/// git-lfs takes only a smaller file for a pointer.
const MAX_POINTER_SIZE: u64 = 1024;
const VERSIONS: [&str; 2] =
    ["https://git-lfs.github.com/spec/v1", "https://hawser.github.com/spec/v1"];
const VARIANT_PREFIX: &str = "lfs-";

/// Names one LFS object. The fields have their names in the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Pointer {
    pub oid: Digest,
    pub size: u64,
}

impl Pointer {
    /// A pointer with an extension is not taken, since only a program of the user's can decode it.
    fn parse(content: &[u8]) -> Option<Pointer> {
        let text = std::str::from_utf8(content).ok()?;
        let lines: Vec<&str> =
            text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        let [version, oid, size] = lines[..] else { return None };
        VERSIONS.contains(&version.strip_prefix("version ")?).then_some(Pointer {
            oid: Digest::parse(oid.strip_prefix("oid sha256:")?)?,
            size: size.strip_prefix("size ")?.parse().ok()?,
        })
    }

    /// Like a pack's pin, an object's pin has no version, and a variant that is made of its digest.
    pub fn variant(oid: Digest) -> String {
        format!("{VARIANT_PREFIX}{oid}")
    }

    pub fn is_pin(name: &PinName) -> bool {
        name.kind.is_repository() && name.variant.starts_with(VARIANT_PREFIX)
    }
}

#[derive(Default)]
pub struct LfsFiles {
    pub files: Vec<(TreeItem, Pointer)>,
    /// The server that the commit's `.lfsconfig` names in place of the repository's host.
    pub other_server: Option<String>,
}

/// Those of a commit's `files` that are pointers, and that its attributes and `.lfsconfig` have
/// git-lfs fetch.
pub async fn files_of(git: &Git, commit: &str, files: &[TreeItem]) -> Result<LfsFiles> {
    if !files.iter().any(|file| file.path.ends_with(".gitattributes")) {
        return Ok(LfsFiles::default());
    }
    let index = Index::of(git, commit).await?;
    let regular = files.iter().filter(|file| file.mode != SYMLINK_MODE);
    let paths = regular.map(|file| file.raw_path.as_slice());
    let mut paths = index.with_attributes(paths, &["filter"], |value| value == b"lfs").await?;
    if paths.is_empty() {
        return Ok(LfsFiles::default());
    }
    let settings = tree::read_settings(git, commit, ".lfsconfig").await?;
    let setting =
        |key: &str| settings.iter().rfind(|(name, _)| name == key).map(|(_, value)| value);
    for (key, stays) in [("lfs.fetchinclude", true), ("lfs.fetchexclude", false)] {
        if let Some(patterns) = setting(key).filter(|patterns| !patterns.trim().is_empty()) {
            let matching: BTreeSet<_> = index.matching(patterns.split(',').map(str::trim)).await?;
            paths.retain(|path| matching.contains(path) == stays);
        }
    }
    let other_server = setting("lfs.url").or(setting("remote.origin.lfsurl")).cloned();
    let tracked: Vec<_> =
        files.iter().filter(|file| paths.contains(&file.raw_path)).cloned().collect();
    let git = git.clone();
    let read = move || {
        let mut files = Vec::new();
        let read = tree::read_files(&git, &tracked, |file, content| {
            let mut start = Vec::new();
            let is_small =
                (content.take(MAX_POINTER_SIZE).read_to_end(&mut start)? as u64) < MAX_POINTER_SIZE;
            let pointer = Pointer::parse(&start).filter(|_| is_small);
            files.extend(pointer.map(|pointer| (file.clone(), pointer)));
            Ok(())
        });
        read.map(|()| files).map_err(|cause| Error::upstream(cause.to_string()))
    };
    Ok(LfsFiles { files: blocking(read).await?, other_server })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_pointer_is_one() {
        let oid = Digest::of("content");
        let text = format!("version {}\noid sha256:{oid}\nsize 7\n", VERSIONS[0]);
        for same in [text.clone(), text.replace('\n', "\r\n"), text.trim().to_owned()] {
            assert_eq!(Pointer::parse(same.as_bytes()), Some(Pointer { oid, size: 7 }));
        }
        for other in [
            text.replace("size 7", "size -7"),
            text.replace("sha256", "sha1"),
            text.replace("spec/v1", "spec/v2"),
            text.replace("oid", "ext-0-gpg sha256:00\noid"),
            format!("# An example:\n{text}"),
        ] {
            assert_eq!(Pointer::parse(other.as_bytes()), None, "{other}");
        }
    }
}

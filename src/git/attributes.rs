//! Asks git what a commit's `.gitattributes` say of its files. A checkout changes a file if they ask
//! for CRLF line ends, another encoding or an expanded `$Id$`.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::base::{Error, Result};
use crate::upstream::git::Git;

/// For each such file's path, where its checked-out contents are.
pub type Converted = BTreeMap<Vec<u8>, PathBuf>;

/// A commit's files in an index of their own, which git needs to apply attributes and patterns.
pub struct Index {
    git: Git,
    /// The index and its work tree, in the scratch folder.
    folder: PathBuf,
}

impl Index {
    pub async fn of(git: &Git, commit: &str) -> Result<Index> {
        let name = format!("index-{:016x}", fastrand::u64(..));
        let (mut git, folder) = (git.clone(), git.folder().with_extension(name));
        let made = tokio::fs::create_dir(&folder).await;
        made.map_err(|cause| Error::store(format!("cannot make {}: {cause}", folder.display())))?;
        git.set_variable("GIT_WORK_TREE", &folder);
        git.set_variable("GIT_INDEX_FILE", folder.join(".index"));
        // These guard a checkout on other systems against names that never reach this disk.
        git.set("core.protectNTFS", "false");
        git.run(&["read-tree", commit]).await?;
        Ok(Index { git, folder })
    }

    /// Those of `paths` for which one of the attributes `names` has a value that `counts`.
    pub async fn with_attributes<'a>(
        &self,
        paths: impl Iterator<Item = &'a [u8]>,
        names: &[&str],
        counts: fn(&[u8]) -> bool,
    ) -> Result<BTreeSet<Vec<u8>>> {
        let ask = [&["check-attr", "--cached", "--stdin", "-z"], names].concat();
        let answers = self.git.run_on(&ask, &nul_terminated(paths)).await?;
        let fields: Vec<&[u8]> = answers.split(|&byte| byte == 0).collect();
        let answers = fields.as_chunks().0.iter().filter(|[_, _, value]| counts(value));
        Ok(answers.map(|[path, _, _]| path.to_vec()).collect())
    }

    /// The paths that match one of `patterns`, which are read as in `.gitignore`.
    pub async fn matching<'a>(
        &self,
        patterns: impl Iterator<Item = &'a str>,
    ) -> Result<BTreeSet<Vec<u8>>> {
        let options: Vec<String> = patterns.map(|pattern| format!("--exclude={pattern}")).collect();
        let mut ask = vec!["ls-files", "--cached", "--ignored", "-z"];
        ask.extend(options.iter().map(String::as_str));
        Ok(self.git.run(&ask).await?.split(|&byte| byte == 0).map(<[u8]>::to_vec).collect())
    }
}

/// Converts the regular `files` of a commit that need it. git writes the copies in the scratch
/// folder, under names of its own choice.
pub async fn convert(git: &Git, commit: &str, files: Vec<&[u8]>) -> Result<Converted> {
    if !files.iter().any(|path| path.ends_with(b".gitattributes")) {
        return Ok(Converted::new());
    }
    let index = Index::of(git, commit).await?;
    let names = ["eol", "ident", "working-tree-encoding"];
    let changes = |value: &[u8]| !matches!(value, b"unspecified" | b"unset" | b"lf");
    let changed = index.with_attributes(files.into_iter(), &names, changes).await?;
    if changed.is_empty() {
        return Ok(Converted::new());
    }
    let Index { git, folder } = index;
    let write = ["checkout-index", "--temp", "--stdin", "-z"];
    let written = git.run_on(&write, &nul_terminated(changed.iter().map(Vec::as_slice))).await?;
    let entry = |line: &[u8]| {
        let mut halves = line.splitn(2, |&byte| byte == b'\t');
        let copy = folder.join(OsStr::from_bytes(halves.next()?));
        Some((halves.next()?.to_vec(), copy))
    };
    Ok(written.split(|&byte| byte == 0).filter_map(entry).collect())
}

fn nul_terminated<'a>(paths: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    paths.flat_map(|path| [path, b"\0"]).collect::<Vec<_>>().concat()
}

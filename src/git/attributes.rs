//! The files that a checkout changes, because `.gitattributes` asks for CRLF line ends, another
//! encoding or an expanded `$Id$`.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::base::{Error, Result};
use crate::upstream::git::Git;

/// For each such file's path, where its checked-out contents are.
pub type Converted = BTreeMap<Vec<u8>, PathBuf>;

/// Converts the regular `files` of a commit that need it. git writes the copies in the scratch
/// folder, under names of its own choice.
pub async fn convert(git: &Git, commit: &str, files: Vec<&[u8]>) -> Result<Converted> {
    if !files.iter().any(|path| path.ends_with(b".gitattributes")) {
        return Ok(Converted::new());
    }
    let (mut git, folder) = (git.clone(), git.folder().with_extension("converted"));
    let made = tokio::fs::create_dir(&folder).await;
    made.map_err(|cause| Error::store(format!("cannot make {}: {cause}", folder.display())))?;
    git.set_variable("GIT_WORK_TREE", &folder);
    // These guard a checkout on other systems against names that never reach this disk.
    git.set("core.protectNTFS", "false");
    git.run(&["read-tree", commit]).await?;

    let paths = nul_terminated(files.into_iter());
    let ask = ["check-attr", "--cached", "--stdin", "-z", "eol", "ident", "working-tree-encoding"];
    let answers = git.run_on(&ask, &paths).await?;
    let fields: Vec<&[u8]> = answers.split(|&byte| byte == 0).collect();
    let changes = |answer: &[&[u8]]| !matches!(answer[2], b"unspecified" | b"unset" | b"lf");
    let changed: BTreeSet<&[u8]> =
        fields.chunks_exact(3).filter(|answer| changes(answer)).map(|answer| answer[0]).collect();
    if changed.is_empty() {
        return Ok(Converted::new());
    }
    let write = ["checkout-index", "--temp", "--stdin", "-z"];
    let written = git.run_on(&write, &nul_terminated(changed.into_iter())).await?;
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

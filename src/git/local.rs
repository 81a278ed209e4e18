//! Reads a commit of a repository on the user's own disk. Nothing of it is stored.

use std::collections::BTreeMap;
use std::path::Path;

use super::tree::{self, SYMLINK_MODE};
use super::view::{Entry, read_entries};
use crate::base::{Error, Link, Result, blocking};
use crate::upstream::Access;
use crate::upstream::git::{Git, Repository};

pub struct LocalCommit {
    /// The symbolic links and the files that were wanted, by path.
    pub entries: BTreeMap<String, Entry>,
    /// The folder and the repository of each submodule.
    pub submodules: Result<Vec<(String, Repository)>>,
}

/// Reads `revision` from the repository whose git folder is `git_dir`, and whose URL is `url`.
pub async fn read_commit(
    mut git: Git,
    git_dir: &Path,
    url: Link,
    revision: &str,
    is_wanted: impl Fn(&str) -> bool,
) -> Result<LocalCommit> {
    git.set_variable("GIT_DIR", git_dir);
    let id =
        git.run(&["rev-parse", "--verify", "--quiet", &format!("{revision}^{{commit}}")]).await;
    let id = id.map_err(|_| Error::not_found(format!("git finds no `{revision}` in it")))?;
    let commit = String::from_utf8_lossy(&id).trim().to_owned();
    let (mut files, submodules) = tree::list(&git, &commit).await?;
    files.retain(|item| item.mode == SYMLINK_MODE || is_wanted(&item.path));
    let parent = Repository::at(url, Access::default());
    let submodules = tree::locate_submodules(&git, &commit, &parent, &submodules).await;
    let failure = |cause: std::io::Error| Error::upstream(cause.to_string());
    let entries = blocking(move || read_entries(&git, &files).map_err(failure)).await?;
    Ok(LocalCommit { entries, submodules })
}

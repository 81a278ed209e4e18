//! Reads a commit's whole tree, submodules included.
//!
//! No path in it reaches the disk, and no hook or filter runs.

use super::attributes::{self, Converted};
use super::{CLONE_TIMEOUT, CloneJob, Git, Repository, Resolved, parse_any_url};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::sync::Arc;

use crate::archive::{Layout, MAX_ENTRIES, Tree, USUAL_FOLDER_MODE};
use crate::base::blocking;
use crate::base::error::{Error, Result};
use crate::base::secret::Link;

pub const MAX_REPOSITORIES: usize = 64;

pub struct TreeItem {
    pub mode: String,
    pub object: String,
    /// The nearest text to `raw_path`.
    pub path: String,
    pub(super) raw_path: Vec<u8>,
}

impl CloneJob<'_> {
    /// Adds the tree of `source` to `tree`.
    pub async fn read(&self, source: &Repository, tree: Tree) -> Result<(Resolved, Tree)> {
        let late =
            || Error::timeout(format!("git took more than {CLONE_TIMEOUT:?} over {}", source.link));
        self.client
            .clock
            .within(CLONE_TIMEOUT, self.read_all(source, tree))
            .await
            .ok_or_else(late)?
    }

    async fn read_all(&self, source: &Repository, mut tree: Tree) -> Result<(Resolved, Tree)> {
        let mut pending = vec![(String::new(), source.clone())];
        let mut top = None;
        for number in 0..=MAX_REPOSITORIES {
            let Some((prefix, source)) = pending.pop() else {
                return Ok((top.unwrap_or_default(), tree));
            };
            let about = |error: Error| {
                if prefix.is_empty() { error } else { error.about(format!("submodule {prefix}")) }
            };
            let (git, resolved) = Box::pin(self.resolve(number, &source)).await.map_err(about)?;
            let commit = resolved.commit.clone();
            let (submodules, files) = list(&git, &commit)
                .await?
                .into_iter()
                .partition::<Vec<_>, _>(|entry| entry.mode == "160000");
            // A clone makes each submodule's folder, even if it leaves that empty.
            let folders: Vec<_> = submodules.iter().map(|item| item.raw_path.clone()).collect();
            let converted = match tree.layout {
                Layout::AsInstalled => {
                    attributes::convert(&git, &commit, &files).await.map_err(about)?
                }
                Layout::FilesOnly => Converted::new(),
            };
            for submodule in
                locate_submodules(&git, &commit, &source, submodules).await.map_err(about)?
            {
                pending.push((format!("{prefix}{}/", submodule.0), submodule.1));
            }
            let git = Arc::new(git);
            tree = blocking(move || {
                let within = |path: &[u8]| [prefix.as_bytes(), path].concat();
                let mut add_folder = |path| tree.add_folder(&within(path), USUAL_FOLDER_MODE);
                let added = folders.iter().map(Vec::as_slice).try_for_each(&mut add_folder);
                let copied =
                    added.and_then(|()| copy_files(&git, &prefix, &files, &converted, &mut tree));
                copied.map(|()| tree).map_err(|cause| {
                    Error::upstream(format!("cannot mirror the tree of {}: {cause}", source.link))
                })
            })
            .await?;
            top.get_or_insert(resolved);
        }
        Err(Error::upstream(format!("{} has more than {MAX_REPOSITORIES} submodules", source.link)))
    }
}

pub async fn list(git: &Git, commit: &str) -> Result<Vec<TreeItem>> {
    let listing = git.run(&["ls-tree", "-r", "-z", "--full-tree", commit]).await?;
    let entry = |line: &[u8]| {
        let mut halves = line.splitn(2, |&byte| byte == b'\t');
        let (facts, path) = (std::str::from_utf8(halves.next()?).ok()?, halves.next()?);
        let [mode, _, object] = facts.split(' ').collect::<Vec<_>>()[..] else { return None };
        Some(TreeItem {
            mode: mode.to_owned(),
            object: object.to_owned(),
            path: String::from_utf8_lossy(path).into_owned(),
            raw_path: path.to_vec(),
        })
    };
    let lines = listing.split(|&byte| byte == 0).filter(|line| !line.is_empty());
    let entries: Option<Vec<TreeItem>> = lines.take(MAX_ENTRIES + 1).map(entry).collect();
    entries.ok_or_else(|| Error::internal("git has listed a tree in an unknown form"))
}

/// The folder and the repository of each submodule that a clone would fetch.
pub async fn locate_submodules(
    git: &Git,
    commit: &str,
    parent: &Repository,
    links: Vec<TreeItem>,
) -> Result<Vec<(String, Repository)>> {
    if links.is_empty() {
        return Ok(Vec::new());
    }
    // git takes a byte order mark in a file, as a clone reads it, but not in a blob.
    let file = git.run(&["cat-file", "blob", &format!("{commit}:.gitmodules")]).await;
    let read = ["config", "--no-includes", "--null", "--list", "--file", "-"];
    let settings = git.run_on(&read, &file.unwrap_or_default()).await;
    let settings = settings.map_err(|error| error.about("cannot read .gitmodules"))?;
    let settings = String::from_utf8_lossy(&settings);
    let settings: Vec<(&str, &str)> =
        settings.split('\0').filter_map(|line| line.split_once('\n')).collect();
    let setting = |name: &str, key: &str| {
        settings
            .iter()
            .rev()
            .find(|(full, _)| *full == format!("{name}.{key}"))
            .map(|(_, value)| *value)
    };
    let mut located = Vec::new();
    for link in links.into_iter().take(MAX_REPOSITORIES + 1) {
        let named = settings
            .iter()
            .find_map(|(key, value)| key.strip_suffix(".path").filter(|_| *value == link.path));
        // A submodule that is not in `.gitmodules`, or has `update = none`, is skipped. `git clone`
        // leaves its folder empty too.
        let Some(name) = named.filter(|name| setting(name, "update") != Some("none")) else {
            continue;
        };
        let unusable = |why: String| {
            Error::upstream(format!("cannot mirror the submodule {}: {why}", link.path))
        };
        let url = match setting(name, "url").ok_or_else(|| unusable("it has no URL".to_owned()))? {
            relative if relative.starts_with("./") || relative.starts_with("../") => {
                parent.link.child([""]).follow(relative)?
            }
            absolute => Link::found(parse_any_url(absolute).map_err(unusable)?),
        };
        located.push((
            link.path,
            Repository {
                link: url,
                revision: Some(link.object),
                prefers_branch: false,
                ..parent.clone()
            },
        ));
    }
    Ok(located)
}

/// Blocks.
fn copy_files(
    git: &Git,
    prefix: &str,
    files: &[TreeItem],
    converted: &Converted,
    tree: &mut Tree,
) -> io::Result<()> {
    let mut child = git.spawn_blocking(&["cat-file", "--batch"])?;
    let mut copy = || {
        let (mut questions, answers) =
            child.stdin.take().zip(child.stdout.take()).ok_or(io::ErrorKind::BrokenPipe)?;
        let mut answers = BufReader::new(answers);
        for file in files {
            questions.write_all(format!("{}\n", file.object).as_bytes())?;
            let mut heading = String::new();
            answers.read_line(&mut heading)?;
            let size = heading.trim_end().rsplit(' ').next().and_then(|size| size.parse().ok());
            let size = size.ok_or_else(|| {
                io::Error::other(format!("git lacks the contents of {}", file.path))
            })?;
            let (path, mut content) =
                ([prefix.as_bytes(), &file.raw_path].concat(), (&mut answers).take(size));
            let mode = if file.mode == "100755" { 0o755 } else { 0o644 };
            match converted.get(&file.raw_path) {
                _ if file.mode == "120000" => tree.add_symlink(&path, &mut content)?,
                Some(copy) => tree.add_file(&path, mode, std::fs::File::open(copy)?)?,
                None => tree.add_file(&path, mode, &mut content)?,
            }
            io::copy(&mut content, &mut io::sink())?;
            answers.read_exact(&mut [0])?;
        }
        Ok(())
    };
    let copied = copy();
    child.kill().ok();
    child.wait()?;
    copied
}

//! Reads a commit's tree: its files, and where its submodules are.
//!
//! No path in the tree reaches the disk, and no hook or filter runs.

use std::io::{self, BufRead, BufReader, Read, Write};

use super::attributes::{self, Converted};
use crate::archive::{DEFAULT_FOLDER_MODE, Layout, MAX_ENTRIES, Tree};
use crate::base::{Error, Link, Result, blocking};
use crate::upstream::git::{Git, Repository, parse_any_url};

const MAX_SUBMODULES: usize = 64;
pub const SYMLINK_MODE: &str = "120000";
const SUBMODULE_MODE: &str = "160000";

#[derive(Clone)]
pub struct TreeItem {
    pub mode: String,
    pub object: String,
    /// The nearest text to `raw_path`.
    pub path: String,
    pub raw_path: Vec<u8>,
}

impl TreeItem {
    /// The permissions that a checkout gives a regular file.
    pub fn permissions(&self) -> u32 {
        if self.mode == "100755" { 0o755 } else { 0o644 }
    }
}

/// The repositories that a recursive clone has yet to visit.
pub struct SubmoduleWalk<T> {
    pending: Vec<(String, T)>,
    visited: usize,
}

impl<T> SubmoduleWalk<T> {
    pub fn new(root: T) -> SubmoduleWalk<T> {
        SubmoduleWalk { pending: vec![(String::new(), root)], visited: 0 }
    }

    /// The next repository and its folder, which is empty for the root and else ends in a slash.
    pub fn advance(&mut self) -> Result<Option<(String, T)>> {
        if self.visited > MAX_SUBMODULES && !self.pending.is_empty() {
            return Err(Error::upstream(format!("it has more than {MAX_SUBMODULES} submodules")));
        }
        self.visited += 1;
        Ok(self.pending.pop())
    }

    /// Adds the submodules of the repository in `folder`, each with its path in that repository.
    pub fn add(&mut self, folder: &str, submodules: Vec<(String, T)>) {
        let nested = submodules.into_iter().map(|(path, one)| (format!("{folder}{path}/"), one));
        self.pending.extend(nested);
    }
}

/// Copies a commit's files into `tree`, under `folder`. Also returns the commit's submodules.
pub async fn copy(
    git: &Git,
    commit: &str,
    source: &Repository,
    folder: &str,
    mut tree: Tree,
) -> Result<(Tree, Vec<(String, Repository)>)> {
    let (files, submodules) = list(git, commit).await?;
    let located = locate_submodules(git, commit, source, &submodules).await?;
    let plain = files.iter().filter(|file| file.mode != SYMLINK_MODE);
    let plain = plain.map(|file| file.raw_path.as_slice()).collect();
    let converted = match tree.layout {
        Layout::AsInstalled => attributes::convert(git, commit, plain).await?,
        Layout::FilesOnly => Converted::new(),
    };
    let (git, folder) = (git.clone(), folder.to_owned());
    let copy = move || {
        let path_of = |item: &TreeItem| [folder.as_bytes(), &item.raw_path].concat();
        // A clone makes each submodule's folder, even if it leaves the folder empty.
        for submodule in &submodules {
            tree.add_folder(&path_of(submodule), DEFAULT_FOLDER_MODE)?;
        }
        read_files(&git, &files, |file, content| {
            let mode = file.permissions();
            match converted.get(&file.raw_path) {
                _ if file.mode == SYMLINK_MODE => tree.add_symlink(&path_of(file), content),
                Some(copy) => tree.add_file(&path_of(file), mode, std::fs::File::open(copy)?),
                None => tree.add_file(&path_of(file), mode, content),
            }
        })
        .map(|()| tree)
    };
    let subject = format!("cannot mirror the tree of {}", source.link);
    let failure = move |cause| Error::upstream(format!("{subject}: {cause}"));
    Ok((blocking(move || copy().map_err(failure)).await?, located))
}

/// The files of a commit, and its submodules.
pub async fn list(git: &Git, commit: &str) -> Result<(Vec<TreeItem>, Vec<TreeItem>)> {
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
    let unknown = || Error::internal("git has listed a tree in an unknown form");
    Ok(entries.ok_or_else(unknown)?.into_iter().partition(|entry| entry.mode != SUBMODULE_MODE))
}

/// The folder and the repository of each submodule that a clone would fetch.
pub async fn locate_submodules(
    git: &Git,
    commit: &str,
    parent: &Repository,
    links: &[TreeItem],
) -> Result<Vec<(String, Repository)>> {
    if links.is_empty() {
        return Ok(Vec::new());
    }
    let settings = read_settings(git, commit, ".gitmodules").await?;
    let setting = |name: &str, key: &str| {
        let wanted = format!("{name}.{key}");
        settings.iter().rfind(|(full, _)| *full == wanted).map(|(_, value)| value.as_str())
    };
    let mut located = Vec::new();
    for link in links.iter().take(MAX_SUBMODULES + 1) {
        let mut at_path = settings.iter().filter(|(_, value)| *value == link.path);
        let named = at_path.find_map(|(key, _)| key.strip_suffix(".path"));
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
            absolute => Link::redacted(parse_any_url(absolute).map_err(unusable)?),
        };
        let revision = Some(link.object.clone());
        let source = Repository { link: url, revision, prefers_branch: false, ..parent.clone() };
        located.push((link.path.clone(), source));
    }
    Ok(located)
}

/// The keys and values in a commit's file of git settings. A file that is missing has none.
pub async fn read_settings(git: &Git, commit: &str, name: &str) -> Result<Vec<(String, String)>> {
    // git takes a byte order mark in a file, as a clone reads it, but not in a blob.
    let file = git.run(&["cat-file", "blob", &format!("{commit}:{name}")]).await;
    let read = ["config", "--no-includes", "--null", "--list", "--file", "-"];
    let settings = git.run_on(&read, &file.unwrap_or_default()).await;
    let settings = settings.map_err(|error| error.about(format!("cannot read {name}")))?;
    let settings = String::from_utf8_lossy(&settings);
    let pairs = settings.split('\0').filter_map(|line| line.split_once('\n'));
    Ok(pairs.map(|(key, value)| (key.to_owned(), value.to_owned())).collect())
}

/// Calls `each` with the contents of every file in turn. Blocks.
pub fn read_files(
    git: &Git,
    files: &[TreeItem],
    mut each: impl FnMut(&TreeItem, &mut dyn Read) -> io::Result<()>,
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
            let missing = || io::Error::other(format!("git lacks the contents of {}", file.path));
            let mut content = (&mut answers).take(size.ok_or_else(missing)?);
            each(file, &mut content)?;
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

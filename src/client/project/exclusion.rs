//! The folders that the user has left out of a search.

use std::path::Path;

use wildmatch::WildMatch;

use super::terraform::VfsPath;

/// One `--exclude`: a folder's path or name, or a glob of either.
#[derive(Clone)]
pub struct Exclusion {
    /// The pattern as the user wrote it.
    pub text: String,
    glob: WildMatch,
    /// False for `./NAME`, which is a path and so leaves deeper folders of that name alone.
    matches_names: bool,
    /// The folder that the pattern names as a path from the working folder, if there is one.
    folder: Option<VfsPath>,
}

impl Exclusion {
    /// Blocks.
    pub fn new(text: &str) -> Exclusion {
        let pattern = text.trim_end_matches("/**").trim_end_matches('/');
        let folder = VfsPath::on_disk(Path::new(pattern)).ok();
        // A glob matches a folder's name at any depth, so `**/NAME` is the same as `NAME`.
        let name = pattern.strip_prefix("**/").filter(|name| !name.contains('/'));
        let glob = WildMatch::new(name.unwrap_or(pattern).trim_start_matches("./"));
        let matches_names = !pattern.starts_with("./");
        Exclusion { text: text.to_owned(), glob, matches_names, folder }
    }

    /// Whether this names `folder`, which is in or below the searched folder `top`.
    pub fn matches(&self, folder: &VfsPath, top: &VfsPath) -> bool {
        let inner = folder.path().strip_prefix(top.path()).unwrap_or(folder.path());
        let paths = [inner.display().to_string(), folder.to_string()];
        let paths = paths.iter().map(|path| path.trim_start_matches("./").trim_end_matches('/'));
        let mut paths = paths.filter(|path| !matches!(*path, "" | "."));
        self.folder.as_ref().is_some_and(|named| named.path() == folder.path())
            || (self.matches_names
                && folder.path() != top.path()
                && self.glob.matches(&folder.name()))
            || paths.any(|path| self.glob.matches(path))
    }
}

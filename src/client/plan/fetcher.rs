//! Fetches the modules and stack components that projects call, adds them to the plan, and returns
//! their files so that those can be read for further requirements.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::git;
use super::planner::Planner;
use crate::archive;
use crate::artifacts::Pin;
use crate::base::{Error, Result, blocking};
use crate::client::project::terraform::{
    FetchedTree, GitSource, ModuleCall, RemotePackage, VfsPath, is_project_file,
};
use crate::client::project::terragrunt::is_catalog_file;
use crate::ecosystems::common::Wanted;
use crate::ecosystems::terraform::modules;
use crate::git::Entry;
use crate::mirror::Mirror;

/// The limit on the package files that stay in memory for the next project that calls them.
const MAX_CACHED_BYTES: usize = 128 << 20;

pub struct Fetcher<'a> {
    pub planner: &'a Planner<'a>,
    /// Each package's files by its key, as hundreds of units may call the same package. The value
    /// is `None` if the first fetch failed or the cache was full.
    cache: Mutex<HashMap<String, Arc<OnceCell<Option<VfsPath>>>>>,
    cached_bytes: AtomicUsize,
    reads_git: bool,
}

impl<'a> Fetcher<'a> {
    pub fn new(planner: &'a Planner<'a>) -> Fetcher<'a> {
        Fetcher { planner, cache: Mutex::default(), cached_bytes: 0.into(), reads_git: true }
    }

    /// If `reads_git` is false, as under `exec --no-git`, a git source is recorded as a failure.
    pub fn with_git(self, reads_git: bool) -> Fetcher<'a> {
        Fetcher { reads_git, ..self }
    }

    /// Fetches the package that a module call or a unit names, and returns its root folder. On
    /// failure this returns `None`, and the reason is in the plan.
    pub async fn module(&self, call: &ModuleCall) -> Option<VfsPath> {
        let slot = Arc::clone(self.cache.lock().entry(call.package.key()).or_default());
        let mut own_fetch = None;
        let fetch = async || {
            let fetched = self.fetch(call, is_project_file).await;
            let has_capacity =
                |size| self.cached_bytes.fetch_add(size, Ordering::Relaxed) < MAX_CACHED_BYTES;
            let shared = fetched.clone().filter(|(_, size)| has_capacity(*size));
            own_fetch = Some(fetched);
            shared.map(|(root, _)| root)
        };
        if let Some(root) = slot.get_or_init(fetch).await {
            return Some(root.clone());
        }
        // Nothing is cached, so every other caller fetches again. A failure such as an unserved
        // host is then reported for each file that names the source.
        let fetched = match own_fetch {
            Some(fetched) => fetched,
            None => self.fetch(call, is_project_file).await,
        };
        fetched.map(|(root, _)| root)
    }

    /// Fetches a Terragrunt stack's component. Returns its root and its size in bytes.
    pub async fn catalog(&self, call: &ModuleCall) -> Option<(VfsPath, usize)> {
        self.fetch(call, is_catalog_file).await
    }

    async fn fetch(
        &self,
        call: &ModuleCall,
        is_wanted: fn(&str) -> bool,
    ) -> Option<(VfsPath, usize)> {
        match &call.package {
            RemotePackage::Registry(module) => Box::pin(self.fetch_from_registry(module)).await,
            RemotePackage::Git(_) if !self.reads_git => {
                self.planner.note(Err(Error::not_found("git goes past the mirror")))
            }
            RemotePackage::Git(repository) => {
                let mut tree = Box::pin(self.fetch_from_git(call, repository, is_wanted)).await?;
                // A symlink points at a file that the filter skipped, so read every file.
                if tree.lacks_a_linked_file() {
                    tree = Box::pin(self.fetch_from_git(call, repository, |_| true)).await?;
                }
                let size = tree.size();
                Some((tree.into(), size))
            }
        }
    }

    async fn fetch_from_registry(&self, module: &Wanted) -> Option<(VfsPath, usize)> {
        let planner = self.planner;
        let release = planner.release(module).await?;
        let pin = planner.artifact(&release.artifact(""), None).await?;
        let read = read_archive(
            planner.mirror,
            &pin,
            FetchedTree::new(release.to_string(), is_project_file),
        );
        let tree =
            planner.step(async |_| read.await.map_err(|error| error.about(&release))).await?;
        let size = tree.size();
        Some((VfsPath::from(tree).join(modules::subdir(&pin.offer).trim_start_matches('/')), size))
    }

    async fn fetch_from_git(
        &self,
        call: &ModuleCall,
        repository: &GitSource,
        is_wanted: fn(&str) -> bool,
    ) -> Option<FetchedTree> {
        let source =
            git::Source { url: repository.url.clone(), revision: repository.revision.clone() };
        let mut tree = FetchedTree::new(call.package.name(), is_wanted);
        for (path, entry) in git::read_source(self.planner, &source, &call.file, is_wanted).await? {
            match entry {
                Entry::File(content) => tree.add_file(&path, content),
                Entry::Link(target) => tree.add_link(&path, &target),
            }
        }
        Some(tree)
    }
}

async fn read_archive(mirror: &Mirror, pin: &Pin, mut tree: FetchedTree) -> Result<FetchedTree> {
    let archive = mirror.store.open_file(pin.sha256, pin.size).await?.ok_or_else(|| {
        Error::store(format!("{} was evicted before it could be read", pin.offer.filename))
    })?;
    let limit = mirror.config.limits.document;
    blocking(move || {
        let files = archive::read_files(archive.file(), is_project_file, limit)
            .map_err(|cause| Error::upstream(format!("cannot read its files: {cause}")))?;
        files.into_iter().for_each(|(path, content)| tree.add_file(&path, content.into()));
        Ok(tree)
    })
    .await
}

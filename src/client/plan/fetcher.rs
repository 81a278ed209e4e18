//! Fetches the modules and stack components that projects call, adds them to the plan, and returns
//! their files so that those can be read for further requirements.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::planner::Planner;
use super::{git, local_git, versions};
use crate::archive;
use crate::artifacts::Pin;
use crate::base::{Error, Result, blocking};
use crate::client::project::terraform::{
    FetchedTree, ModuleCall, RemotePackage, VfsPath, is_project_file,
};
use crate::ecosystems::common::Wanted;
use crate::ecosystems::terraform::modules;
use crate::mirror::Mirror;

/// The limit on the package files that stay in memory for the next project that calls them.
const MAX_CACHED_BYTES: usize = 128 << 20;

pub struct Fetcher<'a> {
    pub planner: &'a Planner<'a>,
    /// Each package's files by its key, as hundreds of units may call the same package. The value
    /// is `None` if the first fetch failed or the cache was full.
    cache: Mutex<HashMap<String, Arc<OnceCell<Option<VfsPath>>>>>,
    cached_bytes: AtomicUsize,
    /// If this is false, as under `exec --no-git`, a git source is recorded as a failure.
    reads_git: bool,
}

impl<'a> Fetcher<'a> {
    pub fn new(planner: &'a Planner<'a>, reads_git: bool) -> Fetcher<'a> {
        Fetcher { planner, cache: Mutex::default(), cached_bytes: 0.into(), reads_git }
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

    /// Fetches a package, bypassing the cache. Returns its root and the size of the loaded files.
    /// `is_wanted` selects the files to load from a git repository.
    pub async fn fetch(
        &self,
        call: &ModuleCall,
        is_wanted: fn(&str) -> bool,
    ) -> Option<(VfsPath, usize)> {
        match &call.package {
            RemotePackage::Registry(module) => Box::pin(self.fetch_from_registry(module)).await,
            RemotePackage::Git(repository) if !self.reads_git && !repository.is_local() => {
                self.planner.record(Err(Error::not_found("git goes past the mirror")))
            }
            RemotePackage::Git(repository) => {
                let read = async |is_wanted| {
                    let tree = FetchedTree::new(call.package.name(), is_wanted);
                    if repository.is_local() {
                        Box::pin(local_git::read_source(self.planner, repository, &call.file, tree))
                            .await
                    } else {
                        Box::pin(git::read_source(self.planner, repository, &call.file, tree)).await
                    }
                };
                let mut tree = read(is_wanted).await?;
                // A symlink points at a file that the filter skipped, so read every file.
                if tree.lacks_a_linked_file() {
                    tree = read(|_| true).await?;
                }
                let size = tree.size();
                Some((tree.into(), size))
            }
        }
    }

    async fn fetch_from_registry(&self, module: &Wanted) -> Option<(VfsPath, usize)> {
        let planner = self.planner;
        let choose =
            async |lookup: &_| versions::choose(planner.mirror, lookup, module, None).await;
        let release = planner.step(choose).await?;
        let pin = planner.artifact(&release.artifact(""), &[]).await?;
        let read = read_archive(planner.mirror, &pin, release.to_string());
        let tree =
            planner.step(async |_| read.await.map_err(|error| error.about(&release))).await?;
        let size = tree.size();
        Some((VfsPath::from(tree).join(modules::subdir(&pin.offer).trim_start_matches('/')), size))
    }
}

async fn read_archive(mirror: &Mirror, pin: &Pin, name: String) -> Result<FetchedTree> {
    let archive = mirror.store.open_file(pin.sha256, pin.size).await?.ok_or_else(|| {
        Error::store(format!("{} was evicted before it could be read", pin.offer.filename))
    })?;
    let limit = mirror.config.limits.document;
    blocking(move || {
        let files = archive::read_files(archive.file(), is_project_file, limit)
            .map_err(|cause| Error::upstream(format!("cannot read its files: {cause}")))?;
        let mut tree = FetchedTree::new(name, is_project_file);
        files.into_iter().for_each(|(path, content)| tree.add_file(&path, content.into()));
        Ok(tree)
    })
    .await
}

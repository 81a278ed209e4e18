//! What the parts of the repository service work with.

use std::ops::Deref;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};

use super::budget::Budget;
use super::held_refs::{HeldRefs, repository_name};
use super::lru_cache::LruCache;
use super::ref_list::RefList;
use crate::artifacts::Artifacts;
use crate::base::{Error, Flights, Result};
use crate::config::Config;
use crate::documents::Documents;
use crate::registry::Hierarchy;
use crate::service::{Loaded, Lookup, Package, Resources};
use crate::store::Scratch;
use crate::upstream::git::Git;

/// The limit on concurrent git processes that read held packs. Fetches count as fills instead.
const MAX_PROCESSES: usize = 16;
/// How long a list of refs is used before the store is asked for it again.
const HELD_TTL: Duration = Duration::from_secs(5);
/// A store that has failed is not asked about the same repository again for this long.
const FAILURE_TTL: Duration = Duration::from_secs(1);

pub struct Dependencies {
    pub resources: Resources,
    pub documents: Documents,
    pub artifacts: Artifacts,
    pub hierarchy: Hierarchy,
    pub state: Arc<SharedState>,
}

impl Deref for Dependencies {
    type Target = Resources;

    fn deref(&self) -> &Resources {
        &self.resources
    }
}

/// The state that outlives a reload of the configuration.
pub struct SharedState {
    /// For each pack that is in use, a folder of objects that git can borrow.
    pub links: LruCache<Arc<Scratch>>,
    pub new_links: Flights<Arc<Scratch>>,
    /// The removals of packs that have been merged away.
    pub removals: Flights<()>,
    /// For the git processes that make packs.
    pub packing: Budget,
    /// For updates. A slow upstream keeps its share for long, and must hold up no clone.
    pub updating: Budget,
    processes: Semaphore,
}

impl SharedState {
    pub fn new(config: &Config) -> SharedState {
        SharedState {
            links: LruCache::default(),
            new_links: Flights::default(),
            removals: Flights::default(),
            packing: Budget::new(config.cache.memory),
            updating: Budget::new(config.cache.memory),
            processes: Semaphore::new(MAX_PROCESSES),
        }
    }
}

/// Roughly the memory that git takes to make a pack of a repository. Its caches of objects have a
/// limit, and its list of refs has none.
pub fn packing_size(list: &RefList) -> u64 {
    let packed: u64 = list.held_packs().map(|pack| pack.size).sum();
    packed.saturating_mul(2).min(32 << 20) + updating_size(list.upstream.refs.ids.len())
}

/// Roughly the memory that the update of a repository with this many refs takes.
pub fn updating_size(refs: usize) -> u64 {
    refs as u64 * 1024
}

impl Dependencies {
    /// A `Git` whose repository in `scratch` is not created yet. It may write `size_limit` bytes.
    pub fn git(&self, scratch: &Scratch, size_limit: u64) -> Git {
        Git::new(scratch.path(), &self.config.inputs.environment, &self.clock, size_limit)
    }

    /// An empty repository that reads the objects in the `borrowed` folders as its own. The
    /// repository is deleted when the returned folder is dropped.
    pub async fn scratch_repository(
        &self,
        size_limit: u64,
        has_sha256: bool,
        borrowed: Vec<PathBuf>,
    ) -> Result<(Git, Scratch)> {
        let scratch = self.store.scratch_folder().await?;
        Ok((self.git(&scratch, size_limit).create(has_sha256, borrowed).await?, scratch))
    }

    /// Waits for a permit to run git on held packs.
    pub async fn process_permit(&self) -> Result<SemaphorePermit<'_>> {
        self.state.processes.acquire().await.map_err(|cause| Error::internal(cause.to_string()))
    }

    /// A repository's list of refs. Other replicas' changes show after [`HELD_TTL`].
    pub async fn held(&self, lookup: &Lookup, package: &Package) -> Result<Arc<HeldRefs>> {
        self.held_with_max_age(lookup, package, self.config.cache.ttl.min(HELD_TTL)).await
    }

    /// The list of refs as the store had it at most `age` ago.
    pub async fn held_with_max_age(
        &self,
        lookup: &Lookup,
        package: &Package,
        age: Duration,
    ) -> Result<Arc<HeldRefs>> {
        let name = repository_name(package);
        let (key, store) = (name.refs_folder(), Arc::clone(&self.store));
        let ttl = self.config.cache.ttl.min(HELD_TTL);
        let load = || async move {
            let value = HeldRefs::read(&store, &name).await.map(Arc::new);
            let size = value.as_ref().map_or(0, |held| held.list.size());
            let ttl = if value.is_ok() { ttl } else { FAILURE_TTL };
            Ok(Loaded { value, size, ttl })
        };
        let snapshot =
            self.memory.get_or_load(package, key.clone(), lookup.now(), age, load).await?;
        // Other requests can share a list that is too large to cache while this one holds it.
        lookup.trace.note_read(key, Arc::clone(&snapshot));
        snapshot.value.clone()
    }

    /// Makes the next request read the list of refs again.
    pub fn note_change(&self, package: &Package) {
        self.memory.write(package, repository_name(package).refs_folder(), None);
    }
}

//! Puts the services together, under one configuration.

use std::collections::HashMap;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use crate::artifacts::{Artifacts, Pin};
use crate::audit::Audit;
use crate::base::{Clock, Code, Error, Result, Secret, Time};
use crate::config::{Config, Context};
use crate::documents::Documents;
use crate::git::{HeldRefs, Repositories};
use crate::registry::{Protocol, Registry};
use crate::service::{FillStatus, Lookup, Memory, Resources};
use crate::store::{PinName, Store, StoreMode};
use crate::telemetry::Metrics;
use crate::upstream::Client;
use crate::verify::Digest;

const MAX_MIRROR_HOPS: usize = 8;

pub struct Mirror {
    pub repositories: Arc<Repositories>,
    pub registry: Registry,
    pub artifacts: Artifacts,
    pub documents: Documents,
    pub audit: Arc<Audit>,
    pub users_contexts: Arc<UsersContexts>,
    resources: Resources,
    protocols: Arc<[&'static Protocol]>,
    /// Tells this process apart from the other mirrors in a chain.
    instance: u64,
}

impl Deref for Mirror {
    type Target = Resources;

    fn deref(&self) -> &Resources {
        &self.resources
    }
}

/// The contexts that `exec` builds from the user's own set-up, which may hold credentials. Any user
/// of the machine can reach the port, so each context has a secret key that only the command is
/// told. Under `plugmirror serve` the map is empty.
#[derive(Default)]
pub struct UsersContexts(Mutex<HashMap<Digest, Arc<Context>>>);

impl UsersContexts {
    /// Registers `context`, and returns the new secret key that selects it.
    pub fn add(&self, context: Context) -> Result<Secret> {
        let key = Secret::random()?;
        self.0.lock().insert(Digest::of(key.reveal()), Arc::new(context));
        Ok(key)
    }

    pub fn get(&self, key: &Secret) -> Option<Arc<Context>> {
        self.0.lock().get(&Digest::of(key.reveal())).cloned()
    }
}

impl Mirror {
    pub async fn open(
        config: Config,
        protocols: Vec<&'static Protocol>,
        mode: StoreMode,
        clock: Clock,
    ) -> Result<Arc<Mirror>> {
        let ecosystems: Vec<&str> = config.ecosystems().map(|ecosystem| ecosystem.name).collect();
        let metrics = Arc::new(Metrics::new(&ecosystems)?);
        let config = Arc::new(config);
        let store =
            Box::pin(Store::open(&config, mode, clock.clone(), Arc::clone(&metrics))).await?;
        let client = Arc::new(Client::new(&config, clock.clone(), Arc::clone(&metrics)));
        // The services get half of `cache.memory`, and the server's response cache gets the rest.
        let memory = Arc::new(Memory::new(config.cache.memory / 2));
        // The memory cache may be stale after a bucket outage, so recovery clears the cache.
        let memory_to_clear = Arc::clone(&memory);
        store.on_recovery(move || memory_to_clear.clear());
        let resources = Resources { config, client, store, memory, metrics, clock };
        Ok(Mirror::assemble(resources, protocols.into(), None))
    }

    /// Returns a mirror that uses `config` and shares this mirror's store, memory cache and fills.
    pub fn reconfigured(&self, config: Config) -> Arc<Mirror> {
        let client = Client::new(&config, self.clock.clone(), Arc::clone(&self.metrics));
        for upstream in &config.upstreams {
            let earlier = self.config.upstreams.iter().find(|earlier| {
                (&earlier.name, earlier.ecosystem, &earlier.credential)
                    == (&upstream.name, upstream.ecosystem, &upstream.credential)
            });
            if let Some(earlier) = earlier {
                client.inherit(upstream, &self.client.health(earlier));
            }
        }
        let resources = Resources {
            config: Arc::new(config),
            client: Arc::new(client),
            ..self.resources.clone()
        };
        Mirror::assemble(resources, Arc::clone(&self.protocols), Some(self))
    }

    /// Builds the services. On a reload, each takes over its state from the `earlier` mirror.
    fn assemble(
        resources: Resources,
        protocols: Arc<[&'static Protocol]>,
        earlier: Option<&Mirror>,
    ) -> Arc<Mirror> {
        let documents = Documents::new(&resources, earlier.map(|old| &old.documents));
        let artifacts =
            Artifacts::new(&resources, &documents, pinned_at, earlier.map(|old| &old.artifacts));
        let repositories = earlier.map(|old| &*old.repositories);
        let repositories =
            Arc::new(Repositories::new(&resources, &documents, &artifacts, repositories));
        let artifacts = artifacts.with_git(Arc::clone(&repositories) as _);
        let registry = Registry::new(&protocols, &resources, &documents, &artifacts);
        Arc::new(Mirror {
            repositories,
            registry,
            artifacts,
            documents,
            audit: earlier.map_or_else(
                || Audit::new(&resources.metrics).into(),
                |old| Arc::clone(&old.audit),
            ),
            users_contexts: earlier.map(|old| Arc::clone(&old.users_contexts)).unwrap_or_default(),
            resources,
            protocols,
            instance: earlier.map_or_else(|| fastrand::u64(..), |old| old.instance),
        })
    }

    pub fn fills_under_way(&self) -> Vec<FillStatus> {
        [self.artifacts.fills_under_way(), self.repositories.fills_under_way()].concat()
    }

    /// Starts a request that must be answered within `time_limit`.
    ///
    /// `cdn_loop` is the request's `CDN-Loop` header, which lists the mirrors already passed.
    pub fn lookup(
        &self,
        context: &Arc<Context>,
        time_limit: Duration,
        cdn_loop: &str,
    ) -> Result<Lookup> {
        let identity = Digest::of(format!("{} {}", self.instance, context.name));
        let own = format!("plugmirror-{identity:.16}");
        let is_mirror = |entry: &&str| entry.starts_with("plugmirror-") && entry.len() == own.len();
        let mut chain: Vec<&str> = cdn_loop.split(',').map(str::trim).filter(is_mirror).collect();
        if chain.contains(&own.as_str()) || chain.len() >= MAX_MIRROR_HOPS {
            let message = "this request has come back to a mirror that it passed before; check `parent` and the upstreams for a loop";
            return Err(Error::new(Code::Loop, message));
        }
        chain.push(&own);
        let passed_mirrors = chain.join(", ").into();
        Ok(Lookup::new(Arc::clone(context), self.clock.clone(), time_limit, passed_mirrors))
    }
}

/// When a pin was made. The pin of a tag is in its repository's list of refs.
fn pinned_at<'a>(store: &'a Store, name: &'a PinName) -> BoxFuture<'a, Result<Option<Time>>> {
    Box::pin(async move {
        if name.kind.is_repository() {
            let held = HeldRefs::read(store, name).await?;
            return Ok(held.list.pins.get(&name.version).map(|pin| pin.pinned));
        }
        Ok(Pin::read(store, name).await?.map(|pin| pin.pinned))
    })
}

#[cfg(test)]
mod tests;

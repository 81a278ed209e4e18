//! Puts the services together, under one configuration.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use crate::artifacts::{Artifacts, FillStatus, Pin};
use crate::base::clock::{Clock, Time};
use crate::base::error::{Code, Error, Result};
use crate::base::secret::Secret;
use crate::config::{Config, Context};
use crate::documents::Documents;
use crate::git::{HeldRefs, Repositories};
use crate::registry::{Protocol, Registry};
use crate::service::lookup::Lookup;
use crate::service::memory::Memory;
use crate::store::{Patience, PinName, Store};
use crate::telemetry::{Events, Metrics, Pulls};
use crate::upstream::Client;
use crate::verify::Digest;

const MAX_MIRROR_HOPS: usize = 8;

pub struct Mirror {
    pub repositories: Repositories,
    pub registry: Registry,
    pub artifacts: Artifacts,
    pub documents: Documents,
    pub config: Arc<Config>,
    pub client: Arc<Client>,
    pub store: Arc<Store>,
    pub memory: Arc<Memory>,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
    pub refusals: Arc<Events>,
    pub pulls: Arc<Pulls>,
    /// What the command of an `exec` sends to show that it runs as this process's user. A server
    /// tells it to nobody.
    pub users_key: Secret,
    pub users_contexts: Arc<UsersContexts>,
    protocols: Arc<[&'static Protocol]>,
    /// Tells this process apart from the other mirrors in a chain.
    instance: u64,
}

/// The contexts that the command of an `exec` sees, with its user's own set-up. Any user of the
/// machine can reach the port, so each has a key that only the command is told. A server has none.
#[derive(Default)]
pub struct UsersContexts(Mutex<HashMap<Digest, Arc<Context>>>);

impl UsersContexts {
    /// Returns the context's key.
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
        patience: Patience,
        clock: Clock,
    ) -> Result<Arc<Mirror>> {
        let ecosystems: Vec<&str> = config.ecosystems().map(|ecosystem| ecosystem.name).collect();
        let (config, metrics) = (Arc::new(config), Arc::new(Metrics::new(&ecosystems)?));
        let store = Store::open(&config, patience, clock.clone(), Arc::clone(&metrics)).await?;
        let client = Arc::new(Client::new(&config, clock.clone(), Arc::clone(&metrics)));
        // The other half is for the server's ready answers.
        let memory = Arc::new(Memory::new(config.cache.memory / 2));
        let remembered = Arc::clone(&memory);
        store.on_return(move || remembered.clear());
        let documents = Documents::new(&config, &client, &store, &memory, &metrics);
        let artifacts =
            Artifacts::new(&config, &client, &store, &memory, &metrics, &documents, pinned_at);
        let protocols = protocols.into();
        let registry = Registry::new(&protocols, &config, &client, &memory, &documents, &artifacts);
        let services = (&documents, &artifacts, &registry);
        let repositories =
            Repositories::new((&config, &client, &store), (&memory, &metrics), services, None);
        Ok(Arc::new(Mirror {
            users_key: Secret::random()?,
            users_contexts: Arc::default(),
            repositories,
            registry,
            artifacts,
            documents,
            config,
            client,
            store,
            memory,
            clock,
            metrics,
            refusals: Arc::default(),
            pulls: Arc::default(),
            protocols,
            instance: fastrand::u64(..),
        }))
    }

    /// The same store, memory and fills under new settings.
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
        let (config, client) = (Arc::new(config), Arc::new(client));
        let documents = self.documents.reconfigured(&config, &client);
        let artifacts = self.artifacts.reconfigured(&config, &client, &documents);
        let registry =
            Registry::new(&self.protocols, &config, &client, &self.memory, &documents, &artifacts);
        let (shared, services) =
            ((&self.memory, &self.metrics), (&documents, &artifacts, &registry));
        let repositories = Repositories::new(
            (&config, &client, &self.store),
            shared,
            services,
            Some(&self.repositories),
        );
        Arc::new(Mirror {
            users_key: self.users_key.clone(),
            users_contexts: Arc::clone(&self.users_contexts),
            repositories,
            registry,
            artifacts,
            documents,
            config,
            client,
            store: Arc::clone(&self.store),
            memory: Arc::clone(&self.memory),
            clock: self.clock.clone(),
            metrics: Arc::clone(&self.metrics),
            refusals: Arc::clone(&self.refusals),
            pulls: Arc::clone(&self.pulls),
            protocols: Arc::clone(&self.protocols),
            instance: self.instance,
        })
    }

    pub fn fills_under_way(&self) -> Vec<FillStatus> {
        [self.artifacts.fills_under_way(), self.repositories.fills_under_way()].concat()
    }

    /// Starts a request that must be answered within `time_limit`.
    ///
    /// `cdn_loop` is its `CDN-Loop` header, which lists the mirrors that it has come through.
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

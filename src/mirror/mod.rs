//! The core. It knows documents and files, and no ecosystem.
//!
//! A request gets a [`Lookup`]. With it a protocol walks the hierarchy to a [`Release`], reads
//! documents, and opens a [`File`]; freshness, pins, policy and fills all happen behind that.

mod build;
pub mod bundle;
mod catalogue;
mod document;
mod download;
mod fetch;
mod fill;
mod hierarchy;
mod holdings;
pub mod integrity;
pub mod inventory;
mod listing;
mod lookup;
mod memory;
mod package;
mod page;
mod pins;
mod policy;
mod reader;
mod refresh;
mod spool;
mod transfer;
mod upkeep;

use std::sync::Arc;
use std::time::Duration;

pub use catalogue::{Catalogue, Version};
pub use document::Known;
pub use download::Download;
pub use fetch::{Fetch, Miss};
pub use hierarchy::{Owner, Step};
pub use listing::{Listed, Listing};
pub use lookup::{Lookup, Need, Subject};
pub use memory::Validity;
pub use package::{File, Location, Name, Offer, Package, Protocol, Release, Retrieval};
pub use page::Page;
pub use pins::{Described, Pin};

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, Result};
use crate::base::flight::Flights;
use crate::config::{Config, Context, Upstream};
use crate::store::{Patience, Store};
use crate::telemetry::{Events, Metrics};
use crate::upstream::Client;
use crate::verify::Digest;

const MOST_TIERS: usize = 8;

/// The mirror under one configuration.
pub struct Mirror {
    pub config: Arc<Config>,
    pub client: Client,
    pub shared: Arc<Shared>,
}

/// What outlives a reload of the configuration.
pub struct Shared {
    pub store: Arc<Store>,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
    pub refusals: Events,
    pub rereleases: Events,
    pub memory: memory::Memory,
    pub fills: fill::Fills,
    loads: Flights<Option<Arc<document::Entry>>>,
    refreshes: Flights<Arc<document::Entry>, crate::base::clock::Time>,
    listings: Flights<Arc<holdings::Holdings>>,
    instance: u64,
}

impl Mirror {
    pub async fn open(config: Config, patience: Patience, clock: Clock) -> Result<Arc<Mirror>> {
        let metrics = Arc::new(Metrics::new()?);
        let shared = Shared {
            store: Store::open(&config, patience, clock.clone(), Arc::clone(&metrics)).await?,
            // The other half is for the server's ready answers.
            memory: memory::Memory::new(config.cache.memory / 2),
            fills: fill::Fills::new(config.limits.fills),
            refusals: Events::default(),
            rereleases: Events::default(),
            loads: Flights::default(),
            refreshes: Flights::default(),
            listings: Flights::default(),
            instance: fastrand::u64(..),
            clock,
            metrics,
        };
        Ok(Mirror::assemble(config, Arc::new(shared)))
    }

    fn assemble(config: Config, shared: Arc<Shared>) -> Arc<Mirror> {
        let client = Client::new(&config, shared.clock.clone(), Arc::clone(&shared.metrics));
        Arc::new(Mirror { config: Arc::new(config), client, shared })
    }

    /// The same store, memory and fills under new settings.
    pub fn reconfigured(&self, config: Config) -> Arc<Mirror> {
        self.shared.memory.forget_failures();
        let next = Mirror::assemble(config, Arc::clone(&self.shared));
        for upstream in &next.config.upstreams {
            let is_same = |earlier: &&Arc<Upstream>| {
                (&earlier.name, earlier.ecosystem, &earlier.credential)
                    == (&upstream.name, upstream.ecosystem, &upstream.credential)
            };
            if let Some(earlier) = self.config.upstreams.iter().find(is_same) {
                next.client.inherit(upstream, &self.client.health(earlier));
            }
        }
        next
    }

    /// Starts a request that must be answered within `deadline`.
    ///
    /// `passed` is its `CDN-Loop` header: the mirrors that it has come through.
    pub fn lookup(
        self: &Arc<Self>,
        context: &Arc<Context>,
        deadline: Duration,
        passed: &str,
    ) -> Result<Lookup> {
        let own = format!(
            "plugmirror-{:.16}",
            Digest::of(format!("{} {}", self.shared.instance, context.name))
        );
        let is_ours = |entry: &&str| entry.starts_with("plugmirror-") && entry.len() == own.len();
        let mut tiers: Vec<&str> = passed.split(',').map(str::trim).filter(is_ours).collect();
        if tiers.contains(&own.as_str()) || tiers.len() >= MOST_TIERS {
            let message = "this request has come back to a mirror that it passed before; check `parent` and the upstreams for a loop";
            return Err(Error::new(Code::Loop, message));
        }
        tiers.push(&own);
        Ok(Lookup::new(Arc::clone(self), Arc::clone(context), deadline, tiers.join(", ").into()))
    }
}

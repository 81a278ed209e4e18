//! Which pins the store has, and how long that is remembered.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::inventory::came_through_a_mirror;
use super::memory::{Item, Validity};
use super::{File, Lookup, Name, Package, Pin, Protocol};
use crate::base::error::Result;
use crate::base::reference::{ANY_HOST, Kind, normal_host};
use crate::config::Upstream;
use crate::store::{Key, PinName};

/// A package's pinned variants, by version.
pub type Held = BTreeMap<String, Vec<String>>;

/// The pins in one folder, by stored package name.
pub(super) struct Holdings {
    packages: BTreeMap<String, Arc<Held>>,
    validity: Arc<Validity>,
}

impl Lookup {
    async fn holdings(&self, package: &Package) -> Result<Arc<Holdings>> {
        let (shared, scope) = (self.shared(), package.scope());
        let seen = self.trace().holdings.get(&scope).cloned();
        if let Some(holdings) =
            seen.filter(|holdings| shared.memory.is_unchanged(&holdings.validity))
        {
            return Ok(holdings);
        }
        // A client that has just got a file expects to see it held.
        shared
            .clock
            .before(self.briefly().deadline, shared.fills.delivered_ones_stored(&scope))
            .await;
        let (mark, now) = (self.watch(&scope), self.now());
        let holdings = match shared.memory.get(&scope) {
            Some(Item::Holdings(holdings)) if shared.memory.is_valid(&holdings.validity, now) => {
                holdings
            }
            _ => {
                let (shared, scope, ttl) =
                    (Arc::clone(shared), scope.clone(), self.config().cache.ttl);
                let flight = format!("{scope} {mark:?}");
                let list = async move {
                    let keys = shared.store.keys(&scope).await?;
                    // While the bucket is down the tier's view is partial, so it is not kept long.
                    let until = now
                        + if shared.store.is_whole() {
                            ttl
                        } else {
                            ttl.min(super::lookup::PATIENCE)
                        };
                    let validity = Arc::new(Validity { since: now, until, marks: [mark].into() });
                    let holdings = Arc::new(Holdings { packages: by_package(&keys), validity });
                    shared.memory.insert(
                        scope,
                        Item::Holdings(Arc::clone(&holdings)),
                        keys.len() * 256,
                    );
                    Ok(holdings)
                };
                self.shared().listings.join(flight, list).await?
            }
        };
        self.expires(holdings.validity.until);
        self.trace().holdings.insert(scope, Arc::clone(&holdings));
        Ok(holdings)
    }

    pub async fn held(&self, package: &Package) -> Result<Arc<Held>> {
        Ok(self
            .holdings(package)
            .await?
            .packages
            .get(&package.stored_name())
            .cloned()
            .unwrap_or_default())
    }

    /// Whether another process has pinned something, of the packages just walked, since their
    /// pins were listed. Asked before giving up on a request; if so, it is worth asking again.
    pub async fn has_new_pins(&self) -> bool {
        let (walked, mut has_news) = (std::mem::take(&mut self.trace().walked), false);
        for package in walked {
            let seen = self.trace().holdings.get(&package.scope()).cloned();
            let Some(seen) = seen.filter(|seen| seen.validity.since <= self.started) else {
                continue;
            };
            let Ok(keys) = self.shared().store.keys(&package.pins()).await else { continue };
            if by_package(&keys).get(&package.stored_name())
                != seen.packages.get(&package.stored_name())
            {
                self.shared().memory.changed(&package.scope());
                has_news = true;
            }
        }
        has_news
    }

    /// The pinned names in the same space as `source`, which stands for a whole upstream.
    pub(super) async fn pinned_names(&self, source: &Package) -> Result<Vec<String>> {
        let (holdings, space) = (self.holdings(source).await?, source.stored_name());
        let names = holdings.packages.keys().filter_map(|stored| stored.strip_prefix(&space));
        Ok(names.filter(|name| !name.contains('/')).map(str::to_owned).collect())
    }

    pub async fn pin(
        &self,
        package: &Package,
        version: &str,
        variant: &str,
    ) -> Result<Option<Arc<Pin>>> {
        let (shared, holdings) = (self.shared(), self.holdings(package).await?);
        let stored_name = package.stored_name();
        let variants = holdings.packages.get(&stored_name).and_then(|held| held.get(version));
        if !variants.is_some_and(|variants| variants.iter().any(|pinned| pinned == variant)) {
            return Ok(None);
        }
        let name = PinName {
            upstream: package.upstream.name.clone(),
            kind: package.name.kind(),
            package: stored_name,
            version: version.to_owned(),
            variant: variant.to_owned(),
        };
        if let Some(Item::Pin(pin, validity)) = shared.memory.get(&name.key())
            && shared.memory.is_valid(&validity, self.now())
        {
            return Ok(Some(pin));
        }
        let pin = Pin::read(&shared.store, &name).await?;
        if let Some(pin) = &pin {
            shared.memory.insert(
                name.key(),
                Item::Pin(Arc::clone(pin), Arc::clone(&holdings.validity)),
                pin.weight(),
            );
        }
        Ok(pin)
    }

    pub(super) async fn pin_of(&self, file: &File) -> Result<Option<Arc<Pin>>> {
        self.pin(&file.package, &file.listed.version, &file.variant).await
    }

    pub async fn any_pin(&self, package: &Package, version: &str) -> Result<Option<Arc<Pin>>> {
        let mut outcome = Ok(None);
        for variant in self.held(package).await?.get(version).into_iter().flatten() {
            outcome = self.pin(package, version, variant).await;
            if matches!(outcome, Ok(Some(_))) {
                break;
            }
        }
        outcome
    }

    /// The address hosts that a parent or a network mirror has supplied packages of.
    pub async fn pinned_hosts(&self, upstream: &Upstream) -> Result<BTreeSet<String>> {
        let mut hosts = BTreeSet::new();
        for kind in Kind::ALL.into_iter().filter(|kind| kind.has_hosts()) {
            let keys = self.shared().store.keys(&Key::pins(&upstream.name, kind, "")).await?;
            let names = keys.iter().filter_map(Key::pin_name).filter(came_through_a_mirror);
            hosts.extend(names.filter_map(|name| normal_host(name.package.split('/').next()?)));
        }
        hosts.remove(ANY_HOST);
        Ok(hosts)
    }

    /// The packages of `upstream`, under each of `hosts`, that have an imported pin with no signature.
    pub async fn imported_unsigned(
        &self,
        protocol: &'static Protocol,
        upstream: &Arc<Upstream>,
        hosts: &BTreeSet<String>,
    ) -> Result<Vec<Name>> {
        let mut names = Vec::new();
        for mark in self.shared().store.keys(&Key::unsigned(&upstream.name)).await? {
            let Some(stored) = mark.segments().and_then(|mut segments| segments.pop()) else {
                continue;
            };
            let path = stored
                .splitn(stored.split('/').count().saturating_sub(protocol.kind.depth()) + 1, '/')
                .last()
                .unwrap_or_default();
            let packages =
                hosts.iter().flat_map(|host| Name::new(protocol, Some(host), path).at(upstream));
            for package in
                packages.filter(|package| package.stored_name() == stored).collect::<Vec<_>>()
            {
                let mut is_unsigned = false;
                for (version, variants) in self.held(&package).await?.iter() {
                    for variant in variants {
                        is_unsigned = is_unsigned
                            || self
                                .pin(&package, version, variant)
                                .await?
                                .is_some_and(|pin| pin.offer.imported);
                    }
                }
                names.extend(is_unsigned.then_some(package.name));
            }
        }
        Ok(names)
    }

    /// False after eviction.
    pub async fn has_file(&self, pin: &Pin) -> Result<bool> {
        self.shared().store.has_file(pin.sha256, pin.size).await
    }
}

fn by_package(keys: &[Key]) -> BTreeMap<String, Arc<Held>> {
    let mut names: Vec<PinName> = keys.iter().filter_map(Key::pin_name).collect();
    names.sort();
    let mut packages: BTreeMap<String, Arc<Held>> = BTreeMap::new();
    for name in names {
        Arc::make_mut(packages.entry(name.package).or_default())
            .entry(name.version)
            .or_default()
            .push(name.variant);
    }
    packages
}

//! This process's cache of the store's pins. Every change to a pin goes through here.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::artifact::Artifact;
use super::evidence;
use super::offer::Offer;
use super::pin::Pin;
use crate::base::{Error, Flights, Kind, Result, Time};
use crate::config::CacheSettings;
use crate::service::{
    Backoff, Loaded, Lookup, Memory, Package, Remembered, STALE_TIMEOUT, Schedule, Snapshot,
    Validity,
};
use crate::store::{Key, PinName, Store};
use crate::verify::Verified;

/// A package's pinned variants, by version.
pub type PinnedVariants = BTreeMap<String, Vec<String>>;

/// Clones share everything.
#[derive(Clone)]
pub struct Pins {
    store: Arc<Store>,
    memory: Arc<Memory>,
    /// A listing is cached for `ttl`, so other replicas' pins show up after that long.
    ttls: CacheSettings,
    /// The rechecks of a folder that found no change.
    empty_rechecks: Backoff<()>,
    /// Spaces out the reads of pins that the bucket has failed to return.
    failed_reads: Backoff<Error>,
    evidence_writes: Arc<Flights<()>>,
    expected: Arc<Mutex<Vec<PendingPin>>>,
}

/// The pin's group, and a channel that closes when the pin is stored.
type PendingPin = (Key, watch::Receiver<()>);

/// The pins of one [`Package::group`], by stored package name.
#[derive(Clone)]
struct PinListing {
    packages: BTreeMap<String, Arc<PinnedVariants>>,
    /// Set if the bucket is reachable but the listing failed, so that pins may be missing.
    failure: Option<Error>,
}

impl PinListing {
    fn of(kind: Kind, keys: &[Key], failure: Option<Error>) -> PinListing {
        let mut listing = PinListing { packages: BTreeMap::new(), failure };
        keys.iter().filter_map(|key| key.pin_name(&[kind])).for_each(|name| listing.add(name));
        listing
    }

    fn add(&mut self, name: PinName) {
        let versions = Arc::make_mut(self.packages.entry(name.package).or_default());
        let variants = versions.entry(name.version).or_default();
        if let Err(place) = variants.binary_search(&name.variant) {
            variants.insert(place, name.variant);
        }
    }

    /// Roughly how many bytes the listing takes in memory.
    fn size(&self) -> usize {
        let versions = self.packages.values().flat_map(|versions| versions.values());
        versions.map(|variants| variants.len() * 256).sum()
    }
}

/// A pin is remembered for as long as the listing that named it.
struct RememberedPin(Arc<Pin>, Validity);

impl Pins {
    pub(super) fn new(store: &Arc<Store>, memory: &Arc<Memory>, ttls: CacheSettings) -> Pins {
        Pins {
            store: Arc::clone(store),
            memory: Arc::clone(memory),
            ttls,
            empty_rechecks: Backoff::new(memory, "recheck"),
            failed_reads: Backoff::new(memory, "pin"),
            evidence_writes: Arc::default(),
            expected: Arc::default(),
        }
    }

    pub(super) fn with_ttls(&self, ttls: CacheSettings) -> Pins {
        Pins { ttls, ..self.clone() }
    }

    pub async fn variants(
        &self,
        lookup: &Lookup,
        package: &Package,
    ) -> Result<Arc<PinnedVariants>> {
        let listing = self.listing(lookup, package).await?;
        Ok(listing.value.packages.get(&package.stored_name()).cloned().unwrap_or_default())
    }

    /// The error, if any, because of which [`Pins::variants`] may have missed pins of the package.
    pub async fn listing_error(&self, lookup: &Lookup, package: &Package) -> Result<Option<Error>> {
        Ok(self.listing(lookup, package).await?.value.failure.clone())
    }

    /// The pinned names in the same scope as `whole`, which stands for an upstream's index.
    pub async fn names(&self, lookup: &Lookup, whole: &Package) -> Result<Vec<String>> {
        let listing = self.listing(lookup, whole).await?;
        let stored =
            listing.value.packages.keys().map(|stored| whole.name.kind.split_scope(stored));
        let in_scope = stored.filter(|(scope, _)| *scope == whole.name.scope.as_deref());
        Ok(in_scope.map(|(_, name)| name.to_owned()).collect())
    }

    pub async fn get(
        &self,
        lookup: &Lookup,
        package: &Package,
        version: &str,
        variant: &str,
    ) -> Result<Option<Arc<Pin>>> {
        let is_current = |validity: &Validity| self.memory.is_valid(validity, lookup.now());
        self.read(lookup, package, version, variant, is_current).await
    }

    pub async fn of(&self, lookup: &Lookup, artifact: &Artifact) -> Result<Option<Arc<Pin>>> {
        self.get(lookup, &artifact.package, &artifact.version, &artifact.variant).await
    }

    /// The readable pins of a version, for their dates and list entries. Fails if the version has
    /// pins and none can be read.
    ///
    /// A version list calls this for every held version. Dates and entries change only with the
    /// pin, so a cached pin is used even if something else about the package has changed.
    pub async fn of_version(
        &self,
        lookup: &Lookup,
        package: &Package,
        version: &str,
    ) -> Result<Vec<Arc<Pin>>> {
        let is_recent =
            |validity: &Validity| (validity.since..validity.until).contains(&lookup.now());
        let mut pins = Vec::new();
        let mut failure = None;
        for variant in self.variants(lookup, package).await?.get(version).into_iter().flatten() {
            match self.read(lookup, package, version, variant, is_recent).await {
                Ok(pin) => pins.extend(pin),
                Err(error) => failure = Some(error),
            }
        }
        pins.sort_by_key(|pin| pin.pinned);
        failure.filter(|_| pins.is_empty()).map_or(Ok(pins), Err)
    }

    /// Checks whether another process has changed the pins of the packages that `lookup` has just
    /// walked. Call this before refusing a request, which is worth another try after a change.
    ///
    /// Each check lists a folder. In a bucket that costs a request, so there the checks back off.
    pub async fn recheck(&self, lookup: &Lookup) -> bool {
        let schedule = Schedule { at_once: 3, max_delay: self.ttls.not_found_ttl };
        let mut has_changed = false;
        for package in lookup.trace.take_candidates() {
            let group = package.group();
            let name = package.stored_name();
            let seen = lookup.trace.earlier_read::<Snapshot<PinListing>>(&group);
            let Some(seen) = seen.filter(|seen| seen.validity.since < lookup.started) else {
                continue;
            };
            if self.empty_rechecks.pause(&group, schedule, lookup.now()).is_some() {
                continue;
            }
            // The check is counted first, so that concurrent requests do not all make one.
            if self.store.has_bucket() {
                self.empty_rechecks.note_failure(&group, (), schedule, lookup.now());
            }
            let Ok(keys) = self.store.keys(&package.pin_folder()).await else { continue };
            let stored = PinListing::of(package.name.kind, &keys, None);
            if stored.packages.get(&name) != seen.value.packages.get(&name) {
                self.empty_rechecks.note_success(&group);
                self.note_change(&package, group);
                has_changed = true;
            }
        }
        has_changed
    }

    /// Runs `write`, which stores the artifact's pin, and updates the cache.
    pub(super) async fn writing(
        &self,
        artifact: &Artifact,
        write: impl Future<Output = Result<Arc<Pin>>>,
    ) -> Result<Arc<Pin>> {
        let in_force = write.await;
        self.memory.forget(&artifact.pin_name().key());
        if in_force.is_ok() {
            self.amend_listing(&artifact.package, Some(artifact.pin_name()));
        } else {
            self.note_change(&artifact.package, artifact.package.group());
        }
        in_force
    }

    /// Adds the evidence in `offer` to the stored pin. The pin is read again, because other
    /// contexts and replicas add to it too.
    pub(super) async fn grow(
        &self,
        artifact: &Artifact,
        offer: Arc<Offer>,
        siblings: Vec<Arc<Pin>>,
        added: Time,
    ) -> Result<()> {
        let (pins, artifact, name) = (self.clone(), artifact.clone(), artifact.pin_name());
        let flight = name.key().to_string();
        let grow = async move {
            let stored = Pin::read(&pins.store, &name).await?;
            if let Some(grown) =
                stored.and_then(|pin| evidence::grown(&pin, &offer, &siblings, added))
            {
                return pins
                    .writing(&artifact, grown.write(&pins.store, &name, None))
                    .await
                    .map(drop);
            }
            pins.note_change(&artifact.package, name.key());
            Ok(())
        };
        self.evidence_writes.join(flight, grow).await
    }

    /// Notes that upstream no longer has the versions for which `is_withdrawn` holds, so that their
    /// files are evicted last.
    pub async fn note_withdrawn(
        &self,
        lookup: &Lookup,
        package: &Package,
        is_withdrawn: impl Fn(&str) -> bool,
    ) {
        let pinned = self.variants(lookup, package).await.unwrap_or_default();
        for (version, variants) in pinned.iter().filter(|(version, _)| is_withdrawn(version)) {
            for variant in variants {
                if let Ok(Some(pin)) = self.get(lookup, package, version, variant).await {
                    let key = package.pin_name(version, variant).key();
                    self.store.mark_irreplaceable(pin.sha256, &key, true).await;
                }
            }
        }
    }

    /// Puts a pinned file on this replica's disk again.
    pub(super) async fn restore_file(&self, artifact: &Artifact, file: &Verified) -> Result<()> {
        self.store.put_on_disk(file).await?;
        self.store.check_caps();
        self.note_change(&artifact.package, artifact.pin_name().key());
        Ok(())
    }

    /// Announces a pin whose file has gone out to clients before the store has it.
    ///
    /// A client that has a file expects to see it held. So until the returned value is dropped,
    /// requests about the package wait a moment for the pin.
    pub(super) fn expect(&self, package: &Package) -> watch::Sender<()> {
        let (sender, receiver) = watch::channel(());
        let mut expected = self.expected.lock();
        expected.retain(|(_, receiver)| receiver.has_changed().is_ok());
        expected.push((package.group(), receiver));
        self.amend_listing(package, None);
        sender
    }

    async fn read(
        &self,
        lookup: &Lookup,
        package: &Package,
        version: &str,
        variant: &str,
        is_usable: impl Fn(&Validity) -> bool,
    ) -> Result<Option<Arc<Pin>>> {
        let listing = self.listing(lookup, package).await?;
        let name = package.pin_name(version, variant);
        let variants = listing.value.packages.get(&name.package).and_then(|all| all.get(version));
        let is_listed = variants.is_some_and(|variants| variants.contains(&name.variant));
        if !is_listed && listing.value.failure.is_none() {
            return Ok(None);
        }
        if let Some(remembered) = self.memory.get::<RememberedPin>(&name.key())
            && is_usable(&remembered.1)
        {
            lookup.trace.expire_at(remembered.1.until);
            return Ok(Some(Arc::clone(&remembered.0)));
        }
        let schedule =
            Schedule { at_once: 3, max_delay: self.ttls.not_found_ttl.min(STALE_TIMEOUT) };
        if let Some((error, left)) = self.failed_reads.pause(&name.key(), schedule, lookup.now()) {
            return Err(error.with_retry_after(left));
        }
        let pin = Pin::read(&self.store, &name).await.inspect_err(|error| {
            if self.store.has_bucket() {
                self.failed_reads.note_failure(&name.key(), error.clone(), schedule, lookup.now());
            }
        })?;
        if let Some(pin) = &pin {
            let value = Arc::new(RememberedPin(Arc::clone(pin), listing.validity.clone()));
            self.memory.remember(name.key(), Remembered::new(&value, pin.weight()));
        }
        Ok(pin)
    }

    /// Invalidates the pin or file at `key`. A group's key stands for all of its pins.
    fn note_change(&self, package: &Package, key: Key) {
        self.memory.write(package, key, None);
    }

    /// Notes a change by this process. The group is not listed again for it, since the group of
    /// an index may have thousands of pins.
    fn amend_listing(&self, package: &Package, new_pin: Option<PinName>) {
        self.memory.amend(package, package.group(), |listing: &PinListing| {
            let mut listing = listing.clone();
            new_pin.into_iter().for_each(|name| listing.add(name));
            let size = listing.size();
            (listing, size)
        });
    }

    async fn listing(
        &self,
        lookup: &Lookup,
        package: &Package,
    ) -> Result<Arc<Snapshot<PinListing>>> {
        let group = package.group();
        let seen = lookup.trace.earlier_read::<Snapshot<PinListing>>(&group);
        if let Some(seen) = seen.filter(|seen| self.memory.is_unchanged(&seen.validity)) {
            return Ok(seen);
        }
        let expected = self.expected.lock().clone();
        for (_, mut pending) in expected.into_iter().filter(|(other, _)| *other == group) {
            lookup.with_short_deadline().wait_for(pending.changed()).await;
        }
        lookup.trace.depend_on(self.memory.generation(package));
        let load = || self.clone().list(package.name.kind, group.clone());
        let (now, ttl) = (lookup.now(), self.ttls.ttl);
        let listing = self.memory.get_or_load(package, group.clone(), now, ttl, load).await?;
        lookup.trace.expire_at(listing.validity.until);
        lookup.trace.note_read(group, Arc::clone(&listing));
        Ok(listing)
    }

    async fn list(self, kind: Kind, group: Key) -> Result<Loaded<PinListing>> {
        let (mut keys, failure) = self.store.available_keys(&group).await?;
        Pin::add_lost(&self.store, &[kind], &group, &mut keys).await?;
        // Without the bucket a listing has only the tier's pins, so it expires soon.
        let is_complete = failure.is_none() && self.store.is_reachable();
        let ttl = if is_complete { self.ttls.ttl } else { self.ttls.ttl.min(STALE_TIMEOUT) };
        let listing = PinListing::of(kind, &keys, failure);
        Ok(Loaded { size: listing.size(), value: listing, ttl })
    }
}

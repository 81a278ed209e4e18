//! Pins: the first verified bytes of a file stay in force, whatever upstream says later.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::memory::{Item, Validity};
use super::policy::check_signature;
use super::{File, Listed, Lookup, Name, Need, Offer, Package, Protocol};
use crate::base::blocking;
use crate::base::clock::Time;
use crate::base::error::{Code, Error, Result};
use crate::config::Upstream;
use crate::store::{Key, PinName, Store};
use crate::verify::{Digest, Evidence};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pin {
    /// Of the file that is served.
    pub sha256: Digest,
    pub size: u64,
    pub h1: Option<String>,
    /// For a file that is built here: the commit or `sha256:` digest that it was built from.
    pub source: Option<String>,
    pub pinned: Time,
    /// The version's entry, so that it stays listed when upstream drops it.
    pub listed: Arc<Listed>,
    pub offer: Arc<Offer>,
}

impl Pin {
    /// What upstream offers in place of the pinned bytes, if it has changed them.
    pub fn contradiction(&self, offer: &Offer) -> Option<String> {
        match (offer.sha256, &offer.source) {
            (Some(digest), _) => (digest != self.sha256).then(|| format!("sha256:{digest}")),
            (None, Some(source)) => (Some(source) != self.source.as_ref()).then(|| source.clone()),
            (None, None) => offer
                .h1
                .first()
                .filter(|_| !offer.h1.iter().any(|h1| Some(h1) == self.h1.as_ref()))
                .cloned(),
        }
    }

    /// What the pin fixes.
    pub fn identity(&self) -> String {
        self.source.clone().unwrap_or_else(|| format!("sha256:{}", self.sha256))
    }

    pub async fn read(store: &Store, name: &PinName) -> Result<Option<Arc<Pin>>> {
        store.read(&name.key()).await.map_err(|error| {
            Error::store(format!(
                "cannot read the pin of {}:{}@{}: {error}; restore it from a backup, or forget it with `plugmirror purge`",
                name.kind.name(),
                name.package,
                name.version
            ))
        })
    }

    fn weight(&self) -> usize {
        let evidence = self.offer.evidence.iter();
        let evidence = evidence.map(|one| {
            one.checksums.len()
                + one
                    .keys
                    .iter()
                    .map(|key| key.armor.len() + key.fields.text().len())
                    .sum::<usize>()
        });
        evidence.sum::<usize>()
            + self.listed.entry.text().len()
            + self.offer.details.text().len()
            + 1024
    }
}

/// A package's pinned variants, by version.
pub type Held = BTreeMap<String, Vec<String>>;

/// The pins in one folder, by stored package name.
pub(super) struct Holdings {
    packages: BTreeMap<String, Arc<Held>>,
    validity: Arc<Validity>,
}

/// What a client is told about a file.
pub struct Described {
    /// The pinned offer if there is one, else upstream's.
    pub offer: Arc<Offer>,
    pub pin: Option<Arc<Pin>>,
    /// What upstream says now, where that is known and acceptable.
    pub current: Option<Arc<Offer>>,
}

impl Described {
    pub fn sha256(&self) -> Option<Digest> {
        self.pin.as_ref().map(|pin| pin.sha256).or(self.offer.sha256)
    }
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

    /// What to tell a client about a file. Downloads nothing.
    pub async fn describe(&self, file: &File) -> Result<Described> {
        let pin = self.pin_of(file).await?;
        if self.is_offline() {
            let pin = pin.ok_or_else(|| self.absent(file, ""))?;
            return self.pinned(file, pin, None);
        }
        let lookup = if pin.is_some() { self.briefly().needing(Need::Usual) } else { self.clone() };
        let known = (file.package.name.protocol.offer)(&lookup, file).await;
        // A changed document makes the holdings be listed again, with other replicas' pins.
        let Some(pin) = self.pin_of(file).await? else {
            let known = known.map_err(|error| error.about(file))?;
            let reason = known.absence.clone().unwrap_or_default();
            let offer = known
                .certain()
                .map_err(|error| error.about(file))?
                .ok_or_else(|| self.absent(file, &reason))?;
            self.require_signature(file, &offer)?;
            return Ok(Described { current: Some(Arc::clone(&offer)), offer, pin: None });
        };
        let known = match known {
            Err(error) if error.code.is_policy() => return Err(error),
            known => known.inspect_err(|error| self.go_without(file, error)).ok(),
        };
        let is_newer = known.as_ref().is_some_and(|known| known.checked >= Some(pin.pinned));
        let current = known
            .and_then(|known| known.value)
            .filter(|offer| check_signature(&file.package, offer).is_ok());
        let Some(current) = current else { return self.pinned(file, pin, None) };
        match pin.contradiction(&current) {
            None => {
                self.pinned(file, self.renew_evidence(file, pin, &current).await, Some(current))
            }
            Some(_) if !is_newer => self.pinned(file, pin, None),
            Some(_) if self.overrules(file, &pin, &current) => {
                self.pinned(file, pin, Some(current))
            }
            Some(_) => {
                Ok(Described { offer: Arc::clone(&current), pin: None, current: Some(current) })
            }
        }
    }

    /// Whether upstream has changed the bytes and the pin stays in force. If so, raises the alert.
    pub fn overrules(&self, file: &File, pin: &Pin, offer: &Offer) -> bool {
        let is_binding = !file.package.upstream.accepts_changes || self.is_offline();
        pin.contradiction(offer)
            .filter(|_| is_binding)
            .map(|offered| self.raise_rerelease(file, pin, &offered))
            .is_some()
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

    fn pinned(&self, file: &File, pin: Arc<Pin>, current: Option<Arc<Offer>>) -> Result<Described> {
        self.require_signature(file, &pin.offer)?;
        Ok(Described { offer: Arc::clone(&pin.offer), pin: Some(pin), current })
    }

    pub(super) fn require_signature(&self, file: &File, offer: &Offer) -> Result<()> {
        check_signature(&file.package, offer).map_err(|error| {
            self.shared().metrics.failed_verification(&file.package.upstream.name);
            error.about(file)
        })
    }

    /// Alerts once for each new set of bytes, and returns the refusal to serve them.
    pub(super) fn raise_rerelease(&self, file: &File, pin: &Pin, offered: &str) -> Error {
        let (shared, upstream) = (self.shared(), &file.package.upstream.name);
        let reason = format!("pinned {}, but {upstream} now offers {offered}", pin.identity());
        if shared.rereleases.record(
            self.now(),
            Code::Verification,
            file.to_string(),
            reason.clone(),
        ) {
            shared.metrics.rereleased(upstream);
            tracing::error!(subject = %file, upstream, expected = pin.identity(), actual = offered, "re-release: upstream changed a held version; the first bytes stay in force");
        }
        Error::verification(format!(
            "re-release refused: {reason}; if the new bytes are right, run `plugmirror purge {}`",
            file.reference()
        ))
    }

    /// Takes a signature where the pin had none that counts, and keys that still verify it.
    async fn renew_evidence(&self, file: &File, pin: Arc<Pin>, current: &Offer) -> Arc<Pin> {
        let Some(offered) =
            current.evidence.as_ref().filter(|evidence| !evidence.signers.is_empty())
        else {
            return pin;
        };
        let stands = check_signature(&file.package, &pin.offer).is_ok();
        let offer = match pin
            .offer
            .evidence
            .as_ref()
            .filter(|evidence| stands && !evidence.signers.is_empty())
        {
            None => Offer { location: None, modified: pin.offer.modified, ..current.clone() },
            Some(pinned) if pinned.has_same_keys(offered) => return pin,
            Some(pinned) => {
                let with_new_keys = Evidence { keys: offered.keys.clone(), ..pinned.clone() };
                let (subject, now) = (file.to_string(), self.now());
                let Ok(evidence) = blocking(move || with_new_keys.verified(&subject, now)).await
                else {
                    return pin;
                };
                Offer { evidence: Some(evidence), ..(*pin.offer).clone() }
            }
        };
        if check_signature(&file.package, &offer).is_err() {
            return pin;
        }
        let (shared, name) = (self.shared(), file.pin_name());
        let renewed = Pin { offer: Arc::new(offer), ..(*pin).clone() };
        // What is in memory may have been purged since, and must not come back.
        if Pin::read(&shared.store, &name)
            .await
            .is_ok_and(|stored| stored.is_some_and(|stored| stored.sha256 == pin.sha256))
        {
            let written = shared.store.commit(&name.key(), &renewed, None, true).await;
            written.map_or_else(|error| shared.store.note_failure(&error), drop);
            shared.memory.changed(&file.package.scope());
        }
        Arc::new(renewed)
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

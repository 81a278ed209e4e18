//! What each install has to come to, worked out from the documented rules alone.
//!
//! The oracle gives the exact bytes, or else every reason for a refusal that is true. It assumes
//! that the caches have expired since upstream last changed, which the histories see to.

use std::collections::{BTreeMap, BTreeSet};

use crate::support::Eco;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Upstream {
    Private,
    Public,
    /// Another mirror, with a registry of its own behind it.
    Parent,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Context {
    Default,
    Team,
    /// Like `Team`, with a minimum age, a denied version, and `owns` on its private upstream.
    Strict,
    Child,
    /// These two trust one of the public registry's keys each.
    OldKey,
    NewKey,
}

pub const DENIED: (&str, &str) = ("alpha", "1.1.0");
pub const OWNED: &str = "beta";

impl Context {
    pub const ALL: [Context; 6] = {
        use Context::*;
        [Default, Team, Strict, Child, OldKey, NewKey]
    };

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub fn upstreams(self) -> &'static [Upstream] {
        match self {
            Context::Team | Context::Strict => &[Upstream::Private, Upstream::Public],
            Context::Child => &[Upstream::Parent, Upstream::Public],
            Context::Default | Context::OldKey | Context::NewKey => &[Upstream::Public],
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Release {
    pub upstream: Upstream,
    pub name: &'static str,
    pub version: &'static str,
}

#[derive(Clone, Copy, Debug)]
pub struct Ask {
    pub context: Context,
    pub name: &'static str,
    pub version: &'static str,
}

impl Ask {
    pub fn at(self, upstream: Upstream) -> Release {
        Release { upstream, name: self.name, version: self.version }
    }
}

#[derive(Clone, Debug)]
pub struct Build {
    pub payload: String,
    /// Upstream dates it less than the minimum age ago.
    pub is_young: bool,
    /// Which of the two keys signs it.
    pub key: usize,
}

#[derive(Clone, Debug)]
pub struct Pin {
    pub payload: String,
    pub is_young: bool,
    pub keys: BTreeSet<usize>,
    pub has_file: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Sighting {
    is_recent: bool,
    was_in_first_list: bool,
}

/// What the store knows.
#[derive(Clone, Default)]
pub struct Store {
    pub pins: BTreeMap<Release, Pin>,
    pub served: BTreeSet<(Context, Release)>,
    /// The last list that each upstream gave for a name.
    pub lists: BTreeMap<(Upstream, &'static str), BTreeMap<&'static str, Sighting>>,
    /// The last offer that was read of each release, which stands in during an outage.
    offers: BTreeMap<Release, Build>,
    /// The names, or for Cozy the versions, that a walk may pass while their upstream is down.
    absences: BTreeSet<Release>,
    /// The names in each upstream's last index.
    indexed: BTreeSet<(Upstream, &'static str)>,
}

#[derive(Debug, Default)]
pub struct Expected {
    /// Where the bytes come from and which they are, unless there is a refusal.
    pub delivery: Option<(Release, Pin)>,
    pub refusals: BTreeSet<u16>,
    pub owner: Option<Upstream>,
}

pub struct Oracle {
    kind: Eco,
    /// What the registries offer now. For the parent, that is the registry behind it.
    pub offered: BTreeMap<Release, Build>,
    parents_pins: BTreeMap<Release, Build>,
    pub down: BTreeSet<Upstream>,
    pub store: Store,
    /// The pins that must have an alarm by now, and those that have had a cause for one.
    pub due_alarms: BTreeSet<Release>,
    pub fair_alarms: BTreeSet<Release>,
}

impl Oracle {
    pub fn new(kind: Eco) -> Oracle {
        Oracle {
            kind,
            offered: BTreeMap::new(),
            parents_pins: BTreeMap::new(),
            down: BTreeSet::new(),
            store: Store::default(),
            due_alarms: BTreeSet::new(),
            fair_alarms: BTreeSet::new(),
        }
    }

    pub fn is_signed(&self) -> bool {
        matches!(self.kind, Eco::Provider | Eco::Celerity)
    }

    /// Everything that was young is now old enough.
    pub fn pass_the_minimum_age(&mut self) {
        self.offered.values_mut().for_each(|build| build.is_young = false);
        self.store.pins.values_mut().for_each(|pin| pin.is_young = false);
        self.store.lists.values_mut().flatten().for_each(|(_, seen)| seen.is_recent = false);
    }

    fn build(&self, release: Release) -> Option<&Build> {
        self.parents_pins.get(&release).or(self.offered.get(&release))
    }

    /// The versions that an upstream lists for a name.
    pub fn listed(&self, upstream: Upstream, name: &str) -> BTreeSet<&'static str> {
        versions(self.offered.keys().chain(self.parents_pins.keys()), upstream, name)
    }

    pub fn pinned(&self, upstream: Upstream, name: &str) -> BTreeSet<&'static str> {
        versions(self.store.pins.keys(), upstream, name)
    }

    fn trusts(&self, context: Context, key: usize) -> bool {
        !self.is_signed() || context != [Context::NewKey, Context::OldKey][key]
    }

    /// Every InfluxDB install reads the index of each upstream.
    fn read_indexes(&mut self, context: Context) {
        for upstream in context.upstreams().iter().filter(|one| !self.down.contains(one)) {
            self.store.indexed.retain(|(other, _)| other != upstream);
            let all = self.offered.keys().chain(self.parents_pins.keys());
            let own = all.filter(|release| release.upstream == *upstream);
            self.store.indexed.extend(own.map(|release| (*upstream, release.name)));
        }
    }

    fn read_list(&mut self, upstream: Upstream, name: &'static str) {
        let earlier = self.store.lists.get(&(upstream, name));
        let new = Sighting { is_recent: true, was_in_first_list: earlier.is_none() };
        let seen =
            |version| (version, earlier.and_then(|list| list.get(version)).map_or(new, |one| *one));
        let list = self.listed(upstream, name).into_iter().map(seen).collect();
        self.store.lists.insert((upstream, name), list);
    }

    /// The upstream that owns what is asked for, or the status that the walk ends in.
    fn walk(&mut self, ask: Ask) -> Result<Upstream, u16> {
        // Cozy looks for each version on its own, and the others for the name.
        let version = if self.kind == Eco::Cozy { ask.version } else { "" };
        let has =
            |versions: BTreeSet<&str>| versions.iter().any(|one| [*one, ""].contains(&version));
        let (mut passed, mut status) = (Vec::new(), 404);
        for &upstream in ask.context.upstreams() {
            let subject = Release { version, ..ask.at(upstream) };
            let is_up = !self.down.contains(&upstream);
            let is_present = is_up && has(self.listed(upstream, ask.name));
            if is_present {
                self.store.absences.remove(&subject);
                self.read_list(upstream, ask.name);
            }
            if is_present || has(self.pinned(upstream, ask.name)) {
                self.store.absences.extend(passed);
                return Ok(upstream);
            }
            let is_known_absent = match self.kind {
                Eco::Influxdb => !self.store.indexed.contains(&(upstream, ask.name)),
                _ => self.store.absences.contains(&subject),
            };
            status = if is_up { status } else { 502 };
            let is_owned =
                (ask.context, upstream, ask.name) == (Context::Strict, Upstream::Private, OWNED);
            if is_owned || !(is_up || is_known_absent) {
                break;
            }
            passed.push(subject);
        }
        Err(status)
    }

    /// The pin that a download of `build` would make.
    fn new_pin(&self, release: Release, build: &Build) -> Pin {
        let list = self.store.lists.get(&(release.upstream, release.name));
        let seen = list.and_then(|list| list.get(release.version));
        let is_young = match self.kind {
            Eco::Module => seen.is_some_and(|seen| seen.is_recent && !seen.was_in_first_list),
            Eco::Provider | Eco::Celerity => {
                build.is_young && seen.is_some_and(|seen| seen.is_recent)
            }
            _ => build.is_young,
        };
        Pin { payload: build.payload.clone(), is_young, keys: [build.key].into(), has_file: true }
    }

    /// What an install comes to. It also notes all that the mirror learns on the way.
    pub fn expect(&mut self, ask: Ask) -> Expected {
        if self.kind == Eco::Influxdb {
            self.read_indexes(ask.context);
        }
        let (mut expected, is_strict) = (Expected::default(), ask.context == Context::Strict);
        let is_denied = is_strict && (ask.name, ask.version) == DENIED;
        expected.refusals.extend(is_denied.then_some(403));
        let release = match self.walk(ask) {
            Ok(owner) => ask.at(*expected.owner.insert(owner)),
            Err(status) => {
                // An old answer, from before the outage, can show that it is too young.
                expected.refusals.extend(
                    [status].into_iter().chain((is_strict && status == 502).then_some(403)),
                );
                return expected;
            }
        };
        let is_up = !self.down.contains(&release.upstream);
        let build = self.build(release).filter(|_| is_up).cloned();
        let unavailable = if is_up { 404 } else { 502 };
        let Some(mut pin) = self
            .store
            .pins
            .get(&release)
            .cloned()
            .or_else(|| Some(self.new_pin(release, build.as_ref()?)))
        else {
            expected.refusals.extend([unavailable].into_iter().chain(is_strict.then_some(403)));
            return expected;
        };
        if is_denied || (is_strict && pin.is_young) {
            expected.refusals.insert(403);
            return expected;
        }
        if is_up {
            self.store.offers.remove(&release);
            self.store.offers.extend(build.clone().map(|build| (release, build)));
        }
        if self.store.pins.contains_key(&release)
            && let Some(offer) = self.store.offers.get(&release)
            && self.trusts(ask.context, offer.key)
        {
            if offer.payload == pin.payload {
                pin.keys.insert(offer.key);
            } else if is_up {
                self.due_alarms.insert(release);
            }
            self.store.pins.insert(release, pin.clone());
        }
        let refusal = match build {
            _ if !pin.keys.iter().any(|key| self.trusts(ask.context, *key)) => Some(502),
            _ if pin.has_file => None,
            Some(build) => (build.payload != pin.payload).then_some(502),
            None => Some(unavailable),
        };
        expected.refusals.extend(refusal);
        expected.delivery = refusal.is_none().then_some((release, Pin { has_file: true, ..pin }));
        expected
    }

    pub fn note_delivery(&mut self, context: Context, release: Release, pin: Pin) {
        if release.upstream == Upstream::Parent {
            let build = self.build(release).unwrap().clone();
            self.parents_pins.insert(release, build);
        }
        self.store.pins.insert(release, pin);
        self.store.served.insert((context, release));
    }

    /// What `context` was served of `name` from upstreams after its first.
    pub fn served_by_later_upstreams(&self, context: Context, name: &str) -> Vec<Release> {
        let served = self.store.served.iter().filter(|(other, _)| *other == context);
        let releases = served.map(|(_, release)| *release);
        releases.filter(|one| one.name == name && one.upstream != context.upstreams()[0]).collect()
    }

    /// Notes which pins have cause for an alarm at this moment.
    pub fn note_causes(&mut self) {
        for (release, pin) in &self.store.pins {
            let has_changed =
                self.build(*release).is_some_and(|build| build.payload != pin.payload);
            let is_taken_over = |(context, served): &(Context, Release)| {
                let first = context.upstreams()[0];
                let has_name = !self.listed(first, release.name).is_empty()
                    || !self.pinned(first, release.name).is_empty();
                served == release && first != release.upstream && has_name
            };
            if has_changed || self.store.served.iter().any(is_taken_over) {
                self.fair_alarms.insert(*release);
            }
        }
    }
}

fn versions<'a>(
    releases: impl Iterator<Item = &'a Release>,
    upstream: Upstream,
    name: &str,
) -> BTreeSet<&'static str> {
    let own = releases.filter(|release| (release.upstream, release.name) == (upstream, name));
    own.map(|release| release.version).collect()
}

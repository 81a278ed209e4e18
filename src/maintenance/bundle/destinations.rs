//! Chooses the upstream that a bundle's package is stored under.
//!
//! The store keys a package by its upstream, and the two sides of an air gap may reach the same
//! packages differently: one through a parent, the other directly. A package whose upstream is
//! not listed here therefore goes under the upstream that clients here ask for its name.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::format::{BundleHeader, BundledUpstream};
use super::summary::Summary;
use crate::base::{Result, normal_host, printable};
use crate::config::{Config, Context, DEFAULT_CONTEXT, PERSONAL_SUFFIX, Role};
use crate::maintenance::inventory;
use crate::mirror::Mirror;
use crate::registry::{Versions, candidates};
use crate::service::{Lookup, Name, Package};
use crate::store::{Key, PinName};

/// A parent keeps a package once for each host, so each host of a registry costs a pin.
const MAX_HOSTS: usize = 16;

/// Describes the upstreams of `names` for a bundle's header.
pub fn describe_upstreams(config: &Config, names: &[PinName]) -> Vec<BundledUpstream> {
    let used =
        BTreeSet::from_iter(names.iter().map(|name| (name.kind.ecosystem(), &name.upstream)));
    let mut described = BTreeMap::<_, BundledUpstream>::new();
    for (ecosystem, stored) in used {
        for context in config.contexts.values() {
            for upstream in context.upstreams(ecosystem).iter().filter(|it| it.has_supplied(stored))
            {
                let entry = described.entry((ecosystem, stored)).or_default();
                (entry.name, entry.ecosystem) = (stored.clone(), ecosystem.to_owned());
                entry.is_mirror = upstream.has_host_in_urls();
                entry.serves.extend(upstream.serves.iter().cloned());
                entry.contexts.insert(context.name.clone());
            }
        }
    }
    described.into_values().collect()
}

/// The pin folders of the packages in `names` whose name an earlier upstream in `names` owns.
pub fn shadowed_packages(mirror: &Mirror, names: &[PinName]) -> BTreeSet<String> {
    let packages = BTreeSet::from_iter(names.iter().map(|name| name.beside("", "")));
    let named = mirror.config.named_context.as_ref();
    let is_shadowed = |package: &&PinName| {
        let mut listed = inventory::packages(mirror, package);
        listed.retain(|(lookup, _)| named.is_none_or(|named| *named == lookup.context.name));
        let has_other_owner = |(lookup, own): &(Lookup, Package)| {
            let all = candidates(&lookup.context, &own.name);
            let owner = all.iter().find(|it| packages.contains(&it.pin_name("", "")));
            owner.is_some_and(|owner| !owner.upstream.has_supplied(&package.upstream))
        };
        !listed.is_empty() && listed.iter().all(has_other_owner)
    };
    packages.iter().filter(is_shadowed).map(pin_folder).collect()
}

fn pin_folder(package: &PinName) -> String {
    Key::pins(&package.upstream, package.kind, &package.package).to_string()
}

/// The choices of one import. A package is named by a [`PinName`] with no version or variant.
#[derive(Default)]
pub struct Destinations {
    exporting_context: Option<String>,
    /// The exporting side's upstreams, by ecosystem and name.
    upstreams: BTreeMap<(String, String), BundledUpstream>,
    shadowed: BTreeSet<String>,
    /// The upstreams that the names of their pins show to be mirrors. An older bundle says no more.
    mirrors: BTreeSet<String>,
    chosen: BTreeMap<PinName, Vec<PinName>>,
    /// For each package that takes in records, the upstream that those came from.
    sources: BTreeMap<PinName, String>,
}

impl Destinations {
    pub fn new(header: &BundleHeader) -> Destinations {
        let keyed = |it: &BundledUpstream| ((it.ecosystem.clone(), it.name.clone()), it.clone());
        Destinations {
            exporting_context: header.context.clone(),
            upstreams: header.upstreams.iter().map(keyed).collect(),
            shadowed: header.shadowed.clone(),
            ..Destinations::default()
        }
    }

    /// The names under which a bundle's record is stored. Usually that is just its own name.
    pub async fn of(
        &mut self,
        mirror: &Mirror,
        name: &PinName,
        summary: &mut Summary,
    ) -> Result<Vec<PinName>> {
        let package = name.beside("", "");
        if !self.chosen.contains_key(&package) {
            let mut chosen = self.choose(mirror, &package).await?;
            for destination in &chosen {
                let from = printable(&name.upstream, 200);
                let to = &destination.upstream;
                summary
                    .notes
                    .insert(format!("what came from `{from}` is served from the upstream `{to}`"));
            }
            if chosen.is_empty() {
                chosen.push(package.clone());
            }
            self.chosen.insert(package.clone(), chosen);
        }
        let packages = self.chosen.get(&package).into_iter().flatten();
        Ok(packages.map(|package| package.beside(&name.version, &name.variant)).collect())
    }

    /// The packages that take the place of `package`. None do if it stays as it is.
    async fn choose(&mut self, mirror: &Mirror, package: &PinName) -> Result<Vec<PinName>> {
        if inventory::came_through_a_mirror(package) {
            self.mirrors.insert(package.upstream.clone());
        }
        let kind = package.kind;
        // A user's own registry is stored under its host, and so is found whatever is listed.
        let is_personal = package.upstream.ends_with(PERSONAL_SUFFIX);
        if (is_personal && !kind.is_repository())
            || !inventory::packages(mirror, package).is_empty()
        {
            return Ok(Vec::new());
        }
        let source = self.source_of(package);
        let protocol = mirror.registry.protocol(kind);
        let may_mix = protocol.is_ok_and(|it| matches!(it.versions, Versions::OneByOne { .. }));
        if !may_mix && self.shadowed.contains(&pin_folder(package)) {
            return Ok(Vec::new());
        }
        let mut chosen = Vec::new();
        for name in client_names(package, &source) {
            let Some(mut owner) = self.owner(mirror, &name, &source).await? else { continue };
            if is_personal {
                owner.upstream = Arc::new(owner.upstream.personal());
            }
            let destination = owner.pin_name("", "");
            // Two upstreams' packages of one name are two packages, whose versions must not mix.
            let first = self.sources.entry(destination.clone()).or_insert(source.name.clone());
            if (may_mix || *first == source.name) && !chosen.contains(&destination) {
                chosen.push(destination);
            }
        }
        Ok(chosen)
    }

    /// What the header says of the package's upstream, or else what its pins' names suggest.
    fn source_of(&self, package: &PinName) -> BundledUpstream {
        let key = (package.kind.ecosystem().to_owned(), package.upstream.clone());
        self.upstreams.get(&key).cloned().unwrap_or_else(|| {
            let host = package.upstream.trim_end_matches(PERSONAL_SUFFIX).split('/').next();
            BundledUpstream {
                name: package.upstream.clone(),
                is_mirror: self.mirrors.contains(&package.upstream),
                serves: host
                    .filter(|host| host.contains('.'))
                    .map(str::to_owned)
                    .into_iter()
                    .collect(),
                ..BundledUpstream::default()
            }
        })
    }

    /// The package that is to hold what `source` had under `name`.
    async fn owner(
        &self,
        mirror: &Mirror,
        name: &Name,
        source: &BundledUpstream,
    ) -> Result<Option<Package>> {
        let config = &mirror.config;
        let Some(context) = self.context_for(config, name, source) else { return Ok(None) };
        let all = candidates(context, name);
        // An index decides who owns every name in it, so it must not stand before another upstream.
        if name.path.is_empty() && all.len() > 1 {
            return Ok(None);
        }
        let in_default = config.contexts.get(DEFAULT_CONTEXT).map(|it| candidates(it, name));
        let is_shared = |package: &Package| {
            in_default.iter().flatten().any(|other| other.upstream.name == package.upstream.name)
        };
        let is_eligible = |package: &&Package| {
            let may_stand_in = match package.upstream.role {
                Role::Parent => true,
                // Nothing says that two registries have the same packages.
                Role::Registry => source.is_mirror,
                Role::NetworkMirror => source.is_mirror && name.kind.has_platforms(),
            };
            // Other contexts inherit from `default`, and must not gain a private package that way.
            may_stand_in
                && !(source.is_private() && context.name != DEFAULT_CONTEXT && is_shared(package))
        };
        // A name that has an owner keeps it. A pin at an earlier upstream would hide its versions.
        for package in &all {
            if package.is_reserved() || !mirror.store.keys(&package.pin_folder()).await?.is_empty()
            {
                return Ok(Some(package).filter(is_eligible).cloned());
            }
        }
        Ok(all.iter().find(is_eligible).cloned())
    }

    /// The context whose clients are meant to get `name`, if that is clear.
    fn context_for<'a>(
        &self,
        config: &'a Config,
        name: &Name,
        source: &BundledUpstream,
    ) -> Option<&'a Arc<Context>> {
        let default = config.contexts.get(DEFAULT_CONTEXT);
        if source.is_private() {
            let was_named =
                self.exporting_context.as_ref().is_some_and(|it| source.contexts.contains(it));
            return match &config.named_context {
                Some(named) if was_named || source.contexts.contains(named) => {
                    config.contexts.get(named)
                }
                Some(_) => None,
                None if was_named && config.contexts.len() == 1 => default,
                None => {
                    let meant =
                        |it: &&String| !was_named || self.exporting_context.as_ref() == Some(it);
                    source.contexts.iter().filter(meant).find_map(|it| config.contexts.get(it))
                }
            };
        }
        if let Some(named) = &config.named_context {
            return config.contexts.get(named);
        }
        let first_upstream =
            |context: &Context| Some(candidates(context, name).first()?.upstream.index);
        if default.is_some_and(|default| first_upstream(default).is_some()) {
            return default;
        }
        let mut serving = config.contexts.values().filter(|it| first_upstream(it).is_some());
        let first = serving.next()?;
        serving.all(|other| first_upstream(other) == first_upstream(first)).then_some(first)
    }
}

/// The names under which the exporting side's clients asked for `package`.
fn client_names(package: &PinName, source: &BundledUpstream) -> Vec<Name> {
    let kind = package.kind;
    let (scope, path) = kind.split_scope(&package.package);
    let Some(default_host) = kind.default_host().filter(|_| scope.is_none()) else {
        return vec![Name::new(kind, scope, path)];
    };
    let host = |served: &String| normal_host(if served == "*" { default_host } else { served });
    let hosts = source.serves.iter().filter_map(host).take(MAX_HOSTS);
    hosts.map(|host| Name::new(kind, Some(&host), path)).collect()
}

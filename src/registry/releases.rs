//! Finds a name's releases: what its owner lists and what is pinned, less what policy withholds.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use futures_util::{StreamExt, stream};

use super::age::Dating;
use super::hierarchy::{Owner, Question};
use super::policy;
use super::protocol::{Release, Versions};
use super::release_list::ReleaseList;
use super::service::Registry;
use super::version_list::VersionList;
use super::withheld::Withheld;
use crate::base::{Kind, Result, version};
use crate::documents::Known;
use crate::service::{Freshness, Lookup, Name, Package, VersionEntry};
use crate::telemetry::Outcome;

const MAX_CONCURRENT_PIN_READS: usize = 16;

impl Registry {
    /// One version, from the upstream that owns it. [`Registry::admit`] has yet to judge it.
    pub(super) async fn find(
        &self,
        lookup: &Lookup,
        name: &Name,
        version: &str,
    ) -> Result<Release> {
        let protocol = self.protocol(name.kind)?;
        let Versions::OneByOne { read_entry, .. } = protocol.versions else {
            let found = self.find_listed(lookup, name, version).await;
            // A 404 expires soon, but an index stays fresh for the whole TTL. So a name that is
            // missing from an index causes a recheck, just as a missing version does.
            let is_absent = found.as_ref().is_err_and(|error| error.code.is_absence());
            if is_absent && name.kind.has_index() && !self.config.offline {
                let recheck = lookup.with_freshness(Freshness::Recheck);
                return self.find_listed(&recheck, name, version).await;
            }
            return found;
        };
        let read = |lookup: Lookup, package: Package| async move {
            let known = read_entry(&self.documents, &lookup, &package, version).await?;
            // Offline only a pin counts, as nothing else could be installed.
            Ok(if self.config.offline { Known::of(None) } else { known })
        };
        let question = Question { counts_pin: &|pinned| pinned == version, ..Question::NAME };
        let owner = self.hierarchy.walk(lookup, name, question, read).await?;
        let entry = self.entry(lookup, &owner.package, version, owner.found).await?;
        let entry = entry.ok_or_else(|| self.documents.not_found(name, "no such version"))?;
        Ok(Release::new(protocol, owner.package, entry))
    }

    /// The release, if every rule of the context allows it.
    pub async fn admit(&self, lookup: &Lookup, release: Release) -> Result<Release> {
        lookup.trace.set_subject(release.to_string(), Some(&release.package));
        policy::admit(&lookup.context, &release.package, Some(release.version()))?;
        self.check_age(lookup, &release, Dating::AskUpstream).await?;
        Ok(release)
    }

    /// Every release that a client may install, given the owner and its list.
    pub(super) async fn list(
        &self,
        lookup: &Lookup,
        package: Package,
        listed: Option<&VersionList>,
        dating: Dating,
    ) -> Result<ReleaseList> {
        let protocol = self.protocol(package.name.kind)?;
        let package = Arc::new(package);
        let entries = listed.map_or(&[][..], |listed| &listed.versions);
        let turn = lookup.turn_for(entries.len()).await?;
        let still_listed: HashMap<&str, _> =
            entries.iter().map(|entry| (&*entry.version, entry)).collect();
        let pinned = self.pinned_entries(lookup, &package, &still_listed).await?;
        let mut withdrawn: Vec<_> =
            pinned.values().filter(|entry| !still_listed.contains_key(&*entry.version)).collect();
        let mut by_parent = Arc::<Withheld>::default();
        if !withdrawn.is_empty() {
            by_parent =
                Box::pin(self.withheld_by_parent(&lookup.with_short_deadline(), &package)).await;
        }
        let has_answered = listed.is_some() || lookup.trace.outcome() != Outcome::Stale;
        if has_answered && !withdrawn.is_empty() && !self.config.offline {
            let is_withdrawn = |version: &str| !still_listed.contains_key(version);
            Box::pin(self.pins().note_withdrawn(lookup, &package, is_withdrawn)).await;
        }
        // A client that is given no version may simply take the first.
        withdrawn.sort_by_cached_key(|entry| {
            Reverse((version::is_stable(&entry.version), version::sort_key(&entry.version)))
        });

        let mut list = ReleaseList {
            package: Arc::clone(&package),
            extra: listed.map(|listed| listed.extra.clone()).unwrap_or_default(),
            releases: Vec::with_capacity(entries.len()),
            withheld: Vec::new(),
            held: Default::default(),
            only_held: HashSet::new(),
            _turn: turn,
        };
        for entry in entries.iter().chain(withdrawn) {
            let version = &entry.version;
            let entry = pinned.get(version).unwrap_or(entry);
            let release =
                Release { protocol, package: Arc::clone(&package), entry: Arc::clone(entry) };
            if pinned.contains_key(version) {
                list.held.insert(version.clone(), self.held_variants(lookup, &release).await?);
            }
            if self.config.offline || !still_listed.contains_key(version.as_str()) {
                if !self.is_enough_to_list(package.name.kind, list.held(&release)) {
                    continue;
                }
                list.only_held.insert(version.clone());
            }
            let refusal = by_parent
                .refusal_of(version)
                .filter(|_| !still_listed.contains_key(version.as_str()));
            match refusal
                .map_or_else(|| policy::admit(&lookup.context, &package, Some(version)), Err)
            {
                Ok(()) => list.releases.push(release),
                Err(refusal) => list.withheld.push((version.clone(), refusal)),
            }
        }
        self.withhold_young(lookup, &mut list, dating).await;
        Ok(list)
    }

    /// The pinned variants of a release. Offline, only those whose file is in the store.
    pub async fn held_variants(&self, lookup: &Lookup, release: &Release) -> Result<Vec<String>> {
        let package = &release.package;
        let version = release.version();
        let pinned = self.pins().variants(lookup, package).await?;
        let pinned = pinned.get(version).cloned().unwrap_or_default();
        if !self.config.offline {
            return Ok(pinned);
        }
        let mut present = Vec::new();
        for variant in pinned {
            match self.pins().get(lookup, package, version, &variant).await {
                Ok(Some(pin)) if self.artifacts.has_file(&pin).await? => present.push(variant),
                Ok(_) => {}
                Err(error) => lookup.warn_serving_stale(&package.name, &error),
            }
        }
        Ok(present)
    }

    /// Whether a version that upstream cannot supply is worth listing, given its held variants.
    /// Offline, a client would choose a version that lacks its platform, and then fail.
    fn is_enough_to_list(&self, kind: Kind, held: &[String]) -> bool {
        let lacks_one = self.config.client_platforms.iter().any(|wanted| !held.contains(wanted));
        !(held.is_empty() || self.config.offline && kind.has_platforms() && lacks_one)
    }

    async fn find_listed(&self, lookup: &Lookup, name: &Name, version: &str) -> Result<Release> {
        let listed = |owner: &Owner<VersionList>| owner.found.as_ref()?.find(version).cloned();
        let has_it =
            |owner: &Owner<_>| owner.pinned.contains_key(version) || listed(owner).is_some();
        let mut owner = self.sides(lookup, name).await?.of_version(version);
        if !has_it(&owner) && self.pins().recheck(lookup).await {
            owner = self.sides(lookup, name).await?.of_version(version);
        }
        if !has_it(&owner) && !self.config.offline {
            let recheck = lookup.with_freshness(Freshness::Recheck);
            owner = self.sides(&recheck, name).await?.of_version(version);
        }
        let subject = format!("{}@{version}", owner.package.name);
        lookup.trace.set_subject(subject.clone(), Some(&owner.package));
        policy::admit(&lookup.context, &owner.package, Some(version))?;
        if listed(&owner).is_none() && owner.package.upstream.parent_url().is_some() {
            let asking = if has_it(&owner) {
                lookup.with_short_deadline()
            } else {
                lookup.with_freshness(Freshness::Recheck)
            };
            let withheld = Box::pin(self.withheld_by_parent(&asking, &owner.package)).await;
            withheld.refusal_of(version).map_or(Ok(()), Err)?;
        }
        let entry = self.entry(lookup, &owner.package, version, listed(&owner)).await?;
        match (entry, owner.stale) {
            (Some(entry), _) => Ok(Release::new(self.protocol(name.kind)?, owner.package, entry)),
            // An old list proves nothing about a version that it lacks.
            (None, Some(error)) => Err(error.about(&subject)),
            (None, None) => {
                let reason = format!("{} does not list this version", owner.package.upstream.name);
                Err(self.documents.not_found(&subject, &reason))
            }
        }
    }

    /// A version's entry: upstream's, the pin's, or upstream's as far as the pin allows.
    async fn entry(
        &self,
        lookup: &Lookup,
        package: &Package,
        version: &str,
        listed: Option<Arc<VersionEntry>>,
    ) -> Result<Option<Arc<VersionEntry>>> {
        // Where changes are accepted, the new bytes are to be pinned with their new entry.
        if listed.is_some() && package.upstream.accepts_changes && !self.config.offline {
            return Ok(listed);
        }
        let pins = match self.pins().of_version(lookup, package, version).await {
            // An unreadable pin blocks its own file, but must not hide the whole version.
            Err(_) if listed.is_some() => Vec::new(),
            pins => pins?,
        };
        let free_fields = self.protocol(package.name.kind)?.free_fields;
        Ok(match (listed, pins.iter().find_map(|pin| pin.listed.clone())) {
            (Some(listed), Some(pinned)) => Some(Arc::new(listed.under_pin(&pinned, free_fields))),
            (listed, pinned) => listed.or(pinned),
        })
    }

    /// The entries of a package's pinned versions, given upstream's list.
    async fn pinned_entries(
        &self,
        lookup: &Lookup,
        package: &Package,
        listed: &HashMap<&str, &Arc<VersionEntry>>,
    ) -> Result<BTreeMap<String, Arc<VersionEntry>>> {
        let pinned = self.pins().variants(lookup, package).await?;
        let reads = pinned.keys().map(|version| async move {
            let listed = listed.get(version.as_str()).copied().cloned();
            let entry = self.entry(lookup, package, version, listed).await;
            entry.inspect_err(|error| lookup.warn_serving_stale(&package.name, error)).ok()?
        });
        let reads = stream::iter(reads.collect::<Vec<_>>()).buffered(MAX_CONCURRENT_PIN_READS);
        let entries: Vec<_> = reads.collect().await;
        Ok(entries.into_iter().flatten().map(|entry| (entry.version.clone(), entry)).collect())
    }
}

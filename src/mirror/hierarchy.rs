//! Walking a context's upstreams to the one that owns a name.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::holdings::Held;
use super::{Known, Listing, Lookup, Name, Need, Package, Release};
use crate::base::clock::Time;
use crate::base::error::{Code, Error, Result};
use crate::telemetry::Outcome;

/// The upstream that owns a name, and what it says about it.
pub struct Owner<T> {
    pub package: Package,
    /// `None` when only its pins speak for the name.
    pub found: Option<Arc<T>>,
    /// Why `found` may be out of date.
    pub stale: Option<Error>,
    pub held: Arc<Held>,
}

/// What one upstream answered in a walk.
#[derive(Clone, Debug)]
pub struct Step {
    pub upstream: String,
    pub answer: String,
    pub checked: Option<Time>,
}

impl Lookup {
    /// The name at each upstream that could have it, in order.
    pub fn candidates(&self, name: &Name) -> Vec<Package> {
        let upstreams = self.context.upstreams(name.kind().ecosystem());
        let mut seen = BTreeSet::new();
        let packages = upstreams.iter().flat_map(|upstream| name.at(upstream));
        packages.filter(|package| seen.insert(package.pins())).collect()
    }

    /// An upstream with an equal after it gets half the time left, and none if it is known down.
    fn share_of_time(&self, package: &Package, has_equal: bool) -> Lookup {
        let now = self.now();
        match self.mirror.client.known_down(&package.upstream) {
            _ if !has_equal => self.clone(),
            Some(_) => self.briefly(),
            None => self.allowing((now + self.deadline.since(now) / 2).since(self.started)),
        }
    }

    /// Finds the first upstream for which `read` finds something, or that has a pinned version
    /// for which `counts` holds. Only a true absence moves on, unless `on_error` says otherwise.
    pub async fn walk<T, Reading>(
        &self,
        name: &Name,
        counts: impl Fn(&str) -> bool,
        read: impl Fn(Lookup, Package) -> Reading,
    ) -> Result<Owner<T>>
    where
        Reading: Future<Output = Result<Known<T>>>,
    {
        self.is_about(name.to_string(), None);
        self.trace().steps.clear();
        let candidates = self.candidates(name);
        self.refuse_if_denied_everywhere(&candidates)?;
        self.trace().walked.clone_from(&candidates);
        let (mut passed, mut failure) = (Vec::new(), None);
        for (position, package) in candidates.iter().enumerate() {
            let step = |answer: String, checked| {
                self.trace().steps.push(Step {
                    upstream: package.upstream.name.clone(),
                    answer,
                    checked,
                });
            };
            let held = self.held(package).await?;
            let is_pinned = held.keys().any(|version| counts(version));
            let may_skip = package.upstream.next_on_error && !package.is_owned();
            let lookup = match is_pinned && self.need != Need::Recheck {
                true => self.briefly(),
                false => self.share_of_time(package, may_skip && position + 1 < candidates.len()),
            };
            let known = read(lookup, package.clone()).await.and_then(|known| match &known.stale {
                // An absence that nothing has relied on yet is not trusted through an outage.
                Some(error) if known.unsettled.is_some() && !is_pinned => Err(error.clone()),
                _ => Ok(known),
            });
            let (found, stale) = match known {
                Ok(Known { value: Some(value), stale, checked, .. }) => {
                    step(
                        stale.as_ref().map_or("has it".to_owned(), |error| {
                            format!("has it, by a stale answer ({error})")
                        }),
                        checked,
                    );
                    (Some(value), stale)
                }
                Ok(known) if is_pinned => {
                    let answer =
                        known.absence.as_deref().unwrap_or("nothing is stored of its answer");
                    step(format!("owns it by a pinned release, though {answer}"), known.checked);
                    if known.absence.is_some() && !self.is_offline() && known.unsettled.is_some() {
                        self.note(Outcome::Stale);
                    }
                    (known.withdrawn, known.stale)
                }
                Err(error) if is_pinned && !error.code.is_policy() => {
                    step(format!("owns it by a pinned release, though it failed: {error}"), None);
                    self.go_without(&package.name, &error);
                    (None, Some(error))
                }
                Ok(known) => {
                    let answer = known.absence.as_deref().unwrap_or("nothing is stored of it");
                    let stop = if package.is_owned() {
                        "; it `owns` the name, so no later upstream is asked"
                    } else {
                        ""
                    };
                    step(format!("{answer}{stop}"), known.checked);
                    failure = failure.or(known.stale);
                    passed.extend(known.unsettled);
                    if package.is_owned() { break } else { continue }
                }
                Err(error) => {
                    step(format!("failed: {error}"), None);
                    if !may_skip || error.code.is_policy() {
                        self.is_about(name.to_string(), Some(package));
                        return Err(error.about(name));
                    }
                    self.expires(self.now() + self.mirror.client.cool_off);
                    failure = failure.or(Some(error));
                    continue;
                }
            };
            self.is_about(package.name.to_string(), Some(package));
            self.admit_name(package)?;
            for (identity, entry) in passed {
                self.settle(&identity, &entry).await?;
            }
            return Ok(Owner { package: package.clone(), found, stale, held });
        }
        Err(failure.map_or_else(|| self.nowhere(name), |error| error.about(name)))
    }

    fn nowhere(&self, name: &Name) -> Error {
        let context = &self.context.name;
        let answers: Vec<String> =
            self.steps().iter().map(|step| format!("{}: {}", step.upstream, step.answer)).collect();
        if answers.is_empty() {
            let (ecosystem, host) = (name.kind().ecosystem(), name.scope());
            return Error::not_found(match self.context.upstreams(ecosystem) {
                [] => {
                    format!("{name}: the context `{context}` has no {} upstream", ecosystem.name())
                }
                _ => format!(
                    "{name}: no upstream of the context `{context}` serves the host {host}; add one, or list the host under `serves`"
                ),
            });
        }
        self.absent(
            name,
            &format!("no upstream of the context `{context}` has it ({})", answers.join("; ")),
        )
    }

    /// A 404, which offline can only mean "not held".
    pub fn absent(&self, subject: &dyn std::fmt::Display, reason: &str) -> Error {
        match self.is_offline() {
            true if !self.shared().store.is_whole() => Error::store(format!(
                "{subject} is not on this replica's disk; the mirror is offline, and its bucket is unreachable"
            )),
            true => Error::new(
                Code::NotHeld,
                format!("{subject} is not held, and the mirror is offline; prefetch or import it"),
            ),
            false => Error::not_found(format!("{subject}: {reason}")),
        }
    }

    pub async fn owner(&self, name: &Name) -> Result<Owner<Listing>> {
        let list = |lookup: Lookup, package: Package| async move {
            (package.name.protocol.list)(&lookup, &package).await
        };
        self.walk(name, |_| true, list).await
    }

    /// One version, from the upstream that owns the name, if policy allows it.
    pub async fn release(&self, name: &Name, version: &str) -> Result<Release> {
        let has_it = |owner: &Owner<Listing>| {
            owner.held.contains_key(version)
                || owner.found.as_ref().is_some_and(|listing| listing.find(version).is_some())
        };
        let mut owner = self.owner(name).await?;
        if !has_it(&owner) && self.has_new_pins().await {
            owner = self.owner(name).await?;
        }
        if !has_it(&owner) && !self.is_offline() {
            owner = self.needing(Need::Recheck).owner(name).await?;
        }
        let subject = format!("{}@{version}", owner.package.name);
        self.is_about(subject.clone(), Some(&owner.package));
        self.admit_version(&owner.package, version)?;
        let listed = match owner.found.as_ref().and_then(|listing| listing.find(version)) {
            Some(listed) => Some(Arc::clone(listed)),
            None => self.any_pin(&owner.package, version).await?.map(|pin| Arc::clone(&pin.listed)),
        };
        let Some(listed) = listed else {
            let unlisted = || {
                self.absent(
                    &subject,
                    &format!("{} does not list this version", owner.package.upstream.name),
                )
            };
            return Err(owner.stale.map_or_else(unlisted, |error| error.about(&subject)));
        };
        self.admitted(Release { package: owner.package, listed }).await
    }

    /// Merges what each upstream says about all its packages. An entry belongs to the first
    /// upstream that lists its name, has a pin of it, or `owns` it; `read` gives one upstream's
    /// entries by normalised name. The value is `None` where only a pin speaks for the name.
    pub async fn merge<T: Clone, Reading>(
        &self,
        scope: &Name,
        read: impl Fn(Lookup, Package) -> Reading,
    ) -> Result<BTreeMap<String, (Package, Option<T>)>>
    where
        Reading: Future<Output = Result<Known<BTreeMap<String, T>>>>,
    {
        let sources = self.candidates(scope);
        let readings = sources.iter().map(|source| async {
            let pinned = self.pinned_names(source).await?;
            let lookup =
                self.share_of_time(source, source.upstream.next_on_error && sources.len() > 1);
            Ok((read(lookup, source.clone()).await, pinned))
        });
        let readings = futures_util::future::try_join_all(readings).await?;

        let (mut merged, mut failure, mut any_answered) = (BTreeMap::new(), None, false);
        for (position, (source, (known, pinned))) in sources.iter().zip(readings).enumerate() {
            let listed = match known {
                Ok(known) => {
                    if let Some((identity, entry)) = &known.unsettled
                        && position + 1 < sources.len()
                    {
                        self.settle(identity, entry).await?;
                    }
                    any_answered = true;
                    known.value.unwrap_or_default()
                }
                Err(error) if source.upstream.next_on_error || !pinned.is_empty() => {
                    self.go_without(&source.upstream.name, &error);
                    any_answered |= !pinned.is_empty();
                    failure = Some(error);
                    Arc::default()
                }
                Err(error) => return Err(error),
            };
            let entries = listed.iter().map(|(path, entry)| (path.clone(), Some(entry.clone())));
            for (path, entry) in entries.chain(pinned.into_iter().map(|path| (path, None))) {
                let name = Name::new(scope.protocol, scope.scope.as_deref(), &path);
                let at = |source: &Package| Package {
                    name: name.clone(),
                    upstream: Arc::clone(&source.upstream),
                };
                if !sources[..position].iter().any(|earlier| at(earlier).is_owned()) {
                    merged.entry(path).or_insert_with(|| (at(source), entry));
                }
            }
            // Without its list, nothing says which later names this upstream would have shadowed.
            if failure.is_some() && !source.upstream.next_on_error {
                break;
            }
        }
        merged.retain(|_, (package, _)| self.admit_name(package).is_ok());
        failure.filter(|_| !any_answered).map_or(Ok(merged), Err)
    }
}

//! Asks a context's upstreams, in their order, which of them owns a name.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::future::try_join_all;

use super::policy::{admit, any_admits};
use super::walk::{self, Next, Presence, UpstreamFacts};
use crate::artifacts::{Artifacts, PinnedVariants, Pins};
use crate::base::{Error, Kind, Result};
use crate::config::Context;
use crate::documents::{Documents, Known};
use crate::service::{Freshness, Lookup, Name, Package, Resources, Step, Turn};
use crate::telemetry::Outcome;
use crate::upstream::Client;

/// The upstream that owns a name, and what it says about it.
pub struct Owner<T> {
    pub package: Package,
    /// `None` when upstream has failed or has dropped the name, and only its pins are left.
    pub found: Option<Arc<T>>,
    /// Why `found` or `pinned` may be out of date.
    pub stale: Option<Error>,
    pub pinned: Arc<PinnedVariants>,
}

/// One name that [`Hierarchy::merge`] has found.
pub struct Merged<T> {
    pub name: String,
    /// `None` where there is only a pin.
    pub entry: Option<T>,
    /// Stands for all the packages of the name's owner.
    index: Arc<Package>,
}

impl<T> Merged<T> {
    pub fn package(&self) -> Package {
        self.package_at(&self.index)
    }

    fn package_at(&self, index: &Package) -> Package {
        let name = Name::new(index.name.kind, index.name.scope.as_deref(), &self.name);
        Package { name, upstream: Arc::clone(&index.upstream) }
    }
}

/// The name at each upstream that could have it, in order.
pub fn candidates(context: &Context, name: &Name) -> Vec<Package> {
    let upstreams = context.upstreams(name.kind.ecosystem());
    let mut seen = BTreeSet::new();
    let packages = upstreams.iter().flat_map(|upstream| name.at(upstream));
    packages.filter(|package| seen.insert(package.pin_folder())).collect()
}

/// What a walk is looking for, as far as pins are concerned.
#[derive(Clone, Copy)]
pub struct Question<'a> {
    /// Whether a pin of this version makes its upstream the owner.
    pub counts_pin: &'a (dyn Fn(&str) -> bool + Sync),
    /// A client can ask endless variations of this question about a pinned name, such as any path
    /// of a screenshot. So a pin alone is no reason to store the 404s that the walk met.
    pub is_open_ended: bool,
    /// An absence means that upstream has withdrawn the whole package.
    pub is_about_all: bool,
}

impl Question<'_> {
    /// About the name as a whole, so that any pin counts.
    pub const NAME: Question<'static> =
        Question { counts_pin: &|_| true, is_open_ended: false, is_about_all: false };
    /// For the document that lists all of a package.
    pub const PACKAGE: Question<'static> = Question { is_about_all: true, ..Question::NAME };
}

pub struct Hierarchy {
    documents: Documents,
    pins: Pins,
    client: Arc<Client>,
    is_offline: bool,
}

impl Hierarchy {
    pub fn new(resources: &Resources, documents: &Documents, artifacts: &Artifacts) -> Hierarchy {
        Hierarchy {
            documents: documents.clone(),
            pins: artifacts.pins().clone(),
            client: Arc::clone(&resources.client),
            is_offline: resources.config.offline,
        }
    }

    /// Finds the first upstream at which `read` finds something, or that has a pinned version for
    /// which `question` counts the pin.
    pub async fn walk<T, Reading>(
        &self,
        lookup: &Lookup,
        name: &Name,
        question: Question<'_>,
        read: impl Fn(Lookup, Package) -> Reading,
    ) -> Result<Owner<T>>
    where
        Reading: Future<Output = Result<Known<T>>>,
    {
        let trace = &lookup.trace;
        let candidates = candidates(&lookup.context, name);
        trace.set_subject(name.to_string(), None);
        trace.begin_walk(candidates.clone());
        // A name that is denied whoever owns it is never mentioned to an upstream.
        any_admits(candidates.iter().map(|package| admit(&lookup.context, package, None)))?;
        let mut absences = Vec::new();
        let mut failure = None;
        let mut is_reserved = false;
        for (position, package) in candidates.iter().enumerate() {
            let pinned = self.pins.variants(lookup, package).await?;
            let facts = UpstreamFacts {
                is_pinned: pinned.keys().any(|version| (question.counts_pin)(version)),
                is_reserved: package.is_reserved(),
                next_on_error: package.upstream.next_on_error,
            };
            let has_fallback = facts.may_skip_on_error() && position + 1 < candidates.len();
            let allotted = if facts.is_pinned && lookup.freshness != Freshness::Recheck {
                lookup.with_short_deadline()
            } else {
                self.allot_time(lookup, package, has_fallback)
            };
            let listing_error = self.pins.listing_error(lookup, package).await?;
            let mut known = read(allotted, package.clone()).await;
            if !facts.is_pinned {
                known = known.and_then(|it| trust_absence(it, name.kind, listing_error.as_ref()));
            }
            is_reserved = facts.is_reserved || known.as_ref().is_ok_and(|known| known.is_reserved);
            let next = walk::next(presence_of(&known), UpstreamFacts { is_reserved, ..facts });
            trace.note_step(step(package, &known, next));
            let (found, stale) = match (next, known) {
                (Next::Own, Ok(known)) => {
                    if known.unstored_absence.is_some() && !self.is_offline {
                        trace.note_outcome(Outcome::Stale);
                    }
                    // A held repository has a value even when upstream says that it is absent.
                    let is_absent =
                        known.is_absent() || name.kind.is_repository() && known.absence.is_some();
                    if is_absent && question.is_about_all && !self.is_offline {
                        Box::pin(self.pins.note_withdrawn(lookup, package, |_| true)).await;
                    }
                    (known.value.or(known.withdrawn), known.stale)
                }
                (Next::Own, Err(error)) => {
                    lookup.warn_serving_stale(&package.name, &error);
                    (None, Some(error))
                }
                (Next::Continue, Ok(known)) => {
                    failure = failure.or(known.stale);
                    absences.extend(known.unstored_absence);
                    continue;
                }
                (Next::Continue, Err(error)) => {
                    trace.expire_at(lookup.now() + self.client.cooldown);
                    failure = failure.or(Some(error));
                    continue;
                }
                (Next::Stop, Ok(known)) => {
                    failure = failure.or(known.stale);
                    break;
                }
                (Next::Stop, Err(error)) => {
                    trace.set_subject(name.to_string(), Some(package));
                    return Err(error.about(name));
                }
            };
            trace.set_subject(package.name.to_string(), Some(package));
            admit(&lookup.context, package, None)?;
            trace.set_owner(package.clone());
            if found.is_some() || !question.is_open_ended {
                for absence in &absences {
                    self.documents.store_absence(absence).await?;
                }
            }
            let stale = stale.or(listing_error);
            return Ok(Owner { package: package.clone(), found, stale, pinned });
        }
        // An upstream that failed may have had the name, so then this is no 404.
        let mut absence = self.not_found(lookup, name);
        absence.is_reserved = is_reserved;
        Err(failure.map_or(absence, |error| error.about(name)))
    }

    /// Merges what each upstream says about all its packages in the scope of `all`.
    ///
    /// `read` gives one upstream's entries by normalised name. A name belongs to the first
    /// upstream that lists it, has a pin of it, or `owns` it. The names come sorted, with a turn to
    /// keep until the answer has been made of them.
    pub async fn merge<T: Clone, Reading>(
        &self,
        lookup: &Lookup,
        all: &Name,
        read: impl Fn(Lookup, Package) -> Reading,
    ) -> Result<(Vec<Merged<T>>, Turn)>
    where
        Reading: Future<Output = Result<Known<BTreeMap<String, T>>>>,
    {
        let indexes = candidates(&lookup.context, all);
        let readings = indexes.iter().map(|index| async {
            let pinned = self.pins.names(lookup, index).await?;
            let has_fallback = index.upstream.next_on_error && indexes.len() > 1;
            Ok((read(self.allot_time(lookup, index, has_fallback), index.clone()).await, pinned))
        });
        let readings = try_join_all(readings).await?;
        let lists = readings.iter().filter_map(|(known, _)| known.as_ref().ok()?.value.as_ref());
        let count = lists.map(|listed| listed.len()).sum();
        let turn = lookup.turn_for(count).await?;

        let mut merged = Vec::with_capacity(count);
        let mut failure = None;
        let mut any_answered = false;
        let mut absences = Vec::new();
        for (position, (index, (known, pinned))) in indexes.iter().zip(readings).enumerate() {
            let listed = match known {
                Ok(known) => {
                    absences.extend(known.unstored_absence);
                    any_answered = true;
                    known.value.unwrap_or_default()
                }
                Err(error) if index.upstream.next_on_error || !pinned.is_empty() => {
                    lookup.warn_serving_stale(&index.upstream.name, &error);
                    any_answered |= !pinned.is_empty();
                    failure = Some(error);
                    Arc::default()
                }
                Err(error) => return Err(error),
            };
            // A pin that the listing missed would have shadowed a later upstream's name.
            if position + 1 < indexes.len()
                && let Some(listing_error) = self.pins.listing_error(lookup, index).await?
            {
                return Err(listing_error);
            }
            // A 404 is worth storing only once a later upstream has something in this scope.
            if !listed.is_empty() || !pinned.is_empty() {
                for absence in absences.drain(..) {
                    self.documents.store_absence(&absence).await?;
                }
            }
            let entries = listed.iter().map(|(path, entry)| (path.clone(), Some(entry.clone())));
            let owner = Arc::new(index.clone());
            for (name, entry) in entries.chain(pinned.into_iter().map(|path| (path, None))) {
                let one = Merged { name, entry, index: Arc::clone(&owner) };
                if !indexes[..position].iter().any(|earlier| one.package_at(earlier).is_reserved())
                {
                    merged.push(one);
                }
            }
            // Without its list, nothing says which later names this upstream would have shadowed.
            if failure.is_some() && !index.upstream.next_on_error {
                break;
            }
        }
        // The sort is stable, so the first upstream's entry of each name stays.
        merged.sort_by(|a, b| a.name.cmp(&b.name));
        merged.dedup_by(|later, first| later.name == first.name);
        merged.retain(|one| admit(&lookup.context, &one.package(), None).is_ok());
        failure.filter(|_| !any_answered).map_or(Ok((merged, turn)), Err)
    }

    /// With `on_error: next`, keeps half the remaining time for the next upstream. An upstream that
    /// is known to be down is not waited for at all.
    fn allot_time(&self, lookup: &Lookup, package: &Package, has_fallback: bool) -> Lookup {
        let now = lookup.now();
        match self.client.known_down(&package.upstream) {
            _ if !has_fallback => lookup.clone(),
            Some(_) => lookup.with_short_deadline(),
            None => lookup.with_deadline(now + lookup.deadline.since(now) / 2),
        }
    }

    fn not_found(&self, lookup: &Lookup, name: &Name) -> Error {
        let context = &lookup.context.name;
        let (ecosystem, host) = (name.kind.ecosystem(), name.scope());
        if lookup.context.upstreams(ecosystem).is_empty() {
            let problem = format!("the context `{context}` has no {ecosystem} upstream");
            return Error::not_found(format!("{name}: {problem}"));
        }
        let steps = lookup.trace.steps();
        if steps.is_empty() {
            return Error::not_found(format!(
                "{name}: no upstream of the context `{context}` serves the host {host}; add one, or list the host under `serves`"
            ));
        }
        let answers = steps.iter().map(|step| format!("{}: {}", step.upstream, step.answer));
        let answers = answers.collect::<Vec<_>>().join("; ");
        let reason = format!("no upstream of the context `{context}` has it ({answers})");
        self.documents.not_found(name, &reason)
    }
}

/// Turns an absence into a failure where it is not safe to walk past it. `listing_error` says why
/// some of the upstream's pins may have been missed.
fn trust_absence<T>(
    known: Known<T>,
    kind: Kind,
    listing_error: Option<&Error>,
) -> Result<Known<T>> {
    // An index keeps no trace of the names that it has dropped.
    let may_have_existed = known.withdrawn.is_some() || (kind.has_index() && known.value.is_none());
    match (&known.stale, listing_error) {
        // An absence that nothing has relied on yet is not trusted through an outage.
        (Some(error), _) if known.unstored_absence.is_some() => Err(error.clone()),
        // A pin that the listing missed could be for this name.
        (_, Some(error)) if may_have_existed => Err(error.clone()),
        _ => Ok(known),
    }
}

fn presence_of<T>(known: &Result<Known<T>>) -> Presence {
    match known {
        Ok(known) if known.value.is_some() => Presence::Present,
        Ok(_) => Presence::Absent,
        Err(error) if error.code.is_policy() => Presence::Refused,
        Err(_) => Presence::Failed,
    }
}

/// One upstream's answer in words, for `explain` and for refusals.
fn step<T>(package: &Package, known: &Result<Known<T>>, next: Next) -> Step {
    let answer = match known {
        Ok(Known { value: Some(_), stale: None, .. }) => "has it".to_owned(),
        Ok(Known { value: Some(_), stale: Some(error), .. }) => {
            format!("has it, by a stale answer ({error})")
        }
        Ok(Known { absence, .. }) if next == Next::Own => {
            let how = absence.as_deref().unwrap_or("nothing is stored of its answer");
            format!("owns it by a pinned release, though {how}")
        }
        Ok(Known { absence, .. }) => {
            let how = absence.as_deref().unwrap_or("nothing is stored of it");
            let reserved = "; it `owns` the name, so no later upstream is asked";
            format!("{how}{}", if next == Next::Stop { reserved } else { "" })
        }
        Err(error) if next == Next::Own => {
            format!("owns it by a pinned release, though it failed: {error}")
        }
        Err(error) => format!("failed: {error}"),
    };
    let checked = known.as_ref().ok().and_then(|known| known.checked);
    Step { upstream: package.upstream.name.clone(), answer, checked }
}

//! Asks a context's upstreams, in their order, which of them owns a name.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::future::try_join_all;

use super::policy::{admit, any_admits};
use super::walk::{self, Finding, Next, Standing};
use crate::artifacts::{PinnedVariants, Pins};
use crate::base::error::{Error, Result};
use crate::base::kind::Kind;
use crate::config::Context;
use crate::documents::{Documents, Known};
use crate::service::lookup::{Freshness, Lookup, Step};
use crate::service::package::{Name, Package};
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
    /// A client can ask this about a pinned name in endless ways, as by the path of a screenshot.
    /// So a pin alone is no reason to store the 404s that the walk met.
    pub is_open_ended: bool,
}

impl Question<'_> {
    /// About the name as a whole, so that any pin counts.
    pub const NAME: Question<'static> = Question { counts_pin: &|_| true, is_open_ended: false };
}

pub struct Hierarchy {
    pub(super) documents: Documents,
    pub(super) pins: Pins,
    pub(super) client: Arc<Client>,
    pub(super) is_offline: bool,
}

impl Hierarchy {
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
        let (trace, candidates) = (&lookup.trace, candidates(&lookup.context, name));
        trace.set_subject(name.to_string(), None);
        trace.begin_walk(candidates.clone());
        // A name that is denied whoever owns it is never mentioned to an upstream.
        any_admits(candidates.iter().map(|package| admit(&lookup.context, package, None)))?;
        let (mut absences, mut failure, mut is_reserved) = (Vec::new(), None, false);
        for (position, package) in candidates.iter().enumerate() {
            let pinned = self.pins.variants(lookup, package).await?;
            let standing = Standing {
                is_pinned: pinned.keys().any(|version| (question.counts_pin)(version)),
                is_reserved: package.is_reserved(),
                next_on_error: package.upstream.next_on_error,
            };
            let has_fallback = standing.may_skip_on_error() && position + 1 < candidates.len();
            let asking = match standing.is_pinned && lookup.freshness != Freshness::Recheck {
                true => lookup.briefly(),
                false => self.share_of_time(lookup, package, has_fallback),
            };
            let doubt = self.pins.doubt(lookup, package).await?;
            let known =
                read(asking, package.clone()).await.and_then(|known| match standing.is_pinned {
                    true => Ok(known),
                    false => trust_absence(known, name.kind, doubt.as_ref()),
                });
            is_reserved =
                standing.is_reserved || known.as_ref().is_ok_and(|known| known.is_reserved);
            let next = walk::next(finding_of(&known), Standing { is_reserved, ..standing });
            trace.note_step(step(package, &known, next));
            let (found, stale) = match (next, known) {
                (Next::Own, Ok(known)) => {
                    if known.unstored_absence.is_some() && !self.is_offline {
                        trace.note_outcome(Outcome::Stale);
                    }
                    (known.value.or(known.withdrawn), known.stale)
                }
                (Next::Own, Err(error)) => {
                    lookup.go_without(&package.name, &error);
                    (None, Some(error))
                }
                (Next::GoOn, Ok(known)) => {
                    failure = failure.or(known.stale);
                    absences.extend(known.unstored_absence);
                    continue;
                }
                (Next::GoOn, Err(error)) => {
                    trace.expire_at(lookup.now() + self.client.cool_off);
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
            return Ok(Owner { package: package.clone(), found, stale: stale.or(doubt), pinned });
        }
        // An upstream that failed may have had the name, so then this is no 404.
        let mut absence = self.nowhere(lookup, name);
        absence.is_reserved = is_reserved;
        Err(failure.map_or(absence, |error| error.about(name)))
    }

    /// Merges what each upstream says about all its packages in the scope of `all`.
    ///
    /// `read` gives one upstream's entries by normalised name. A name belongs to the first
    /// upstream that lists it, has a pin of it, or `owns` it. Its entry is `None` where there is
    /// only a pin.
    pub async fn merge<T: Clone, Reading>(
        &self,
        lookup: &Lookup,
        all: &Name,
        read: impl Fn(Lookup, Package) -> Reading,
    ) -> Result<BTreeMap<String, (Package, Option<T>)>>
    where
        Reading: Future<Output = Result<Known<BTreeMap<String, T>>>>,
    {
        let indexes = candidates(&lookup.context, all);
        let readings = indexes.iter().map(|index| async {
            let pinned = self.pins.names(lookup, index).await?;
            let has_fallback = index.upstream.next_on_error && indexes.len() > 1;
            Ok((read(self.share_of_time(lookup, index, has_fallback), index.clone()).await, pinned))
        });
        let readings = try_join_all(readings).await?;

        let (mut merged, mut failure, mut any_answered) = (BTreeMap::new(), None, false);
        let mut absences = Vec::new();
        for (position, (index, (known, pinned))) in indexes.iter().zip(readings).enumerate() {
            let listed = match known {
                Ok(known) => {
                    absences.extend(known.unstored_absence);
                    any_answered = true;
                    known.value.unwrap_or_default()
                }
                Err(error) if index.upstream.next_on_error || !pinned.is_empty() => {
                    lookup.go_without(&index.upstream.name, &error);
                    any_answered |= !pinned.is_empty();
                    failure = Some(error);
                    Arc::default()
                }
                Err(error) => return Err(error),
            };
            // Pins that have gone unseen would shadow names of the later upstreams.
            if position + 1 < indexes.len()
                && let Some(doubt) = self.pins.doubt(lookup, index).await?
            {
                return Err(doubt);
            }
            // A 404 is worth storing only once a later upstream has something in this scope.
            if !listed.is_empty() || !pinned.is_empty() {
                for absence in absences.drain(..) {
                    self.documents.store_absence(&absence).await?;
                }
            }
            let entries = listed.iter().map(|(path, entry)| (path.clone(), Some(entry.clone())));
            for (path, entry) in entries.chain(pinned.into_iter().map(|path| (path, None))) {
                let name = Name::new(all.kind, all.scope.as_deref(), &path);
                let at = |index: &Package| Package {
                    name: name.clone(),
                    upstream: Arc::clone(&index.upstream),
                };
                if !indexes[..position].iter().any(|earlier| at(earlier).is_reserved()) {
                    merged.entry(path).or_insert_with(|| (at(index), entry));
                }
            }
            // Without its list, nothing says which later names this upstream would have shadowed.
            if failure.is_some() && !index.upstream.next_on_error {
                break;
            }
        }
        merged.retain(|_, (package, _)| admit(&lookup.context, package, None).is_ok());
        failure.filter(|_| !any_answered).map_or(Ok(merged), Err)
    }

    /// With `on_error: next`, keeps half the time that is left for the next upstream. One that is
    /// known to be down is not waited for at all.
    fn share_of_time(&self, lookup: &Lookup, package: &Package, has_fallback: bool) -> Lookup {
        let now = lookup.now();
        match self.client.known_down(&package.upstream) {
            _ if !has_fallback => lookup.clone(),
            Some(_) => lookup.briefly(),
            None => lookup.with_deadline(now + lookup.deadline.since(now) / 2),
        }
    }

    fn nowhere(&self, lookup: &Lookup, name: &Name) -> Error {
        let (context, steps) = (&lookup.context.name, lookup.trace.steps());
        if steps.is_empty() {
            let (ecosystem, host) = (name.kind.ecosystem(), name.scope());
            return Error::not_found(match lookup.context.upstreams(ecosystem) {
                [] => {
                    format!("{name}: the context `{context}` has no {ecosystem} upstream")
                }
                _ => format!(
                    "{name}: no upstream of the context `{context}` serves the host {host}; add one, or list the host under `serves`"
                ),
            });
        }
        let answers = steps.iter().map(|step| format!("{}: {}", step.upstream, step.answer));
        let answers = answers.collect::<Vec<_>>().join("; ");
        let reason = format!("no upstream of the context `{context}` has it ({answers})");
        self.documents.not_found(name, &reason)
    }
}

/// Turns an absence into a failure where it is not safe to walk past it. `doubt` is why some of
/// the upstream's pins may have gone unseen.
fn trust_absence<T>(known: Known<T>, kind: Kind, doubt: Option<&Error>) -> Result<Known<T>> {
    // An index keeps no trace of the names that it has dropped.
    let may_have_existed = known.withdrawn.is_some() || (kind.has_index() && known.value.is_none());
    match (&known.stale, doubt) {
        // An absence that nothing has relied on yet is not trusted through an outage.
        (Some(error), _) if known.unstored_absence.is_some() => Err(error.clone()),
        // One of the unseen pins could be for this name.
        (_, Some(error)) if may_have_existed => Err(error.clone()),
        _ => Ok(known),
    }
}

fn finding_of<T>(known: &Result<Known<T>>) -> Finding {
    match known {
        Ok(known) if known.value.is_some() => Finding::Present,
        Ok(_) => Finding::Absent,
        Err(error) if error.code.is_policy() => Finding::Refused,
        Err(_) => Finding::Failed,
    }
}

/// One upstream's answer in words, for `explain` and for refusals.
fn step<T>(package: &Package, known: &Result<Known<T>>, next: Next) -> Step {
    let answer = match known {
        Ok(Known { value: Some(_), stale: None, .. }) => "has it".to_owned(),
        Ok(Known { value: Some(_), stale: Some(error), .. }) => {
            format!("has it, by a stale answer ({error})")
        }
        Ok(Known { absence, .. }) => match (next, absence.as_deref()) {
            (Next::Own, how) => format!(
                "owns it by a pinned release, though {}",
                how.unwrap_or("nothing is stored of its answer")
            ),
            (Next::GoOn, how) => how.unwrap_or("nothing is stored of it").to_owned(),
            (Next::Stop, how) => format!(
                "{}; it `owns` the name, so no later upstream is asked",
                how.unwrap_or("nothing is stored of it")
            ),
        },
        Err(error) if next == Next::Own => {
            format!("owns it by a pinned release, though it failed: {error}")
        }
        Err(error) => format!("failed: {error}"),
    };
    let checked = known.as_ref().ok().and_then(|known| known.checked);
    Step { upstream: package.upstream.name.clone(), answer, checked }
}

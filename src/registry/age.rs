//! `min_age`: how old a release is, and withholding those that are too young.

use std::collections::HashSet;
use std::time::Duration;

use futures_util::future::join_all;

use super::protocol::Release;
use super::release_list::ReleaseList;
use super::service::Registry;
use crate::artifacts::Pin;
use crate::base::{Code, Error, Result, Time, roughly, version};
use crate::config::Context;
use crate::service::{Freshness, Lookup, VersionEntry};
use crate::telemetry::Outcome;

/// The newest versions of a list are dated in batches of this size, up to `MAX_DATED` in all.
const DATING_BATCH_SIZE: usize = 3;
const MAX_DATED: usize = 30;

/// Whether upstream may be asked for dates that its list does not give.
#[derive(Clone, Copy, PartialEq)]
pub enum Dating {
    AskUpstream,
    /// For an answer about so many packages that asking would take too long.
    ListOnly,
}

/// Whether the version may be younger than `min_age`, so that its file's date is worth a request.
fn needs_file_date(entry: &VersionEntry, min_age: Duration, now: Time) -> bool {
    entry.published.is_none() && now < entry.first_seen + min_age
}

/// The date that a version's age counts from. `None` means old: it was in the first list that
/// the mirror read, and nothing dates it.
fn date(entry: &VersionEntry, file_date: Option<Time>) -> Option<Time> {
    entry.published.or(match file_date {
        Some(file_date) => Some(file_date.min(entry.first_seen)),
        None => Some(entry.first_seen).filter(|_| !entry.initial),
    })
}

/// A pinned version keeps the date that it had when it was pinned, whatever upstream says later,
/// and is never younger than its pin.
fn date_of_pin(pin: &Pin) -> Option<Time> {
    let dated =
        pin.listed.as_ref().map_or(pin.offer.modified, |entry| date(entry, pin.offer.modified));
    dated.map(|date| date.min(pin.pinned))
}

fn is_stable(release: &Release) -> bool {
    version::is_stable(release.version())
}

fn is_approved(lookup: &Lookup, release: &Release) -> bool {
    release.package.is_approved(&lookup.context, release.version())
}

impl Registry {
    /// Refuses a release that is younger than the context's `min_age`.
    pub(super) async fn check_age(
        &self,
        lookup: &Lookup,
        release: &Release,
        dating: Dating,
    ) -> Result<()> {
        let min_age = lookup.context.policy.min_age;
        if min_age.is_zero() || is_approved(lookup, release) {
            return Ok(());
        }
        let pins = self.pins().of_version(lookup, &release.package, release.version()).await?;
        if let Some(date) = pins.iter().map(|pin| date_of_pin(pin)).min() {
            return judge(lookup, release, date);
        }
        let mut file_date = None;
        if dating == Dating::AskUpstream
            && needs_file_date(&release.entry, min_age, lookup.now())
            && let Some(variant) = release.protocol.dating_variant
        {
            let variant = variant(&release.entry);
            let offer = (release.protocol.read_offer)(&self.documents, lookup, release, &variant);
            file_date = offer.await?.value.and_then(|offer| offer.modified);
        }
        let verdict = judge(lookup, release, date(&release.entry, file_date));
        // A pin that the listing missed could show the release to be older.
        let listing_error = self.pins().listing_error(lookup, &release.package).await?;
        verdict.map_err(|refusal| listing_error.unwrap_or(refusal))
    }

    /// Moves the releases that are too young to `list.withheld`.
    ///
    /// Dating a version can cost requests, so this works from the newest down. Once a stable
    /// version is old enough, lower versions that were in the first list are taken to be old too.
    pub(super) async fn withhold_young(
        &self,
        lookup: &Lookup,
        list: &mut ReleaseList,
        dating: Dating,
    ) {
        let min_age = lookup.context.policy.min_age;
        if min_age.is_zero() {
            return;
        }
        let order = |release: &Release| version::sort_key(release.version());
        let mut releases = list.releases.clone();
        releases
            .sort_by_cached_key(|release| std::cmp::Reverse((is_stable(release), order(release))));
        let is_upstream_down = lookup.trace.outcome() == Outcome::Stale;
        // Any earlier offer will do for a list, because a download dates its release again.
        let lookup = lookup.with_freshness(Freshness::AnyAge);
        let lookup = &if is_upstream_down { lookup.with_short_deadline() } else { lookup };
        let is_known_old = |release: &&Release| {
            let published = release.entry.published;
            is_stable(release) && published.is_some() && judge(lookup, release, published).is_ok()
        };
        let mut newest_old = releases.iter().find(is_known_old).map(order);
        let mut requests_left = if dating == Dating::AskUpstream { MAX_DATED } else { 0 };
        let mut young = HashSet::new();
        for batch in releases.chunks(DATING_BATCH_SIZE) {
            let verdicts = batch.iter().map(|release| {
                let asks = requests_left > 0
                    && needs_file_date(&release.entry, min_age, lookup.now())
                    && !(release.entry.initial && newest_old > Some(order(release)));
                requests_left -= usize::from(asks);
                self.check_age(lookup, release, if asks { dating } else { Dating::ListOnly })
            });
            let verdicts = join_all(verdicts.collect::<Vec<_>>()).await;
            for (release, verdict) in batch.iter().zip(verdicts) {
                let Err(mut error) = verdict else {
                    // An approved version may be young, so it says nothing about lower versions.
                    let is_old = is_stable(release) && !is_approved(lookup, release);
                    newest_old = newest_old.or_else(|| is_old.then(|| order(release)));
                    continue;
                };
                if !error.code.is_policy() {
                    lookup.warn_serving_stale(&release.package.name, &error);
                    error = error.about(format!("{} cannot be dated", release.version()));
                }
                young.insert(release.version());
                list.withheld.push((release.version().to_owned(), error));
            }
        }
        list.releases.retain(|release| !young.contains(release.version()));
    }
}

fn judge(lookup: &Lookup, release: &Release, date: Option<Time>) -> Result<()> {
    let Some(date) = date else { return Ok(()) };
    let verdict = admit_age(&lookup.context, release, date, lookup.now());
    let Err((refusal, opens)) = verdict else { return Ok(()) };
    lookup.trace.expire_at(opens);
    Err(refusal)
}

/// Refuses what dates from less than the context's `min_age` ago, and says when that ends.
pub fn admit_age(
    context: &Context,
    subject: &dyn std::fmt::Display,
    date: Time,
    now: Time,
) -> Result<(), (Error, Time)> {
    let min_age = context.policy.min_age;
    let opens = date + min_age;
    if min_age.is_zero() || now >= opens {
        return Ok(());
    }
    let message = format!(
        "{subject} is younger than the minimum age of {} in the context `{}`; it opens at {}, or once it is in `policy.approve`",
        roughly(min_age),
        context.name,
        opens.whole_seconds(),
    );
    Err((Error::new(Code::TooYoung, message), opens))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn day(number: i64) -> Time {
        Time::from_seconds(number * 86_400)
    }

    fn seen_on_day_10(initial: bool, published: Option<Time>) -> VersionEntry {
        VersionEntry { first_seen: day(10), initial, published, ..VersionEntry::default() }
    }

    #[test]
    fn upstreams_own_date_comes_first() {
        assert_eq!(date(&seen_on_day_10(false, Some(day(12))), Some(day(1))), Some(day(12)));
    }

    #[test]
    fn a_file_cannot_be_younger_than_its_first_sighting() {
        assert_eq!(date(&seen_on_day_10(false, None), Some(day(3))), Some(day(3)));
        assert_eq!(date(&seen_on_day_10(true, None), Some(day(20))), Some(day(10)));
    }

    #[test]
    fn an_undated_version_is_old_only_if_it_was_there_from_the_start() {
        assert_eq!(date(&seen_on_day_10(true, None), None), None);
        assert_eq!(date(&seen_on_day_10(false, None), None), Some(day(10)));
    }

    #[test]
    fn a_files_date_is_asked_for_only_while_it_can_matter() {
        let week = Duration::from_secs(7 * 86_400);
        assert!(needs_file_date(&seen_on_day_10(true, None), week, day(16)));
        assert!(!needs_file_date(&seen_on_day_10(true, None), week, day(17)));
        assert!(!needs_file_date(&seen_on_day_10(true, Some(day(9))), week, day(11)));
    }
}

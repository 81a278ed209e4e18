//! Decides whether a copy of a document is fresh enough. Nothing here does any I/O.

use std::time::Duration;

use super::cached::{Cached, DocumentId};
use crate::base::Time;
use crate::config::CacheSettings;
use crate::service::Freshness;

/// Replicas' clocks differ a little. A document from further ahead than this is not trusted.
const MAX_CLOCK_SKEW: Duration = Duration::from_secs(60);
/// Users expect to clone a repository that they have just made.
const MAX_REFS_NOT_FOUND_TTL: Duration = Duration::from_secs(5);

/// How long one document stays fresh.
pub struct Ttls {
    ttl: Duration,
    /// For a copy that this process has fetched itself.
    own_ttl: Duration,
    not_found_ttl: Duration,
    /// A request needs what upstream says after the request has arrived.
    pub must_be_current: bool,
}

impl Ttls {
    pub fn of(id: &DocumentId, cache: CacheSettings) -> Ttls {
        let CacheSettings { ttl, not_found_ttl, .. } = cache;
        if !id.is_refs {
            return Ttls { ttl, own_ttl: ttl, not_found_ttl, must_be_current: false };
        }
        Ttls {
            ttl: cache.refs_ttl,
            own_ttl: cache.own_refs_ttl,
            not_found_ttl: not_found_ttl.min(MAX_REFS_NOT_FOUND_TTL),
            must_be_current: cache.own_refs_ttl.is_zero(),
        }
    }
}

pub fn fresh_until(cached: &Cached, ttls: &Ttls, now: Time) -> Time {
    let ttl = match cached.absence {
        Some(_) => ttls.not_found_ttl,
        None if cached.has_links => ttls.own_ttl,
        None => ttls.ttl,
    };
    // Without a TTL, even a copy from a replica whose clock is slightly ahead is not fresh.
    let is_expired = ttl.is_zero() || cached.checked > now + MAX_CLOCK_SKEW;
    if is_expired { Time::default() } else { cached.checked + ttl }
}

/// Whether `cached` can be used without asking upstream.
///
/// `spellings` are the name as the client wrote it and in its normal form. A 404 under any other
/// spelling says nothing about these.
pub fn suffices(
    cached: &Cached,
    wanted: Freshness,
    spellings: [&str; 2],
    ttls: &Ttls,
    now: Time,
) -> bool {
    if cached.denial.is_some() {
        return false;
    }
    let [written, normal] = spellings;
    let is_absent = cached.absence.is_some();
    let is_relevant = !is_absent || written == cached.absent_spelling || written == normal;
    let is_fresh = is_relevant && now < fresh_until(cached, ttls, now);
    let is_rechecked = cached.rechecked.is_some_and(|last| now < last + ttls.not_found_ttl);
    match wanted {
        Freshness::AnyAge => is_fresh || !is_absent,
        Freshness::Usual => is_fresh,
        // An absence expires after the same time as a recheck, so it needs none.
        Freshness::Recheck => is_fresh && (is_absent || is_rechecked),
        Freshness::WithLinks => is_fresh && cached.has_links,
        Freshness::FetchedNow => false,
    }
}

/// Whether `cached` can be served, however old it is, when its refresh fails.
pub fn can_serve_stale(cached: &Cached, wanted: Freshness, has_moved: bool) -> bool {
    match wanted {
        Freshness::FetchedNow => false,
        Freshness::WithLinks => cached.has_links && cached.absence.is_none() && !has_moved,
        _ => cached.value.is_some() || cached.is_absence_stored,
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use Freshness::*;

    const TTLS: Ttls = Ttls {
        ttl: Duration::from_secs(300),
        own_ttl: Duration::from_secs(300),
        not_found_ttl: Duration::from_secs(30),
        must_be_current: false,
    };

    fn at(seconds: i64) -> Time {
        Time::from_seconds(1000 + seconds)
    }

    fn present() -> Cached {
        Cached { value: Some(Arc::new(1)), checked: at(0), ..Cached::default() }
    }

    fn absent() -> Cached {
        Cached { absence: Some("404".to_owned()), checked: at(0), ..Cached::default() }
    }

    fn satisfied(cached: &Cached, seconds: i64) -> Vec<Freshness> {
        let does = |wanted: &Freshness| suffices(cached, *wanted, ["a", "a"], &TTLS, at(seconds));
        [AnyAge, Usual, Recheck, WithLinks, FetchedNow].into_iter().filter(does).collect()
    }

    #[test]
    fn a_value_lasts_for_the_ttl_and_an_absence_for_its_own() {
        assert_eq!(satisfied(&present(), 299), [AnyAge, Usual]);
        assert_eq!(satisfied(&present(), 300), [AnyAge]);
        assert_eq!(satisfied(&absent(), 29), [AnyAge, Usual, Recheck]);
        assert_eq!(satisfied(&absent(), 30), []);
    }

    #[test]
    fn rechecks_are_spaced_and_links_need_a_fetch() {
        let fetched = Cached { rechecked: Some(at(0)), has_links: true, ..present() };
        assert_eq!(satisfied(&fetched, 29), [AnyAge, Usual, Recheck, WithLinks]);
        assert_eq!(satisfied(&fetched, 30), [AnyAge, Usual, WithLinks]);
    }

    #[test]
    fn a_copy_from_the_future_is_not_fresh() {
        assert_eq!(satisfied(&present(), -60), [AnyAge, Usual]);
        assert_eq!(satisfied(&present(), -61), [AnyAge]);
    }

    #[test]
    fn an_absence_counts_for_the_spellings_that_were_tried() {
        let cached = Cached { absent_spelling: "Demo".to_owned(), ..absent() };
        let counts = |written| suffices(&cached, Usual, [written, "demo"], &TTLS, at(1));
        assert_eq!(["Demo", "demo", "DEMO"].map(counts), [true, true, false]);
    }

    #[test]
    fn only_what_was_relied_on_is_served_stale() {
        assert!(can_serve_stale(&present(), Usual, true));
        assert!(!can_serve_stale(&absent(), Usual, false));
        assert!(can_serve_stale(&Cached { is_absence_stored: true, ..absent() }, Usual, false));
        let linked = Cached { has_links: true, ..present() };
        assert!(can_serve_stale(&linked, WithLinks, false));
        assert!(!can_serve_stale(&linked, WithLinks, true));
        assert!(!can_serve_stale(&linked, FetchedNow, false));
    }
}

//! Decides between two copies of a pin. Nothing here does any I/O.

use std::sync::Arc;

use super::offer::Offer;
use super::pin::{LaterOffer, Pin};
use super::{commits, evidence};

/// Where the copy that is merged into the stored pin comes from.
#[derive(Clone, Copy, PartialEq)]
pub enum History {
    /// It has never been in the store.
    New,
    /// It is a change to a pin that was in the store.
    Changed,
    /// It was read from the store, and has not been changed.
    Copied,
}

/// What `stored` has to become for the sake of `ours`, or `None` if it stays as it is.
pub fn merge(ours: &Pin, history: History, stored: &Pin) -> Option<Pin> {
    if stored.is_ended_by(ours.after) {
        return Some(ours.clone());
    }
    if ours.is_ended_by(stored.after) {
        return None;
    }
    if ours.sha256 != stored.sha256 {
        // Only the loss of a pin lets a later one take its key. The first bytes then come back.
        return (history != History::New && ours.pinned < stored.pinned).then(|| ours.clone());
    }
    let mut merged = None::<Pin>;
    let first = LaterOffer { added: ours.pinned, offer: Arc::clone(&ours.offer) };
    let signs_the_same = |known: &Arc<Offer>| {
        known.evidence.as_ref().map(|it| &it.checksums)
            == first.offer.evidence.as_ref().map(|it| &it.checksums)
    };
    // Unlike later offers, a first one has not been checked against the other platforms' pins.
    let first = stored.offers().any(signs_the_same).then_some(&first);
    for LaterOffer { added, offer } in first.into_iter().chain(&ours.later) {
        let pin = merged.as_ref().unwrap_or(stored);
        let latest = pin.later.last().map_or(pin.pinned, |later| later.added);
        let is_change = history != History::Copied
            && !Arc::ptr_eq(offer, &ours.offer)
            && (*added >= latest || pin.later.is_empty());
        // Any other offer counts only for a new signer, since the stored pin may have dropped it
        // for a newer offer by the same signers.
        if is_change || offer.signers().iter().any(|signer| !pin.signers().contains(signer)) {
            merged = evidence::grown(pin, offer, &[], *added).or(merged);
        }
    }
    let commits = commits::merged(&stored.offer.commits, &ours.offer.commits);
    if commits != stored.offer.commits {
        Arc::make_mut(&mut merged.get_or_insert_with(|| stored.clone()).offer).commits = commits;
    }
    merged.map(|mut pin| {
        pin.later.sort_by_key(|later| later.added);
        pin
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::Time;
    use crate::verify::{Digest, Evidence};

    fn offer(bytes: &str, signer: &str) -> Offer {
        let evidence = Evidence { signers: vec![signer.to_owned()], ..Evidence::default() };
        Offer { sha256: Some(Digest::of(bytes)), evidence: Some(evidence), ..Offer::default() }
    }

    fn pin(bytes: &str, second: i64) -> Pin {
        Pin::new(Digest::of(bytes), 1, offer(bytes, "A"), Time::from_seconds(second))
    }

    #[test]
    fn other_bytes_win_only_if_they_came_first_or_replace_the_stored_ones() {
        let wins = |ours: &Pin, history, stored: &Pin| merge(ours, history, stored).is_some();
        let (first, second) = (pin("first", 1), pin("second", 2));
        assert!(!wins(&first, History::New, &second) && !wins(&second, History::Copied, &first));
        assert!(wins(&first, History::Copied, &second));
        let accepted = Pin { after: Some(first.end_time()), ..second };
        assert!(
            wins(&accepted, History::New, &first) && !wins(&first, History::Changed, &accepted)
        );
    }

    #[test]
    fn signatures_that_two_replicas_have_added_are_both_kept_in_their_order() {
        let signed = |signer, second| {
            evidence::grown(&pin("x", 1), &offer("x", signer), &[], Time::from_seconds(second))
                .unwrap()
        };
        for (ours, stored) in [(signed("B", 2), signed("C", 3)), (signed("C", 3), signed("B", 2))] {
            let merged = merge(&ours, History::Changed, &stored).unwrap();
            assert_eq!(merged.signers(), ["C", "B", "A"]);
            assert!(merge(&ours, History::Changed, &merged).is_none());
        }
    }
}

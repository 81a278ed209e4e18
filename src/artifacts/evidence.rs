//! Decides what a pin gains from a later offer. Nothing here does any I/O.
//!
//! Contexts that trust different keys share one pin. So its evidence only grows: a later signature
//! is added beside the earlier ones, and each context is served the newest that it trusts.

use std::sync::Arc;

use super::offer::Offer;
use super::pin::{LaterOffer, MAX_LATER_OFFERS, Pin};
use crate::base::{Time, json};
use crate::verify::{Evidence, checksums};

/// Whether `offer` has a checksum file, signature or key that the pin lacks and should have.
pub fn has_new_evidence(pin: &Pin, offer: &Offer) -> bool {
    // The newest offer is served, so an unsigned checksum file would displace a signed one.
    let is_weaker = offer.signers().is_empty() && !pin.signers().is_empty();
    let is_known = pin.offers().any(|known| known.evidence == offer.evidence);
    offer.evidence.is_some() && !is_known && !is_weaker
}

/// Clients copy a whole checksum file into their lock files, so it must be right for the other
/// pinned platforms too.
fn contradicts(evidence: &Evidence, sibling: &Pin) -> bool {
    let listed = |offer: &Arc<Offer>| checksums::find(&evidence.checksums, &offer.filename);
    sibling.offers().filter_map(listed).any(|digest| digest != sibling.sha256)
}

/// The pin with the new evidence or details in `offer`, or `None` if `offer` adds nothing.
///
/// `siblings` are the pins of the same version. They matter only if [`has_new_evidence`] holds.
pub fn grown(pin: &Pin, offer: &Offer, siblings: &[Arc<Pin>], now: Time) -> Option<Pin> {
    if pin.contradiction(offer).is_some() {
        return None;
    }
    let newest = pin.newest_offer();
    let details = json::overlay(&newest.details, &offer.details, &[]);
    // If upstream now lists a hash that agrees with the pin, the file is no longer unhashed.
    let unhashed = newest.unhashed && offer.unhashed;
    let evidence = offer.evidence.as_ref().filter(|evidence| {
        has_new_evidence(pin, offer) && !siblings.iter().any(|pin| contradicts(evidence, pin))
    });
    if evidence.is_none() && details == newest.details && unhashed == newest.unhashed {
        return None;
    }
    let mut added = Offer { details, unhashed, ..(**newest).clone() };
    if let Some(evidence) = evidence {
        added.filename = offer.filename.clone();
        added.evidence = Some(evidence.clone());
        added.imported &= evidence.signers.is_empty();
    }
    // An earlier offer is dropped if all its signers have signed the new offer too.
    let is_needed = |later: &&LaterOffer| {
        later.offer.signers().iter().any(|signer| !added.signers().contains(signer))
    };
    let mut later: Vec<LaterOffer> = pin.later.iter().filter(is_needed).cloned().collect();
    later.push(LaterOffer { added: now, offer: Arc::new(added) });
    (later.len() <= MAX_LATER_OFFERS).then(|| Pin { later, ..pin.clone() })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::base::json::Json;
    use crate::verify::Digest;

    /// An offer of `linux.zip`. Its checksum file gives `other` as the bytes of `mac.zip`.
    fn offer(signer: &str, other: &str) -> Offer {
        let (ours, theirs) = (Digest::of("linux"), Digest::of(other));
        let evidence = Evidence {
            checksums: format!("{ours}  linux.zip\n{theirs}  mac.zip\n").into(),
            signers: signer.split_whitespace().map(str::to_owned).collect(),
            ..Evidence::default()
        };
        let filename = "linux.zip".to_owned();
        Offer { filename, sha256: Some(ours), evidence: Some(evidence), ..Offer::default() }
    }

    fn pin(offer: Offer) -> Pin {
        Pin::new(offer.sha256.unwrap(), 1, offer, Time::default())
    }

    fn grow(pin: &Pin, offer: &Offer) -> Option<Pin> {
        grown(pin, offer, &[], Time::default())
    }

    #[test]
    fn each_new_signer_is_added_beside_the_earlier_ones() {
        let rotated = grow(&pin(offer("A", "mac")), &offer("B", "mac")).unwrap();
        assert_eq!(rotated.signers(), ["B", "A"]);
        assert!(grow(&rotated, &offer("A", "mac")).is_none());
        let signed_again = grow(&rotated, &offer("B", "new")).unwrap();
        assert_eq!((signed_again.later.len(), signed_again.signers()), (1, rotated.signers()));
    }

    #[test]
    fn nothing_is_added_that_is_weaker_or_for_other_bytes() {
        let signed = pin(offer("A", "mac"));
        assert!(grow(&signed, &offer("", "new")).is_none());
        let other_bytes = Offer { sha256: Some(Digest::of("x")), ..offer("B", "mac") };
        assert!(grow(&signed, &other_bytes).is_none());
        assert!(grow(&pin(offer("", "mac")), &offer("", "new")).is_some());
    }

    #[test]
    fn a_checksum_file_must_agree_with_every_pinned_platform() {
        let (filename, sha256) = ("mac.zip".to_owned(), Some(Digest::of("mac")));
        let mac = Offer { filename, sha256, ..Offer::default() };
        let (linux, siblings) = (pin(offer("A", "mac")), [Arc::new(pin(mac))]);
        assert!(grown(&linux, &offer("B", "mac"), &siblings, Time::default()).is_some());
        assert!(grown(&linux, &offer("B", "replaced"), &siblings, Time::default()).is_none());
    }

    #[test]
    fn details_gain_fields_and_keep_their_own() {
        let with = |details| Offer { details: Json::of(&details), ..offer("A", "mac") };
        let pinned = pin(with(json!({"a": 1})));
        assert!(grow(&pinned, &with(json!({"a": 2}))).is_none());
        let gained = grow(&pinned, &with(json!({"a": 2, "b": 2}))).unwrap();
        assert_eq!(gained.newest_offer().details.text(), r#"{"a":1,"b":2}"#);
    }

    #[test]
    fn the_number_of_offers_is_bounded() {
        let rotations = (0..40).scan(pin(offer("A", "mac")), |pin, number| {
            grow(pin, &offer(&format!("key{number}"), "mac")).map(|grown| *pin = grown)
        });
        assert_eq!(rotations.count(), MAX_LATER_OFFERS);
    }
}

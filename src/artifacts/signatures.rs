//! Decides whether an offer is signed well enough for an upstream's `signatures` and
//! `trusted_keys`. Nothing here does any I/O.

use super::offer::Offer;
use crate::base::error::{Error, Result};
use crate::config::{Signatures, Upstream};

/// What the real client makes of signatures. It applies where the operator has set no rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signing {
    /// This kind of package has none, so no rule about them applies.
    NotSupported,
    Optional,
    Required,
}

pub fn check_signature(upstream: &Upstream, signing: Signing, offer: &Offer) -> Result<()> {
    if signing == Signing::NotSupported {
        return Ok(());
    }
    let (signers, trusted) = (offer.signers(), &upstream.trusted_keys);
    let is_required = match upstream.signatures {
        Some(rule) => rule == Signatures::Required,
        None => signing == Signing::Required && !offer.imported,
    };
    if signers.is_empty() && (is_required || !trusted.is_empty()) {
        return Err(Error::verification(format!(
            "{} is not signed, and the upstream {} requires a signature; `signatures: if_present` without `trusted_keys` accepts that",
            offer.filename, upstream.name,
        )));
    }
    if !trusted.is_empty() && !signers.iter().any(|signer| trusted.contains(signer)) {
        return Err(Error::verification(format!(
            "{} is signed by {}, but the `trusted_keys` of {} are {}",
            offer.filename,
            signers.join(", "),
            upstream.name,
            trusted.join(", "),
        )));
    }
    Ok(())
}
